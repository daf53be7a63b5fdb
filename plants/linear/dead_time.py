"""Linear plants with dead times, which are exact also between samples."""

import numpy as np

from ..plant import Array, Plant, numbered
from ..step_response import Analytic, Path, Spectrum, StepResponse, in_periods
from .coordinates import Realisation
from .dynamics import continuous_poles, require_divisor, telling_frequencies
from .state_space import Polynomials, realise
from .validation import admitted

MAX_DEAD_PERIODS = 100_000


class Delayed(Plant):
    """A matrix of transfer functions, each behind its own dead time. The load adds to the input.

    The state is that of the transfer functions, and then the inputs of the last periods, newest
    first. A dead time that is no whole number of periods splits each period between two of them.
    """

    batched = linear = load_is_input = True

    def __init__(
        self,
        numerators: Polynomials,
        denominators: Polynomials,
        dead_times: Array,
        offset: Array,
        dt: float | None,
        period: float,
    ) -> None:
        from scipy.linalg import block_diag

        paths, self.remarks = _paths(numerators, denominators, dead_times, dt, period)
        self._paths = paths
        self._period, self._offset = period, offset
        outputs, self._n = dead_times.shape
        self.inputs, self.outputs = numbered("u", self._n), numbered("y", outputs)
        self.loads = numbered("w", self._n)
        self._H = np.sum([path.gain() for path in paths], axis=0)
        self._rest = np.vstack([path.rest() for path in paths])

        taps, drives, feeds = [], [], []
        for path in paths:
            whole, left = in_periods(path.dead_time, period)
            used = np.flatnonzero(path.used())
            rest, late = path.rest()[:, used], path.decay(period - left)
            taps += [whole * self._n + used, (whole + 1) * self._n + used]
            drives.append(np.hstack([rest - late @ rest, (late - path.decay(period)) @ rest]))
            feeds += [path.D[:, used], 0 * path.D[:, used]]
        self._taps = np.concatenate(taps)
        self._remembered = int(self._taps.max(initial=0)) // self._n + 1
        self._decay = block_diag(*(path.decay(period) for path in paths))
        self._drive, self._D = block_diag(*drives), np.hstack(feeds)
        self._C = np.hstack([path.C for path in paths])

    def start(self, u: Array, load: Array) -> Array:
        held = u + load
        return np.concatenate([np.matvec(self._rest, held), np.tile(held, self._remembered)], -1)

    def step(self, x: Array, u: Array, load: Array, dt: float) -> Array:
        assert dt == self._period
        order = len(self._decay)
        after = np.concatenate([x[..., :order], u + load, x[..., order : -self._n]], axis=-1)
        driven = np.matvec(self._drive, after.take(order + self._taps, axis=-1))
        after[..., :order] = np.matvec(self._decay, x[..., :order]) + driven
        return after

    def output(self, x: Array, u: Array, load: Array) -> Array:
        order = len(self._decay)
        fed = np.matvec(self._D, x.take(order + self._taps, axis=-1))
        return np.asarray(np.matvec(self._C, x[..., :order]) + fed + self._offset)

    def steady_output(self, u: Array, load: Array) -> Array:
        return np.asarray(np.matvec(self._H, u + load) + self._offset)

    def sensitivity(self, u: Array, load: Array) -> Array:
        return np.asarray(self._H)

    def step_response(self, u: Array, load: Array, period: float) -> StepResponse:
        return Analytic(self._paths, period)

    def load_response(self, u: Array, load: Array, period: float, loads: list[int]) -> StepResponse:
        return Analytic(self._paths, period).of_inputs(loads)

    def lag(self, u: Array, load: Array, weight: Array, scale: Array) -> float:
        poles = [np.linalg.eigvals(path.A).astype(complex) for path in self._paths]
        if (dt := self._paths[0].dt) is not None:
            poles = [continuous_poles(each, dt) for each in poles]
        waits = [[-1 / path.dead_time] for path in self._paths if path.dead_time]
        frequencies = telling_frequencies(np.concatenate([*poles, *waits]))
        # The limit at zero frequency, from just beside it.
        frequencies[0] = frequencies[1] / 1000
        return max(
            float(np.linalg.norm(weight @ (self._transfer(1j * w) - self._H) * scale, 2) / w)
            for w in frequencies
        )

    def _transfer(self, s: complex) -> Spectrum:
        total = np.zeros(self._H.shape, dtype=complex)
        for A, B, C, D, dt, dead_time in self._paths:
            point = s if dt is None else np.exp(s * dt)
            rational = C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D
            total += rational * np.exp(-s * dead_time)
        return total


def _paths(
    numerators: Polynomials,
    denominators: Polynomials,
    dead_times: Array,
    dt: float | None,
    period: float,
) -> tuple[list[Path], tuple[str, ...]]:
    """The entries that share a dead time make one path. The remarks are those on any path."""
    if dead_times.min() < 0 or dead_times.max() > MAX_DEAD_PERIODS * period:
        raise ValueError(f"delay: must lie between 0 and {MAX_DEAD_PERIODS:,} periods")
    if dt is not None:
        require_divisor(dt, period)
        if np.abs(dead_times / dt - np.round(dead_times / dt)).max() > 1e-6:
            raise ValueError(f"delay: must be a multiple of the sample time dt = {dt:g}")
    paths, remarks = [], list[str]()
    for seconds in np.unique(dead_times).tolist():
        own = [
            [num if wait == seconds else [0.0] for num, wait in zip(*row, strict=True)]
            for row in zip(numerators, dead_times, strict=True)
        ]
        A, B, C, D = realise(own, denominators)
        model, said = admitted(Realisation(A, B, C, dt is not None), D)
        paths.append(Path(model.A, model.B, model.C, D, dt, seconds))
        remarks += said
    return paths, tuple(dict.fromkeys(remarks))
