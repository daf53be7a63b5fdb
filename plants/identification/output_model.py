"""The fitted model of one output, with its errors, in the log's own units."""

from dataclasses import replace
from math import log
from typing import NamedTuple

import numpy as np

from ..differences import Array
from .estimation.evidence import beats_noise
from .estimation.precision import Errors, errors
from .estimation.regression import Estimate, ModelStructure
from .estimation.selection import first_order_fit, select
from .experiment import Experiment
from .printed import Row, TransferPath, printed

# The most rows on which the structure is chosen, and on which its numbers are then refined.
_SEARCHED, _REFINED = 1500, 20_000
_SHARPER = 1.5


class Coupling(NamedTuple):
    """From one input. Both errors are standard errors.

    Attributes:
        effect: the root-mean-square of what the input does to the output, or 0 if it was dropped.
        time_error: as a share of the longest of its time constants, its dead time and a step.
        too_slow: its time constant may be longer than the log can show.
    """

    path: TransferPath
    gain_error: float = np.inf
    effect: float = 0.0
    time_error: float = 0.0
    too_slow: bool = False

    @property
    def gain(self) -> float:
        return self.path.gain

    def washes_out(self, span: float) -> bool:
        """Whether the output answers moves of this size, and then comes back."""
        return abs(self.gain) * span < self.effect / 2


class OutputModel(NamedTuple):
    """
    Attributes:
        free: the free response from the `unsettled` states, at each row of the log.
        fitted: that, and the printed row's response to the inputs.
        residual: what is left once any drift is taken off too.
        drift: in the output's unit a second.
        unsettled: the times at which the plant was not where its logged inputs had put it.
        curvature: by what share the gains vary over the range that was tested.
    """

    estimate: Estimate
    row: Row
    couplings: list[Coupling]
    free: Array
    fitted: Array
    residual: Array
    drift: float
    unsettled: list[float]
    curvature: float

    @property
    def scatter(self) -> float:
        """The root-mean-square of the residual."""
        return rms(self.residual)

    @property
    def wander(self) -> float:
        """The part of the scatter that is not white noise."""
        white = rms(np.diff(self.residual[np.isfinite(self.residual)])) ** 2 / 2
        return float(np.sqrt(max(self.scatter**2 - white, 0.0)))


def rms(errors: Array) -> float:
    return float(np.sqrt(np.nanmean(errors**2)))


def fit_output(record: Experiment, output: int, feedback: bool = False) -> OutputModel:
    best, widths = _estimate(record, output, feedback)
    data, structure, row = best.data, best.structure, printed(record, output, best)
    spread = record.level(output)[1]
    found = [Coupling(path) for path in row.paths]
    for j in record.moved:
        found[j] = found[j]._replace(gain_error=widths.gains[j] * float(spread / record.spans[j]))
        if lag := structure.lags.get(j):
            delay, width = lag.delay or 0.0, widths.times[j]
            if lag.slowest < 0.5:
                # It is over within a step of the log. Only a dead time before it can be judged.
                width = min(width, 0.5) * (delay > 1)
            found[j] = found[j]._replace(
                effect=best.effect(j) * spread,
                time_error=width / max(lag.slowest, delay, 1.0),
                too_slow=lag.slowest + min(2 * width, lag.slowest) > data.longest(j),
            )
    drift = best.coefficients[1] * spread if structure.drifts else 0.0
    free = spread * best.free_response(record.clock)
    fitted = row.response(record) + free
    return OutputModel(
        estimate=best,
        row=row,
        couplings=found,
        free=free,
        fitted=fitted,
        residual=record.outputs[:, output] - fitted - drift * (record.clock - data.times[-1]),
        drift=float(drift / record.step),
        unsettled=[record.times[0] + start * record.step for start in sorted(structure.unsettled)],
        curvature=widths.curvature,
    )


def rough_misfit(record: Experiment) -> float:
    """The sum over the outputs of the logarithm of what first-order lags leave."""
    regressions = (record.regression(i, _SEARCHED) for i in range(record.outputs.shape[1]))
    return sum(log(first_order_fit(data, [0.0]).loss + 1e-12) for data in regressions)


def _estimate(record: Experiment, output: int, feedback: bool) -> tuple[Estimate, Errors]:
    search, data = (record.regression(output, most) for most in (_SEARCHED, _REFINED))
    chosen = (
        select(replace(search, feedback=feedback), record.restarts)
        if np.ptp(data.output)
        else Estimate(data, ModelStructure({}))
    )
    structure, colour = chosen.structure, chosen.data.colour
    data = replace(data, likely_delays=chosen.data.likely_delays)
    if colour is None or not structure.lags:
        return (plain := data.fit(structure, 1e-7)), errors(plain)
    whitened = replace(data, colour=colour).fit(structure, 1e-7)
    narrow = errors(whitened)
    # Only whitened errors are unbiased under feedback, and a plentiful log's are whitened mildly.
    if feedback or search.plentiful:
        return whitened, narrow
    # Whitened errors see through a disturbance. But where the colour comes from a lag's own misfit,
    # they favour fast detail over the gain. So they must be far more precise, and not contradicted.
    slowest = {j: max(2 * lag.slowest, data.quick(j)) for j, lag in structure.lags.items()}
    plain = replace(data, slowest=slowest).fit(structure, 1e-7)
    widths, error = errors(plain), whitened.simulation_error
    sharper = max(widths.gains.values()) > _SHARPER * max(narrow.gains.values())
    lost = float(error @ error) - plain.loss
    if sharper and not beats_noise(error - plain.residual, lost, plain.noise, plain.size):
        return whitened, narrow
    return plain, widths
