"""Which couplings, poles, zeros and dead times the log gives evidence for."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from .bends import mimics_a_bend
from .evidence import PRICE, criterion, pinned, strong_inputs, supported
from .grid import LagGrid
from .lags import Lag
from .regression import APART, MANY_STEPS, Estimate, LagRegression, ModelStructure
from .residuals import estimate_noise
from .shapes import BRANCH_PERIODS, beginnings, first_orders, richer, simpler

# A noise's memory is taken to be so many times what a fit leaves of it.
_LONGER = 4.0


def select(data: LagRegression, restarts: Sequence[float]) -> Estimate:
    """Start with every coupling, add what the log asks for, and take out what it does not.

    `restarts` are the times at which the state may be unknown: the start, and the ends of gaps.
    Slow disturbances would swamp the evidence, so if there are any, the errors are whitened.
    """
    rich = _grown(first_order_fit(data, restarts), restarts)
    # Under feedback, errors that are not white bias the fit, and with it the colour that it finds.
    for _ in range(2 if data.feedback else int(rich.noise.coloured)):
        rich = _grown(first_order_fit(replace(data, colour=_colour(rich)), restarts), restarts)
    best = _pruned(rich)
    if (grown := _grown(best, restarts)) is not best:
        best = _pruned(grown)
    if data.likely_delays and _asks_for_later(best):
        free = select(replace(data, likely_delays={}), restarts)
        later = any((lag.delay or 0) > data.latest(j) for j, lag in free.structure.lags.items())
        return free if later and supported(free, free.data.fit(best.structure)) else best
    return best


def _colour(estimate: Estimate) -> tuple[float, float]:
    """That of its errors from row to row, but with a longer memory: a fit hides the slowest part.

    Whitening favours fast detail over the gain. A log with steps to spare can do without most of
    it, and is rid only of what is slower than a part of its length.
    """
    data = replace(estimate.data, colour=None)
    free = Estimate(data, estimate.structure).jacobian
    memory, ratio = estimate_noise(data.times, estimate.simulation_error, free).likeliest
    length = float(np.ptp(data.times))
    # A random walk of this ratio outgrows the white noise after length / MANY_STEPS.
    mild = MANY_STEPS**2 / len(data.times) / 2
    if data.plentiful and mild / length < ratio / memory:
        return length, mild
    return _LONGER * memory, _LONGER * ratio


def _asks_for_later(best: Estimate) -> bool:
    """Whether a strong coupling's dead time is at its limit, or one beyond halves the error."""
    data, structure = best.data, best.structure
    if any((structure.lags[j].delay or 0.0) > 0.95 * data.latest(j) for j in strong_inputs(best)):
        return True
    free = replace(data, likely_delays={}, colour=None)
    for j in data.inputs.keys() - structure.lags.keys():
        if late := [lag for lag in first_orders(free, j) if (lag.delay or 0.0) > data.latest(j)]:
            trial = free.fit(LagGrid(free, j, late).best(structure), only=j)
            if trial.loss < Estimate(free, structure).loss / 2:
                return True
    return False


def _fitted(data: LagRegression, structure: ModelStructure) -> Estimate:
    """The best fit near this structure, without couplings that only bend to what others miss.

    Those ring by themselves, or are so slow that they can pass for a drift, with any gain at all.
    Such a coupling stays only if it is not weak, halves the error, and has a gain that the log
    pins down. The strongest may have any gain, since that is how an integrator shows. One that is
    merely far slower than the rest needs only a gain that is pinned down.
    """
    estimate = data.fit(structure)
    lags = estimate.structure.lags
    effects = {j: estimate.effect(j) for j in lags}
    strong = strong_inputs(estimate)
    ringing = {j for j in lags if lags[j].rings}
    times = {j: lag.time + (lag.delay or 0.0) for j, lag in lags.items()}
    slow = {j for j in lags if times[j] > data.longest(j) / 2}
    suspects = (slow if strong - slow else set()) | (set() if ringing & strong else ringing)
    for j in sorted(suspects, key=effects.__getitem__):
        without = _fitted(data, estimate.structure.having(j, None))
        needed = j in strong and without.loss > 2 * estimate.loss
        if not (needed and (effects[j] == max(effects.values()) or pinned(estimate, j))):
            return without
    for j in sorted(lags, key=effects.__getitem__):
        apart = times[j] > max(APART * min(times[k] for k in strong), data.quick(j))
        if apart and effects[j] < max(effects.values()) and not pinned(estimate, j):
            return _fitted(data, estimate.structure.having(j, None))
    return estimate


