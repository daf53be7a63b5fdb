"""`overdrive`: the outputs' speed, beside a PI controller and the plant's own."""

from itertools import product

import numpy as np
import pytest

from economic_plants import HILL_MODEL, hill
from flowjump.controller import ALGORITHMS
from flowjump.scenarios import Scenario, ScenarioError, run, sweep
from support import (
    BAD_LINK,
    PROFIT,
    ROOM,
    column,
    direct,
    lags,
    room,
    unstated,
    wood_berry,
)
from thermostat import under_pi

CORNERS = list(product((0.8, 1.2), (0.7, 1.3), (0.7, 1.3)))
COLD = {"times": [0.0, 600.0], "values": [0.0, -1.0]}
OVERDRIVEN = {"model": wood_berry() | {"overdrive": True}}


def settles(arrays, target, weights=1.0):
    error = np.linalg.norm((arrays["y"] - target) * weights, axis=1)
    return arrays["t"][error > 0.01 * error[0]][-1] if error[-1] < 0.01 * error[0] else np.inf


@pytest.mark.parametrize(("target", "lost", "ratio"), [(21.0, 0.0, 1.0), (17.0, 1.0, 1.25)])
def test_the_rooms_summed_error_is_that_of_a_pi_controller(target, lost, ratio):
    y = direct(room(target, plant=ROOM | {"load": COLD if lost else 0.0}))[1]["y"][:, 0]
    rival = under_pi(target, lost, 0 * y)[1]
    assert np.abs(y - target).sum() <= ratio * np.abs(rival - target).sum()


@pytest.mark.parametrize(("gain", "lag", "delay"), CORNERS)
@pytest.mark.parametrize("algorithm", ["hhb", "gradient-flow"])
def test_the_room_converges_at_every_corner(algorithm, gain, lag, delay):
    plant = ROOM | {"num": [4 * gain], "den": [10800 * lag, 1], "delay": 480 * delay, "load": COLD}
    summary, arrays = direct(room(19.0, algorithm, plant=plant))
    assert arrays["y"][-300:] == pytest.approx(19, abs=2e-3)
    assert summary["verdict"] == "settled"


@pytest.mark.parametrize("sigma", [0.002, 0.05, 0.3])
def test_noise_moves_the_heater_no_more_than_under_the_pi_controller(sigma):
    noise = [{"on": "output", "type": "gaussian", "sigma": sigma, "bound": 5 * sigma}]
    summary, arrays = direct(room(17.0, disturbances=noise))
    u = arrays["u"][200:, 0]
    rival = under_pi(17.0, 0.0, np.random.default_rng(0).normal(0, sigma, len(u)))[0]
    assert u.std() <= min(rival.std(), 0.015 * 6)
    assert np.abs(np.diff(u)).sum() <= np.abs(np.diff(rival)).sum()
    assert summary["verdict"] == "settled"


@pytest.mark.parametrize("algorithm", ["hhb", "hhb-nes"])
def test_wood_and_berrys_outputs_settle_in_half_an_hour(algorithm):
    assert settles(direct(column(algorithm, **OVERDRIVEN))[1], [1, 0]) <= 30
    for corner in CORNERS:
        arrays = direct(column(algorithm, plant=wood_berry(*corner), **OVERDRIVEN))[1]
        assert settles(arrays, [1, 0]) <= 110


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_any_algorithm_picks_the_target(algorithm):
    assert settles(direct(column(algorithm, **OVERDRIVEN))[1], [1, 0]) < 100


def building(**model):
    """Three zones with air and walls: the least heat that keeps 20 °C, as the weather swings."""
    mixing = 0.05 * np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]])
    windows, walls = np.array([0.05, 0.03, 0.06]), 0.4 * np.eye(3)
    flows = np.block([[mixing - walls - np.diag(windows), walls], [walls, -1.1 * walls]])
    masses, t = np.repeat([600.0, 5000.0], 3)[:, None], np.arange(0, 10 * 86400, 900.0)
    outdoors = 5 + 5 * np.sin(2 * np.pi * t / 86400)
    plant = {
        "type": "state-space",
        "A": flows / masses,
        "B": np.eye(6, 3) / 600,
        "C": np.eye(3, 6),
        "E": np.append(windows, [0.04] * 3)[:, None] / masses,
        "loads": ["outdoors [°C]"],
        "load": {"times": t.tolist(), "values": outdoors.tolist(), "interpolation": "linear"},
    }
    return Scenario(
        duration=t[-1],
        period=900.0,
        u0=[1.55, 1.2, 1.7],
        plant=plant,
        model={"type": "plant", "overdrive": True, **model},
        objective={"type": "quadratic", "r": 1.0},
        limits={"u_min": 0.0, "u_max": 4.0, "y_min": 20.0, "y_max": 24.0},
        optimizers={"a": {"algorithm": "hhb"}},
    )


