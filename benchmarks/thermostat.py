"""A room that lags by three hours, under flowjump and under a PI controller."""

from collections import deque
from functools import partial

import numpy as np

from flowjump.plants.plant import Array
from flowjump.scenarios import Scenario, run

GAIN, LAG, DEAD_TIME = 4.0, 180, 8  # K/kW, and minutes
MINUTES, NOISE = 3000, 0.01


def under_pi(target: float, lost: float, noise: Array) -> tuple[Array, Array]:
    """The heater and the temperature each minute. So many kW are `lost` after ten minutes.

    The gains are those of Skogestad's SIMC rule, and the integral stops while the heater saturates.
    """
    proportional, reset_time = LAG / (GAIN * 2 * DEAD_TIME), 8 * DEAD_TIME
    y, integral, pipe, rows = 17.0, 3.0, deque([3.0] * DEAD_TIME), []
    for minute, wrong in enumerate(noise):
        error = target - y - wrong
        wanted = integral + proportional * error
        heater = min(max(wanted, 0.0), 6.0)
        integral += proportional / reset_time * error * (heater == wanted)
        rows.append((heater, y))
        pipe.append(heater - lost * (minute >= 10))
        y += (5 + GAIN * pipe.popleft() - y) * -np.expm1(-1 / LAG)
    heaters, temperatures = np.transpose(rows)
    return heaters, temperatures


def under_flowjump(
    target: float, lost: float, noise: float, overdrive: bool
) -> tuple[Array, Array]:
    """With an exact model. The sensor's noise has this standard deviation."""
    room = {"type": "transfer-function", "num": [GAIN], "den": [60 * LAG, 1], "offset": 5}
    room["delay"] = 60 * DEAD_TIME
    scenario = Scenario(
        duration=60 * MINUTES,
        period=60,
        u0=[3],
        plant=room | {"load": {"times": [0, 600], "values": [0, -lost]}},
        model=room | {"overdrive": overdrive},
        objective={"type": "quadratic", "Q": 1, "y_ref": target},
        limits={"u_min": 0, "u_max": 6},
        optimizers={"a": {"algorithm": "hhb"}},
        disturbances=[{"on": "output", "type": "gaussian", "sigma": NOISE, "bound": 5 * noise}],
    )
    arrays = run(scenario, transport="direct").trajectories["a"]
    return arrays["u"][:, 0], arrays["y"][:, 0]


def summed_errors() -> dict[str, tuple[float, float, float]]:
    """For a set-point and for a load, in K·h; and the heater's standard deviation under noise."""
    draws = np.random.default_rng(0).normal(size=MINUTES)
    controllers = {
        "`hhb`": partial(under_flowjump, overdrive=False),
        "`hhb`, with `overdrive`": partial(under_flowjump, overdrive=True),
        "PI": lambda target, lost, noise: under_pi(target, lost, noise * draws),
    }
    return {
        label: (
            np.abs(steered(21.0, 0.0, 0.0)[1] - 21).sum() / 60,
            np.abs(steered(17.0, 1.0, 0.0)[1] - 17).sum() / 60,
            steered(17.0, 0.0, NOISE)[0].std(),
        )
        for label, steered in controllers.items()
    }
