"""Which couplings, orders and dead times the log gives evidence for."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import chdtri

from ..differences import Array
from .lags import Lag
from .regression import Estimate, LagRegression, ModelStructure
from .residuals import FLOOR, Noise

# How often noise alone may earn a term its place.
_CHANCE = 0.002
# A coupling is weak beside one that does so many times more to the output.
WEAK = 4.0


def select(data: LagRegression, restarts: Sequence[float]) -> Estimate:
    """Start with every coupling, add what the log asks for, and take out what it does not.

    `restarts` are the times at which the state may be unknown: the start, and the ends of gaps.
    Slow disturbances would swamp the evidence, so if there are any, the errors are whitened.
    """
    rich = _grown(_first_orders(data, restarts), restarts)
    if rich.noise.coloured:
        weighed = replace(data, colour=rich.noise.likeliest)
        rich = _grown(_first_orders(weighed, restarts), restarts)
    best = _pruned(rich)
    if (richer := _grown(best, restarts)) is not best:
        best = _pruned(richer)
    if data.likely_delays and _asks_for_later(best):
        free = select(replace(data, likely_delays={}), restarts)
        later = any((lag.delay or 0) > data.latest(j) for j, lag in free.structure.lags.items())
        return free if later and _supported(free, free.data.fit(best.structure)) else best
    return best


def _asks_for_later(best: Estimate) -> bool:
    """Whether a strong coupling's dead time is at its limit, or one beyond halves the error."""
    data, structure = best.data, best.structure
    if any((structure.lags[j].delay or 0.0) > 0.95 * data.latest(j) for j in _strong(best)):
        return True
    free = replace(data, likely_delays={}, colour=None)
    trials = (
        free.fit(_Grid(free, j, _first_order_grid(free, j)).best(structure))
        for j in data.inputs.keys() - structure.lags.keys()
    )
    return any(trial.loss < Estimate(free, structure).loss / 2 for trial in trials)


def beats_noise(change: Array, saved: float, noise: Noise, terms: int) -> bool:
    """Whether a fall in the squared error is more than the noise along that change explains."""
    along = noise.covariance(change[:, None]).item()
    return bool(saved * (change @ change) > chdtri(max(terms, 1), _CHANCE) * along)


def _supported(rich: Estimate, plain: Estimate) -> bool:
    saved, terms = plain.loss - rich.loss, rich.size - plain.size
    spare = len(rich.residual) - rich.size
    # The test for white noise is cheap, and the easier one to pass.
    if spare <= 2 or saved * spare <= chdtri(max(terms, 1), _CHANCE) * rich.loss:
        return False
    # Noise that is already whitened cannot hide half of the error, whatever colour is left in it.
    if rich.data.colour and saved > max(rich.loss, FLOOR**2 * spare):
        return True
    return beats_noise(plain.residual - rich.residual, saved, rich.noise, terms)


def _fitted(data: LagRegression, structure: ModelStructure) -> Estimate:
    """The best fit near this structure, without couplings that only bend to what others miss.

    Those ring by themselves, or are so slow that they can pass for a drift, with any gain at all.
    Such a coupling stays only if it is not weak, halves the error, and has a gain that the log
    pins down. The strongest may have any gain, since that is how an integrator shows.
    """
    estimate = data.fit(structure)
    lags = estimate.structure.lags
    effects = {j: estimate.effect(j) for j in lags}
    strong = _strong(estimate)
    ringing = {j for j in lags if lags[j].rings}
    slow = {j for j in lags if lags[j].time + (lags[j].delay or 0.0) > data.longest(j) / 2}
    suspects = (slow if strong - slow else set()) | (set() if ringing & strong else ringing)
    for j in sorted(suspects, key=effects.__getitem__):
        without = _fitted(data, estimate.structure.having(j, None))
        needed = j in strong and without.loss > 2 * estimate.loss
        if not (needed and (effects[j] == max(effects.values()) or _pinned(estimate, j))):
            return without
    return estimate


def _strong(estimate: Estimate) -> set[int]:
    effects = {j: estimate.effect(j) for j in estimate.structure.lags}
    return {j for j, effect in effects.items() if effect * WEAK >= max(effects.values())}


def _pinned(estimate: Estimate, source: int) -> bool:
    """Whether a gain is four times its standard error, whatever its time constant may be."""
    columns = estimate.jacobian / (np.linalg.norm(estimate.jacobian, axis=0) + 1e-12)
    place = estimate.places[source].start
    others, own = np.delete(columns, place, axis=1), estimate.columns[:, place]
    own = own - others @ np.linalg.lstsq(others, own, rcond=1e-8)[0]
    error = np.sqrt(estimate.noise.covariance(own[:, None]).item())
    return bool(abs(estimate.gain(source)) * (own @ own) > 4 * error)