@pytest.mark.parametrize(("model", "most"), [({}, 1.0), ({"measured": ["outdoors"]}, 0.3)])
def test_the_building_stays_at_its_limit(model, most):
    summary, arrays = direct(building(**model))
    late = arrays["y"][-5 * 96 :]
    assert np.all(np.maximum(20 - late, 0).sum(axis=0) / 4 / 5 < most)
    assert late.mean() < 20.1
    assert summary["verdict"] == "settled"


@pytest.mark.parametrize("overdrive", [False, True])
def test_a_learner_between_two_limits_stays_calm_under_a_load_that_never_rests(overdrive):
    summary, arrays = direct(building(learn=True, overdrive=overdrive))
    assert summary["status"] == "completed"
    assert np.abs(np.diff(arrays["u"], axis=0)).mean() < 0.05
    assert "learn = false" in summary["advice"]


def drawn(seed):
    """The outputs' settling time over the plant's own, and whether that lags five dead times."""
    rng, n = np.random.default_rng(seed), 1 + seed % 4
    while np.linalg.cond(gains := rng.standard_normal((n, n)) + np.eye(n)) > 10:
        pass
    rings = rng.random() < 0.2
    times = rng.uniform(1.5, 5, (n, n)) if rings else rng.uniform(10, 60, (n, n))
    damping = rings * rng.uniform(0.06, 0.3, (n, n))
    delays = rng.uniform(0, rng.choice([0.2, 1.0]), (n, n)) * times
    shape = [(1, 1), (1, n), (n, n)][seed % 3]
    wrong = rng.choice([-1, 1], (3, *shape)) if seed % 8 < 4 else rng.uniform(-1, 1, (3, *shape))
    gain, time, delay = 1 + wrong * np.reshape([0.2, 0.3, 0.3], (3, 1, 1))
    (u, y), second = 10 ** rng.uniform(-3, 3, (2, n)), 10 ** rng.uniform(-2, 3)
    own = np.max(delay * delays + np.log(100) * time * times / np.where(damping, damping, 1))
    units, target = y[:, None] / u, y * (gain * gains @ rng.normal(size=n))
    scenario = Scenario(
        duration=second * round(12 * own),
        period=second,
        model=lags(gains * units, times * second, delays * second, damping) | {"overdrive": True},
        plant=lags(gain * gains * units, time * times * second, delay * delays * second, damping),
        objective={"type": "quadratic", "Q": y**-2, "y_ref": target},
        optimizers={"a": {"algorithm": "hhb"}},
    )
    ratio = settles(direct(scenario)[1], target, 1 / y) / (own * second)
    return ratio, not rings and np.all(times >= 5 * delays)


def test_random_plants_with_wrong_models_converge():
    assert np.isfinite([drawn(seed)[0] for seed in range(12)]).all()


@pytest.mark.soak
@pytest.mark.timeout(3600)
def test_random_overdriven_plants_settle_as_the_manual_says():
    ratios, lagging = np.transpose([drawn(seed) for seed in range(300)])
    groups = ratios[lagging == 1], ratios[lagging == 0]
    assert np.isfinite(ratios).all()
    assert np.median(groups[0]) < 0.5
    row = "| {} | {:.2f} | {:.2f} | {:.2f} | 0 |"
    rows = [row.format(len(own), *np.quantile(own, [0.5, 0.9, 1])) for own in groups]
    assert unstated("outputs", *rows) == []