def first_order_fit(data: LagRegression, restarts: Sequence[float]) -> Estimate:
    """The error has many minima, so there are several starts, and each lag is sought on a grid."""
    longest, gaps = min(map(data.longest, data.inputs)), frozenset(restarts[1:])
    alike = [
        ModelStructure(dict.fromkeys(data.inputs, Lag(time, 0.0)), unsettled, drifts)
        for time in np.geomspace(1, longest, 10).tolist()
        for unsettled, drifts in [(gaps, False), (frozenset(restarts), True)]
    ]
    grids = {j: LagGrid(data, j, first_orders(data, j)) for j in data.inputs}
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
    return _fitted(data, (found[1] if supported(found[1], plain) else plain).structure)


def _grown(best: Estimate, restarts: Sequence[float]) -> Estimate:
    data = best.data
    for start in restarts:
        if start not in (unsettled := best.structure.unsettled):
            best = _enriched(best, [best.structure._replace(unsettled=unsettled | {start})])
    if not best.structure.drifts:
        best = _enriched(best, [best.structure._replace(drifts=True)])
    for j in sorted(data.inputs.keys() - best.structure.lags.keys()):
        best = _enriched(best, _promising(best, j, beginnings(data, j)), j)
    # In rounds, so that no coupling grows to make up for what a stronger one still lacks.
    growing = set(best.structure.lags)
    while growing := growing & best.structure.lags.keys():
        for j in sorted(growing, key=best.effect, reverse=True):
            before = best
            if lag := best.structure.lags.get(j):
                best = _enriched(best, _promising(best, j, richer(lag, data, j)), j)
            if best is before:
                growing.remove(j)
    return best


def _promising(best: Estimate, source: int, shapes: list[list[Lag]]) -> list[ModelStructure]:
    grids = (LagGrid(best.data, source, lags) for lags in shapes)
    return [grid.best(best.structure) for grid in grids if grid.promising(best)]


def _enriched(
    best: Estimate, structures: Iterable[ModelStructure], source: int | None = None
) -> Estimate:
    """The best of these that the log supports, or else the estimate as it was."""
    # A fit of all lags gains a little on the quick one, but not a term's whole price.
    limit = criterion(best) + PRICE / 2
    for screened in _ranked(best.data, structures, source):
        if criterion(screened) < limit and _shown(screened):
            rich = _fitted(best.data, screened.structure)
            if _shown(rich) and supported(rich, best) and not _bent(rich, best):
                return rich
    return best


def _bent(rich: Estimate, plain: Estimate) -> bool:
    """Whether new zeros only stand in for a nonlinearity."""
    new, old = ({j: lag.terms for j, lag in e.structure.lags.items()} for e in (rich, plain))
    return any(new[j] > old.get(j, 1) for j in new) and mimics_a_bend(rich, plain)


def _ranked(
    data: LagRegression, structures: Iterable[ModelStructure], source: int | None
) -> list[Estimate]:
    """From the best on, after a quick fit of the one lag in which they differ."""
    return sorted((data.fit(each, only=source) for each in structures), key=criterion)


def _shown(estimate: Estimate) -> bool:
    """Whether the log shows enough of each ringing to tell it from a disturbance."""
    return all(
        section.natural_time < estimate.data.longest(j) / share
        for j, lag in estimate.structure.lags.items()
        for section, share in zip(lag.sections, (2, BRANCH_PERIODS), strict=False)
    )


def _pruned(best: Estimate) -> Estimate:
    data = best.data

    def tried(structures: Iterable[ModelStructure], source: int | None = None) -> Estimate:
        fits = (_fitted(data, each.structure) for each in _ranked(data, structures, source))
        return next((plain for plain in fits if not supported(best, plain)), best)

    if best.structure.drifts:
        best = tried([best.structure._replace(drifts=False)])
    for start in sorted(best.structure.unsettled):
        best = tried([best.structure._replace(unsettled=best.structure.unsettled - {start})])
    for j in sorted(best.structure.lags, key=best.effect):
        best = tried([best.structure.having(j, None)], j)
    for j in data.inputs:
        before = None
        while best is not before and (lag := best.structure.lags.get(j)):
            before, best = best, tried((best.structure.having(j, s) for s in simpler(lag)), j)
    return best
