"""What a linear model's matrices say about its stability and its lag."""

import numpy as np
from numpy.typing import NDArray

from ..plant import Array, NoSteadyStateError
from ..step_response import Spectrum
from .gain_ceiling import GainCeiling

# With fewer states, inputs or outputs, a gain costs no more to compute than to rule out.
_MANY_CHANNELS = 32


def growth(poles: NDArray[np.inexact], discrete: bool) -> Array:
    """How far each pole lies beyond the boundary of stability."""
    return np.asarray(np.abs(poles) - 1 if discrete else poles.real)


def is_stable(poles: NDArray[np.inexact], discrete: bool) -> bool:
    return bool(np.all(growth(poles, discrete) < -_rounding(poles)))


def require_stable(poles: NDArray[np.inexact], *, discrete: bool = False) -> None:
    """Refuse a model whose outputs never settle."""
    if is_stable(poles, discrete):
        return
    rates = growth(poles, discrete)
    pole = complex(poles[np.argmax(rates)])
    if abs(pole - discrete) <= 1e-7 * np.abs(poles).max():
        raise NoSteadyStateError(f"the plant is integrating (a pole at {int(discrete)})")
    kind = "unstable" if rates.max() > _rounding(poles) else "undamped"
    raise NoSteadyStateError(f"the plant is {kind} (a pole at {pole_text(pole)})")


def pole_text(pole: complex) -> str:
    return f"{pole.real:.4g}" if pole.imag == 0 else f"{pole:.4g}"


def _rounding(poles: NDArray[np.inexact]) -> float:
    """Rounding moves an integrator's pole off the boundary, to either side."""
    return 1e-12 * float(np.abs(poles).max(initial=0.0))


def require_divisor(dt: float, period: float) -> None:
    """Refuse a discrete model whose samples do not line up with the loop's."""
    if abs(round(period / dt) * dt - period) > 1e-9 * period:
        raise ValueError(f"its sample time {dt:g} s must divide the period {period:g} s")


def continuous_poles(poles: Spectrum, dt: float) -> Spectrum:
    return np.asarray(np.log(np.where(poles == 0, np.exp(-np.pi), poles)) / dt, complex)


def telling_frequencies(poles: Spectrum) -> Array:
    """Where to look for the peak of a frequency response, from zero up."""
    # A resonance is too narrow for any grid to find, so try the least damped poles as well.
    ringing = np.abs(poles[np.argsort(poles.real / np.abs(poles))[-8:]].imag)
    grid = np.geomspace(np.abs(poles).min() / 10, np.abs(poles).max() * 3, 24)
    return np.unique(np.concatenate([[0.0], ringing, grid]))


def probes(A: Array) -> Spectrum:
    """Values of s across the poles' speeds, from the slowest up. Off both axes, where poles lie."""
    speeds = np.abs(np.linalg.eigvals(A))
    speeds = speeds[speeds > 0] if speeds.any() else np.ones(1)
    return np.asarray(np.unique(np.geomspace(speeds.min(), speeds.max(), 5)) * np.exp(1j))


def peak_lag(A: Array, B: Array, C: Array, dt: float | None = None) -> float:
    """The peak of ‖(G(s) − G(0)) / s‖ for a stable model, which is discrete if it has a dt."""
    identity = np.eye(len(A))
    poles: Spectrum = np.linalg.eigvals(A).astype(complex)
    if dt is None:
        settled = np.linalg.solve(A, B)
    else:
        settled = dt * np.linalg.solve(A - identity, B)
        poles = continuous_poles(poles, dt)
    frequencies = telling_frequencies(poles)
    points = 1j * frequencies if dt is None else np.exp(1j * frequencies * dt)

    def gain(point: complex) -> float:
        return float(np.linalg.norm(C @ np.linalg.solve(point * identity - A, settled), 2))

    if min(*B.shape, len(C)) < _MANY_CHANNELS:
        return max(map(gain, points))
    peak, ceiling = gain(points[0]), GainCeiling(A, settled, C)
    # In a shuffled order few points set a record, even on the way up to a resonance.
    for point in np.random.default_rng(0).permutation(points[1:]):
        if not ceiling.holds(peak, point):
            peak = max(peak, gain(point))
    return peak