@pytest.mark.parametrize(
    "limits",
    [
        {"u_min": -0.2, "u_max": 0.2},
        {"rate": 0.02},
        {"rate": 0.01, "rate_down": 0.05, "u_min": -0.2, "u_max": 0.2},
        {"y_min": [-np.inf, -0.02], "y_max": [1.0, 0.02]},
    ],
)
def test_it_keeps_every_limit_and_is_still_sooner(limits):
    arrays, plain = (direct(column(limits=limits, **keys))[1] for keys in (OVERDRIVEN, {}))
    u, y, rise = arrays["u"], arrays["y"], limits.get("rate", np.inf)
    assert np.abs(u).max() <= limits.get("u_max", np.inf)
    moves = np.diff(u, axis=0)
    assert -limits.get("rate_down", rise) - 1e-9 <= moves.min() <= moves.max() <= rise + 1e-9
    # The slack is 0.5% of an output's range, or of its way to its one limit.
    assert np.all(y <= np.add(limits.get("y_max", np.inf), [5.1e-3, 2.1e-4]))
    assert np.all(y >= np.add(limits.get("y_min", -np.inf), -2.1e-4))
    assert settles(arrays, [1, 0]) < 0.7 * settles(plain, [1, 0])


def test_it_gets_into_a_corner_of_two_limits():
    """Its blocks move with the clock, so it can pass a limit by a little more than the slack."""
    summary = direct(column(duration=600.0, **OVERDRIVEN, **PROFIT))[0]
    assert (summary["verdict"], summary["worst_violation"] < 0.01) == ("settled", True)


def test_an_output_that_first_answers_the_wrong_way_gets_back_inside():
    plant = {"type": "transfer-function", "num": [-8.0, 1.0], "den": [100.0, 25.0, 1.0]}
    keys = {"objective": {"type": "quadratic", "R": 1.0}, "limits": {"y_min": 1.0}}
    summary = direct(column(model=plant | {"overdrive": True}, duration=1500.0, **keys))[0]
    assert summary["y_final"] == pytest.approx([1.0], abs=1e-3)


def test_a_lossy_link_slows_it_little():
    network = {"delay": 60.0, "jitter": 60.0, "loss": 0.2, "duplicate": 0.1}
    arrays = direct(room(network=network))[1]
    assert settles(arrays, 21) < 0.4 * 60 * (8 + 180 * np.log(100))
    assert arrays["y"].max() < 21.2


@pytest.mark.parametrize("supervision", [None, {"read_back": True}])
def test_it_works_with_learning_and_under_supervision(supervision):
    both = HILL_MODEL | {"overdrive": True}
    assert direct(hill(model=both, supervision=supervision))[0]["loss"] < 0.03
    model = ROOM | {"overdrive": True, "learn": True}
    y = direct(room(17.0, model=model, plant=ROOM | {"load": COLD}, supervision=supervision))[1][
        "y"
    ]
    assert np.abs(y - 17).sum() / 60 < 1.0


def test_the_saved_scenario_a_batch_and_a_socket_give_the_same_bits():
    noise = [{"on": "output", "type": "uniform", "bound": 0.01}]
    keys = PROFIT | {"network": BAD_LINK, "disturbances": noise, "duration": 80.0}
    scenario = column(plant=wood_berry(1.1), **OVERDRIVEN, **keys)
    result = run(scenario, transport="direct")
    again = run(result.save("out", report=False) / "scenario.toml", transport="inproc")
    assert np.array_equal(again.trajectories["a"]["u"], result.trajectories["a"]["u"])
    batch = sweep(scenario, {"network.loss": [0.2]}, seeds=3, workers=1)
    assert batch.trajectories["a"]["tail_error"][0] == result.summary["runs"]["a"]["tail_error"]


def test_a_longer_filter_is_calmer_and_a_short_one_gets_a_warning():
    peaks = [
        direct(room(17.1, model=ROOM | {"overdrive": True, "filter": seconds}))[1]["u"].max()
        for seconds in (1500.0, 6000.0, 24000.0)
    ]
    assert peaks == sorted(peaks, reverse=True)
    assert "may be unstable" in room(model=ROOM | {"overdrive": True, "filter": 300.0}).warnings[0]


@pytest.mark.parametrize("key", [{"overdrive": True}, {"coast": 1.0}, {"measured": ["w1"]}])
def test_these_keys_need_the_predictor(key):
    with pytest.raises(ScenarioError, match=f"model.{next(iter(key))}: needs the predictor"):
        room(model=ROOM | key | {"predict": False})


@pytest.mark.parametrize("model", [True, False])
def test_a_plant_that_is_slower_than_the_whole_run_gets_a_warning(model):
    def warnings(duration):
        keys = {"model": ROOM} if model else {"model": None, "plant": ROOM}
        return [each for each in room(duration=duration, **keys).warnings if "whole run" in each]

    assert "inner loop" in warnings(20_000.0)[0]
    assert warnings(60_000.0) == []
