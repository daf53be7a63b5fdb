"""What a historian or an upset does to one column, as far as its values alone can show."""

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import find_objects, label, median_filter

from ..differences import Array

# An excursion goes so many times further from the median than the other rows do, and takes this
# share of the rows at most.
_FAR, _MOST_ROWS = 4.0, 0.4


class Excursion(NamedTuple):
    """
    Attributes:
        stretches: the first and last row of each.
        distance: of the `extreme` from the median, over that of the other rows.
        constant: whether it holds no other value.
    """

    rows: Any
    stretches: list[tuple[int, int]]
    extreme: float
    distance: float
    constant: bool


def runs(marked: Any) -> list[slice]:
    return [run for (run,) in find_objects(label(marked)[0])]


def spikes(values: Array) -> Any:
    """Lone readings far outside the range of all the rest."""
    smooth = median_filter(values, 7, mode="mirror")
    margin = max(np.ptp(smooth) / 2, 8 * np.quantile(np.abs(values - smooth), 0.9))
    return (values < smooth.min() - margin) | (values > smooth.max() + margin)


def repeats(values: Array) -> Any:
    """The rows that only repeat an older sample, if the column is sampled and held.

    A coarse sensor repeats itself too, but it changes at any time, and mostly by one quantum.
    """
    old = np.diff(values, prepend=values[0]) == 0
    lengths, jumps = np.diff(np.flatnonzero(~old)), np.abs(np.diff(values))[~old[1:]]
    if len(lengths) < 5 or np.quantile(lengths, 0.1) < 2:
        return np.zeros(len(values), bool)
    period = np.quantile(lengths, 0.1, method="lower")
    regular = np.mean(lengths % period == 0) > 0.9
    return old & (regular or np.mean(jumps < 1.5 * jumps.min()) < 0.5)


def excursion(values: Array) -> Excursion | None:
    """The stretches that go furthest out, each from leaving the usual range to coming back."""
    distances = np.nan_to_num(np.abs(values - np.nanmedian(values)))
    furthest = distances > distances.max() / 2
    rest = distances[~furthest & np.isfinite(values)]
    # A quantile, since the way out and back passes through every distance.
    usual = (np.quantile(rest, 0.9) or rest.max()) if len(rest) else 0.0
    if not 0 < _FAR * usual < distances.max():
        return None
    rows, known = np.zeros(len(values), bool), np.flatnonzero(np.isfinite(values))
    away = [known[run] for run in runs(distances[known] > 1.25 * usual)]
    away = [run for run in away if furthest[run].any()]
    rows[np.concatenate(away)] = True
    if rows.sum() > _MOST_ROWS * len(known):
        return None
    stretches, extreme = [(run[0], run[-1]) for run in away], values[distances.argmax()]
    return Excursion(rows, stretches, extreme, distances.max() / usual, not np.ptp(values[rows]))


def ramps(times: Array, values: Array) -> list[tuple[float, float]]:
    """The first and last time inside each ramp, if straight ramps are all that an input does."""
    moving = runs(np.diff(values) != 0)
    for run in moving:
        ends = [run.start, run.stop]
        line = np.interp(times[run], times[ends], values[ends])
        if run.stop - run.start < 3 or np.ptp(values[run] - line) > np.ptp(values[ends]) / 5:
            return []
    return [(float(times[run.start + 1]), float(times[run.stop - 1])) for run in moving]
