import control
import numpy as np
import pytest

from flowjump.scenarios import Scenario, ScenarioError
from support import NOISE, A, B, direct, lagged

SYSTEMS = {
    "state space": control.ss(A, B, [[1, 0.5], [0, 1]], 0),
    "transfer function": control.tf([1, 3], [2, 1, 4]),
    "matrix of them": control.tf(
        [[[1], [0.5]], [[0.2, 0.1], [2]]], [[[1, 1], [2, 1]], [[1, 2, 1], [3, 1]]]
    ),
    "discrete": control.ss([[0.5, 0.1], [0, -0.3]], B, np.eye(2), 0, 0.1),
    "discrete, with no time": control.tf([0.4], [1, -0.6], True),
    "discrete and faster": control.tf([0.1, 0.05], [1, -0.9, 0.1], 0.025),
}


def steered(plant, **keys):
    return lagged(
        "hand-2",
        plant=plant,
        objective={"type": "quadratic", "Q": 1.0, "y_ref": 1.0},
        disturbances=NOISE,
        **keys,
    )


def response(system, u):
    """python-control's outputs at the samples, when u[k + 1] is held from sample k on."""
    if isinstance(system, control.TransferFunction) and not system.issiso():
        return np.column_stack(
            [
                sum(response(system[i, j], u[:, [j]]) for j in range(system.ninputs))
                for i in range(system.noutputs)
            ]
        )
    system = control.c2d(control.ss(system), 0.1) if system.isctime() else system
    every = 1 if system.dt is True else round(0.1 / system.dt)
    held = np.repeat(np.vstack([u[1:], u[-1:]]), every, axis=0)
    return control.forced_response(system, inputs=held.T, squeeze=False).outputs.T[::every]


@pytest.mark.parametrize("name", SYSTEMS)
def test_matches_python_control_on_the_same_inputs(name):
    _, arrays = direct(steered(SYSTEMS[name]))
    assert np.ptp(arrays["u"]) > 0.1
    assert arrays["y"] == pytest.approx(response(SYSTEMS[name], arrays["u"]), abs=1e-10)


def test_a_transfer_function_from_coefficients():
    _, arrays = direct(steered({"type": "transfer-function", "num": [1, 3], "den": [2, 1, 4]}))
    assert arrays["y"] == pytest.approx(
        response(SYSTEMS["transfer function"], arrays["u"]), abs=1e-10
    )


def test_feedthrough_sees_the_command_in_force():
    _, arrays = direct(steered({"type": "state-space", "A": A, "B": B, "D": 0.5}))
    expected = response(control.ss(A, B, np.eye(2), 0), arrays["u"]) + 0.5 * arrays["u"]
    assert arrays["y"] == pytest.approx(expected, abs=1e-10)


def test_starts_at_rest_unless_it_has_an_x0():
    assert direct(lagged(u0=[1.0, 2.0]))[1]["y"][0] == pytest.approx(
        -np.linalg.solve(A, B @ [1, 2])
    )
    plant = {"type": "state-space", "A": A, "B": B, "x0": [5.0, 6.0]}
    assert direct(lagged(plant=plant))[1]["y"][0].tolist() == [5.0, 6.0]


def test_a_resonance_slows_the_derived_gain_enough():
    ringing = control.tf([1], [1, 0.1, 1])
    summary, _ = direct(
        steered(
            ringing, duration=600.0, period=0.2, optimizers={"a": {"algorithm": "gradient-flow"}}
        )
    )
    assert summary["parameters"]["gain"] < 0.1  # The Routh limit is 2ζω.
    assert summary["tail_error"] < 1e-3


@pytest.mark.parametrize(
    ("plant", "symptom"),
    [
        (control.tf([1], [1, 0]), "integrating"),
        (control.tf([1], [1, 1, 0]), "integrating"),
        (control.tf([1], [1, -1], 0.1), "integrating"),
        (control.tf([1], [1, -2]), r"unstable \(a pole at 2\)"),
        (control.tf([1], [1, 0, 1]), "undamped"),
        (control.ss(1.5, 1, 1, 0, 0.1), "unstable"),
        (control.nlsys(lambda t, x, u, p: x + u, states=1, inputs=1, outputs=1), "unstable"),
        (control.nlsys(lambda t, x, u, p: u + 1, states=1, inputs=1, outputs=1), "no rest point"),
    ],
)
def test_a_plant_without_a_steady_state_is_refused_with_a_remedy(plant, symptom):
    with pytest.raises(ScenarioError, match=f"plant: .*{symptom}.*no steady state.*inner loop"):
        steered(plant)


def test_a_sample_time_must_divide_the_period():
    with pytest.raises(ScenarioError, match=r"0\.03 s must divide the period"):
        steered(control.tf([1], [1, -0.5], 0.03))


def test_a_large_diagonal_plant():
    rates = np.linspace(1, 2, 1000)
    scenario = Scenario(
        duration=30,
        period=0.1,
        plant={"type": "state-space", "A": -rates, "B": rates},
        objective={"type": "quadratic", "Q": 1.0, "y_ref": 1.0},
        optimizers={"a": {"algorithm": "hhb"}},
    )
    assert direct(scenario)[0]["u_final"] == pytest.approx(np.ones(1000), abs=1e-3)