def _first_orders(data: LagRegression, restarts: Sequence[float]) -> Estimate:
    """The error has many minima, so there are several starts, and each lag is sought on a grid."""
    longest, gaps = min(map(data.longest, data.inputs)), frozenset(restarts[1:])
    alike = [
        ModelStructure(dict.fromkeys(data.inputs, Lag(time, 0.0)), unsettled, drifts)
        for time in np.geomspace(1, longest, 10).tolist()
        for unsettled, drifts in [(gaps, False), (frozenset(restarts), True)]
    ]
    grids = {j: _Grid(data, j, _first_order_grid(data, j)) for j in data.inputs}
    found = []
    for starts in (alike[::2], alike[1::2]):
        best = min((Estimate(data, each) for each in starts), key=lambda each: each.loss)
        for _ in range(2):
            structure = best.structure
            for j in sorted(grids, key=best.effect, reverse=True):
                structure = grids[j].improved(structure)
            best = min(best, data.fit(structure), key=lambda each: each.loss)
        found.append(best)
    settled = data.fit(ModelStructure(found[1].structure.lags, gaps))
    plain = min(found[0], settled, key=lambda each: each.loss)
    return _fitted(data, (found[1] if _supported(found[1], plain) else plain).structure)


def _first_order_grid(data: LagRegression, source: int) -> list[Lag]:
    longest = data.longest(source)
    delays = [-0.5, 0.0, *np.geomspace(1, min(longest / 2, data.latest(source)), 16).tolist()]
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

    def __init__(self, data: LagRegression, source: int, lags: list[Lag]) -> None:
        self._data, self._source, self._lags = data, source, lags
        self._responses = data.weighed([g.response(data.inputs[source], data.times) for g in lags])

    def best(self, structure: ModelStructure) -> ModelStructure:
        """With the lag that best explains what the others leave."""
        others = Estimate(self._data, structure.having(self._source, None))
        news = others.unexplained(self._responses)
        saved = (others.residual @ news) ** 2 / ((news**2).sum(axis=0) + 1e-9)
        return structure.having(self._source, self._lags[saved.argmax()])

    def improved(self, structure: ModelStructure) -> ModelStructure:
        return min(structure, self.best(structure), key=lambda s: Estimate(self._data, s).loss)


def _grown(best: Estimate, restarts: Sequence[float]) -> Estimate:
    data = best.data

    def tried(structure: ModelStructure) -> Estimate:
        rich = _fitted(data, structure)
        shown = all(
            lag.natural_time < data.longest(j) / 2 for j, lag in rich.structure.lags.items()
        )
        return rich if shown and _supported(rich, best) else best

    for start in restarts:
        if start not in best.structure.unsettled:
            best = tried(best.structure._replace(unsettled=best.structure.unsettled | {start}))
    if not best.structure.drifts:
        best = tried(best.structure._replace(drifts=True))
    for j in sorted(best.structure.lags, key=best.effect, reverse=True):
        if (lag := best.structure.lags.get(j)) and lag.damping is None:
            grid = _Grid(data, j, _second_order_grid(lag, data.longest(j)))
            best = tried(grid.best(best.structure))
    for j in sorted(data.inputs.keys() - best.structure.lags.keys()):
        best = tried(_Grid(data, j, _first_order_grid(data, j)).best(best.structure))
    return best


def _pruned(best: Estimate) -> Estimate:
    data = best.data

    def tried(structure: ModelStructure) -> Estimate:
        plain = _fitted(data, structure)
        return best if _supported(best, plain) else plain

    if best.structure.drifts:
        best = tried(best.structure._replace(drifts=False))
    for start in sorted(best.structure.unsettled):
        best = tried(best.structure._replace(unsettled=best.structure.unsettled - {start}))
    for j in sorted(best.structure.lags, key=best.effect):
        best = tried(best.structure.having(j, None))
    for j in data.inputs:
        if (lag := best.structure.lags.get(j)) and lag.damping is not None:
            shorter = min(lag.natural_time**2 / lag.time, lag.time / 2)
            first = Lag(lag.time - shorter, (lag.delay or 0.0) + shorter)
            best = tried(best.structure.having(j, first))
        # No dead time is no safer a guess than a doubtful one, so only a slight one may go.
        if (lag := best.structure.lags.get(j)) and lag.delay is not None and lag.delay < 0.5:
            best = tried(best.structure.having(j, lag._replace(delay=None)))
    return best
