"""The lag of plants with many inputs, where most frequencies are ruled out and not computed."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from flowjump.plants.linear import dynamics
from flowjump.plants.linear.gain_ceiling import GainCeiling

SIZE = 40
EYE = np.eye(SIZE)


def model(kind: str) -> tuple:
    rng = np.random.default_rng(0)
    noise, B, C = rng.normal(size=(3, SIZE, SIZE))
    A = 0.05 * noise - np.diag(np.linspace(1, 2, SIZE))
    swings = [[[-0.02 * w, w], [-w, -0.02 * w]] for w in rng.uniform(1, 5, SIZE // 2)]
    return {
        "dense": (A, B, C, None),
        "ringing": (block_diag(*swings), B, C, None),
        "defective": (np.eye(SIZE, k=-1) - 1.5 * EYE, EYE, EYE, None),
        "stiff": (-np.diag(np.geomspace(1e-3, 1e3, SIZE)), B, C, None),
        "fewer inputs": (A, B[:, :33], C[:35], None),
        "mixed units": (1e-6 * A, B * np.geomspace(1e-4, 1e4, SIZE), 1e9 * C, None),
        "discrete": (expm(0.1 * A), B, C, 0.1),
    }[kind]


KINDS = ["dense", "ringing", "defective", "stiff", "fewer inputs", "mixed units", "discrete"]


@pytest.mark.parametrize("kind", KINDS)
def test_ruling_frequencies_out_changes_no_bit_of_the_lag(kind, monkeypatch):
    screened = dynamics.peak_lag(*model(kind))
    monkeypatch.setattr(dynamics, "_MANY_CHANNELS", np.inf)
    assert screened == dynamics.peak_lag(*model(kind))


@pytest.mark.parametrize("kind", KINDS)
def test_a_ceiling_holds_above_the_gain_and_never_below_it(kind):
    A, B, C, dt = model(kind)
    ceiling = GainCeiling(A, B, C)
    for w in np.abs(np.linalg.eigvals(A)).min() * np.array([0.1, 1.0, 3.0]):
        s = 1j * w if dt is None else np.exp(1j * w * dt)
        gain = np.linalg.norm(C @ np.linalg.inv(s * EYE - A) @ B, 2)
        assert ceiling.holds(1.01 * gain, s)
        assert not ceiling.holds(gain, s)
