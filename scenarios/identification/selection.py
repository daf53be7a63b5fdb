"""Which couplings, orders and dead times the log gives evidence for."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.special import chdtri

from ...controller.arrays import Array
from .lags import Lag
from .noise import Noise
from .regression import Estimate, Regression, Structure

# How often noise alone may earn a term its place.
_CHANCE = 0.002
# A coupling is weak beside one that does so many times more to the output.
WEAK = 4.0


def select(data: Regression, restarts: Sequence[float]) -> Estimate:
    """Start with every coupling, add what the log asks for, and take out what it does not.

    `restarts` are the times at which the state may be unknown: the start, and the ends of gaps.
    Slow disturbances would swamp the evidence, so if there are any, the errors are whitened.
    """
    rich = _grown(_first_orders(data, restarts[0]), restarts)
    if rich.noise.coloured:
        weighed = data.coloured(rich.noise.likeliest)
        rich = _grown(_first_orders(weighed, restarts[0]), restarts)
    best = _pruned(rich)
    if (richer := _grown(best, restarts)) is not best:
        best = _pruned(richer)
    return best


def beats_noise(change: Array, saved: float, noise: Noise, terms: int) -> bool:
    """Whether a fall in the squared error is more than the noise along that change explains."""
    along = noise.covariance(change[:, None]).item()
    return bool(saved * (change @ change) > chdtri(max(terms, 1), _CHANCE) * along)


def _supported(rich: Estimate, plain: Estimate) -> bool:
    saved, terms = plain.loss - rich.loss, rich.size - plain.size
    spare = len(rich.residual) - rich.size
    # The first test is that of white noise, which is cheap and the easier one to pass.
    return (
        spare > 2
        and saved * spare > chdtri(max(terms, 1), _CHANCE) * rich.loss
        and beats_noise(plain.residual - rich.residual, saved, rich.noise, terms)
    )


def _plausible(estimate: Estimate) -> bool:
    """A weak coupling that rings by itself is bending to what the strong ones miss."""
    lags = estimate.structure.lags
    strongest = max(map(estimate.effect, lags), default=0.0)
    ringing = [estimate.effect(j) for j, lag in lags.items() if lag.rings]
    return max(ringing, default=strongest) * WEAK >= strongest


def _first_orders(data: Regression, start: float) -> Estimate:
    """The error has many minima, so there are several starts, and each lag is sought on a grid."""
    longest = min(map(data.longest, data.inputs))
    alike = [
        Structure(dict.fromkeys(data.inputs, Lag(time, 0.0)), unsettled, drifts)
        for time in np.geomspace(1, longest, 10).tolist()
        for unsettled, drifts in [(frozenset[float](), False), (frozenset([start]), True)]
    ]
    grids = {j: _Grid(data, j, _first_order_grid(data.longest(j))) for j in data.inputs}
    found = []
    for starts in (alike[::2], alike[1::2]):
        best = min((Estimate(data, each) for each in starts), key=lambda each: each.loss)
        for _ in range(2):
            structure = best.structure
            for j in sorted(grids, key=best.effect, reverse=True):
                structure = grids[j].improved(structure)
            best = min(best, data.fit(structure), key=lambda each: each.loss)
        found.append(best)
    plain = min(found[0], data.fit(Structure(found[1].structure.lags)), key=lambda each: each.loss)
    return found[1] if _supported(found[1], plain) else plain


def _first_order_grid(longest: float) -> list[Lag]:
    delays = [-0.5, 0.0, *np.geomspace(1, longest / 2, 16).tolist()]
    times = np.geomspace(0.3, longest / 2, 10).tolist()
    return [Lag(time, delay) for time, delay in product(times, delays) if not 0 < delay < time / 20]


def _second_order_grid(lag: Lag, longest: float) -> list[Lag]:
    """Splits of a first-order lag, and resonances, of which it tells little."""
    delay = max(lag.delay or 0.0, 0.0)
    splits = [
        Lag(lag.time + share * delay, (1 - share) * delay, damping)
        for share, damping in product((0.0, 0.5, 0.9), (0.7, 1.05, 1.5))
    ]
    return splits + [
        Lag(2 * damping * natural, max(delay - natural, 0.0), damping)
        for natural, damping in product(np.geomspace(0.5, longest / 6, 24).tolist(), (0.15, 0.4))
    ]


class _Grid:
    """Lags from one input, and their responses."""

    def __init__(self, data: Regression, source: int, lags: list[Lag]) -> None:
        self._data, self._source, self._lags = data, source, lags
        self._responses = data.weighed([g.response(data.inputs[source], data.times) for g in lags])

    def best(self, structure: Structure) -> Structure:
        """With the lag that best explains what the others leave."""
        others = Estimate(self._data, structure.having(self._source, None))
        news = others.unexplained(self._responses)
        saved = (others.residual @ news) ** 2 / ((news**2).sum(axis=0) + 1e-9)
        return structure.having(self._source, self._lags[saved.argmax()])

    def improved(self, structure: Structure) -> Structure:
        return min(structure, self.best(structure), key=lambda s: Estimate(self._data, s).loss)


def _grown(best: Estimate, restarts: Sequence[float]) -> Estimate:
    data = best.data

    def tried(structure: Structure) -> Estimate:
        rich = data.fit(structure)
        return rich if _plausible(rich) and _supported(rich, best) else best

    for start in restarts:
        if start not in best.structure.unsettled:
            best = tried(best.structure._replace(unsettled=best.structure.unsettled | {start}))
    if not best.structure.drifts:
        best = tried(best.structure._replace(drifts=True))
    for j in sorted(best.structure.lags, key=best.effect, reverse=True):
        if (lag := best.structure.lags[j]).damping is None:
            grid = _Grid(data, j, _second_order_grid(lag, data.longest(j)))
            best = tried(grid.best(best.structure))
    for j in sorted(data.inputs.keys() - best.structure.lags.keys()):
        best = tried(_Grid(data, j, _first_order_grid(data.longest(j))).best(best.structure))
    return best


def _pruned(best: Estimate) -> Estimate:
    data = best.data

    def tried(structure: Structure) -> Estimate:
        plain = data.fit(structure)
        return plain if _plausible(plain) and not _supported(best, plain) else best

    if best.structure.drifts:
        best = tried(best.structure._replace(drifts=False))
    for start in sorted(best.structure.unsettled):
        best = tried(best.structure._replace(unsettled=best.structure.unsettled - {start}))
    for j in sorted(best.structure.lags, key=best.effect):
        best = tried(best.structure.having(j, None))
    for j in best.structure.lags:
        if (lag := best.structure.lags[j]).damping is not None:
            shorter = min(lag.natural_time**2 / lag.time, lag.time / 2)
            first = Lag(lag.time - shorter, (lag.delay or 0.0) + shorter)
            best = tried(best.structure.having(j, first))
        # No dead time is no safer a guess than a doubtful one, so only a slight one may go.
        if (lag := best.structure.lags[j]).delay is not None and lag.delay < 0.5:
            best = tried(best.structure.having(j, lag._replace(delay=None)))
    return best
