"""Which rows to trust and how to read the inputs, where only a fit can tell."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from .blemishes import Excursion, excursion, ramps
from .experiment import GAP, MOST_GAPS, Experiment
from .log import Log
from .output_model import Coupling, OutputModel, rough_misfit

_MOST_EXCURSIONS = 8
# One value that is so many times further out than the rest is a code, whatever a fit might say.
_CODE = 100.0
# A fit to fewer rows always suits them better, so it must leave less than this share of the error.
_FEWER_ROWS = 0.5
# Chance alone can take so many rows' worth off a squared error.
_CHANCE = 20.0


class Fitted(NamedTuple):
    record: Experiment
    outputs: list[OutputModel]


Fitter = Callable[[Experiment], Fitted]


def cleaned(record: Experiment, fit: Fitter) -> Fitted:
    best = _without_excursions(record, fit)
    if (other := _interpolated(best.record)) and _better(trial := fit(other), best):
        best = trial
    log, doubts = _without_ramps(best.record)
    other = _usable(log, record.count) if doubts else None
    if other and _better(trial := fit(other), best, _FEWER_ROWS):
        best = _less_timely(trial, doubts)
    return best


def _usable(log: Log, count: int) -> Experiment | None:
    try:
        return Experiment(log, count)
    except ValueError:
        return None


def _without_excursions(record: Experiment, fit: Fitter) -> Fitted:
    """Take them off from the furthest on, and put back those that do not spoil the rest's fit."""
    records = [record]
    for _ in range(_MOST_EXCURSIONS):
        if (found := _without_furthest(records[-1])) is None:
            break
        rest, coded = found
        records = [rest] if coded else [*records, rest]
    best = fit(records.pop())
    while records and not _better(best, whole := fit(records.pop()), _FEWER_ROWS):
        best = whole
    return best


def _without_furthest(record: Experiment) -> tuple[Experiment, bool] | None:
    """The rest, and whether all that went were codes."""
    columns = np.hstack([record.inputs, record.outputs]).T
    found = {k: each for k, column in enumerate(columns) if (each := excursion(column))}
    for first in sorted(found.values(), key=lambda each: -each.distance):
        together = {k: each for k, each in found.items() if (each.rows & first.rows).any()}
        rest = _usable(_left_out(record, together), record.count)
        if rest and all(_still_tested(record, rest, j) for j in record.moved):
            return rest, first.constant and first.distance > _CODE
    return None


def _left_out(record: Experiment, excursions: dict[int, Excursion]) -> Log:
    """After an upset the plant's state is unknown, unless that was only a code in an output."""
    log, times = record.log, record.times
    values, skipped = log.values.copy(), list(log.skipped)
    for k, each in excursions.items():
        values[record.rows][each.rows, k] = np.nan
        if k < record.count or not each.constant:
            skipped += [
                (times[first], times[last])
                for first, last in each.stretches
                if times[last] - times[first] > GAP * record.step
            ]
    during = times[np.any([each.rows for each in excursions.values()], axis=0)]
    where = f"in {len(during):,} rows from {during[0]:g} to" if len(during) > 1 else "at"
    what = ", ".join(f"{log.names[k]} goes to {each.extreme:.4g}" for k, each in excursions.items())
    note = (
        f"{what}, far outside the usual range, {where} {during[-1]:g} s. That is left out, as a "
        "shutdown or a code for a bad value"
    )
    return log._replace(values=values, skipped=skipped, notes=[*log.notes, note])


def _still_tested(whole: Experiment, rest: Experiment, source: int) -> bool:
    """Whether an input is still off its usual value in a fair part of the rows that are read."""

    def active(record: Experiment) -> int:
        u = record.inputs[np.isfinite(record.outputs).any(axis=1), source]
        return int(np.count_nonzero(u != np.median(u)))

    return 5 * active(rest) >= active(whole)


def _interpolated(record: Experiment) -> Experiment | None:
    """With straight lines for those of the sparse inputs that a rough fit prefers so, if any."""
    log, sparse = record.log, set()
    for j in record.moved.keys() - log.interpolated:
        known = np.isfinite(log.values[:, j])
        moves = np.abs(np.diff(log.values[known, j]))
        if moves[np.diff(log.times[known]) > 2 * record.step].sum() > moves.sum() / 2:
            sparse.add(j)
    if not sparse:
        return None

    def read(lines: frozenset[int]) -> Experiment:
        notes = [
            f"{log.names[j]} is given only now and then, and is read as straight lines between its "
            "values, as --interpolated does, since that fits better than steps"
            for j in sorted(lines)
        ]
        other = log._replace(interpolated=log.interpolated | lines, notes=log.notes + notes)
        return Experiment(other, record.count)

    misfit = cache(lambda lines: rough_misfit(read(lines)))
    lines = min(frozenset[int](), frozenset(sparse), key=misfit)
    for j in sorted(sparse):
        lines = min(lines, lines ^ {j}, key=misfit)
    return read(lines) if lines else None


def _without_ramps(record: Experiment) -> tuple[Log, dict[int, float]]:
    """As if each ramp hid a step, and by input, the doubt that this leaves in a dead time."""
    log, doubts = record.log, {}
    for j in sorted(record.moved.keys() - log.interpolated):
        if 0 < len(inside := ramps(record.times, record.inputs[:, j])) <= MOST_GAPS:
            length = float(np.median(np.diff(inside))) + 2 * record.step
            note = (
                f"the outputs answer the ramps of {log.names[j]} as they would steps, so it seems "
                f"to have been stored every {length:g} s and interpolated. The rows within the "
                "ramps are left out, and its dead times may be too short. Export its raw values"
            )
            log = log._replace(skipped=[*log.skipped, *inside], notes=[*log.notes, note])
            # So far from its ramp's end is the latest of these steps, on average.
            doubts[j] = length / (len(inside) + 1)
    return log, doubts


def _better(trial: Fitted, best: Fitted, share: float = 1.0) -> bool:
    """Whether it leaves less than this share of some output's error, on the rows that both fit."""
    _, ours, theirs = np.intersect1d(trial.record.times, best.record.times, return_indices=True)
    for new, old in zip(trial.outputs, best.outputs, strict=True):
        errors = np.array([new.residual[ours], old.residual[theirs]])
        errors = errors[:, np.isfinite(errors).all(axis=0)]
        left, before = (errors**2).sum(axis=1)
        if left < (share - _CHANCE / max(errors.shape[1], 1)) * before:
            return True
    return False


def _less_timely(fitted: Fitted, doubts: dict[int, float]) -> Fitted:
    def doubted(each: Coupling, doubt: float) -> Coupling:
        longest = max(each.path.slowest, each.path.delay, fitted.record.step)
        return each._replace(time_error=max(each.time_error, doubt / longest))

    outputs = [
        o._replace(couplings=[doubted(c, doubts.get(j, 0.0)) for j, c in enumerate(o.couplings)])
        for o in fitted.outputs
    ]
    return fitted._replace(outputs=outputs)
