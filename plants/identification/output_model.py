"""The fitted model of one output, in the log's own units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..differences import Array
from .experiment import Experiment
from .lags import Lag
from .precision import Errors, curvature, errors
from .regression import Estimate, LagRegression, ModelStructure
from .selection import beats_noise, select

# The most rows on which the structure is chosen, and on which its numbers are then refined.
_SEARCHED, _REFINED = 1500, 20_000
_SHARPER = 1.5


class Coupling(NamedTuple):
    """From one input. With no `lag` it was dropped, and its gain is 0.

    Both errors are standard errors.

    Attributes:
        time_error: as a share of the longest of its time constant, its dead time and a step.
        too_slow: its time constant may be longer than the log can show.
    """

    gain: float = 0.0
    gain_error: float = np.inf
    lag: Lag | None = None
    time_error: float = 0.0
    too_slow: bool = False


class OutputModel(NamedTuple):
    """y = offset + Σ gain·lag(u), at the end of the log.

    Attributes:
        fitted: at each row of the log, with any drift and any unsettled state.
        wander: the rms of the part of the error that is not white noise.
        drift: in the output's unit a second.
        unsettled: the times at which the plant was not where its logged inputs had put it.
        curvature: by what share the gains vary over the range that was tested.
    """

    couplings: list[Coupling]
    offset: float
    fitted: Array
    rms: float
    wander: float
    drift: float
    unsettled: list[float]
    curvature: float


def fit_output(record: Experiment, output: int) -> OutputModel:
    best, widths = _estimate(record, output)
    data, structure = best.data, best.structure

    mean, spread = record.level(output)
    everywhere = LagRegression(record.clock, record.outputs[:, output], record.moved, {})
    drift = best.coefficients[1] * spread if structure.drifts else 0.0
    # The fit counts a drift from its own last row.
    late = drift * (record.clock[-1] - data.times[-1])
    fitted = mean + late + spread * best.coefficients @ np.array(everywhere.columns(structure))
    error = (record.outputs[:, output] - fitted)[record.readings(output)]

    found = [Coupling()] * record.count
    for j in record.moved:
        unit = float(spread / record.spans[j])
        found[j] = Coupling(best.gain(j) * unit, widths.gains[j] * unit)
        if lag := structure.lags.get(j):
            delay = max(lag.delay or 0.0, 0.0)
            width = widths.times[j]
            if lag.time < 0.5:
                # It is over within a step of the log. Only a dead time before it can be judged.
                width = min(width, 0.5) * (delay > 1)
            found[j] = found[j]._replace(
                lag=Lag(lag.time * record.step, delay * record.step, lag.damping),
                time_error=width / max(lag.time, lag.natural_time, delay, 1.0),
                too_slow=lag.time + min(2 * width, lag.time) > data.longest(j),
            )
    first = np.dot([each.gain for each in found], record.inputs[0])
    return OutputModel(
        couplings=found,
        offset=float(mean + late + spread * best.coefficients[0] - first),
        fitted=fitted,
        rms=float(np.sqrt(np.mean(error**2))),
        wander=float(np.sqrt(max(np.mean(error**2) - np.mean(np.diff(error) ** 2) / 2, 0.0))),
        drift=float(drift / record.step),
        unsettled=[record.times[0] + start * record.step for start in sorted(structure.unsettled)],
        curvature=curvature(best),
    )


def _estimate(record: Experiment, output: int) -> tuple[Estimate, Errors]:
    search, data = (record.regression(output, most) for most in (_SEARCHED, _REFINED))
    chosen = (
        select(search, record.restarts)
        if np.ptp(data.output)
        else Estimate(data, ModelStructure({}))
    )
    data = replace(data, likely_delays=chosen.data.likely_delays)
    plain = data.fit(chosen.structure, 1e-7)
    widths = errors(plain)
    if chosen.data.colour is None or not plain.structure.lags:
        return plain, widths
    # Whitened errors see through a disturbance. But where the colour comes from a lag's own misfit,
    # they favour fast detail over the gain. So they must be far more precise, and not contradicted.
    whitened = replace(data, colour=chosen.data.colour).fit(chosen.structure, 1e-7)
    narrow, error = errors(whitened), whitened.simulation_error
    sharper = max(widths.gains.values()) > _SHARPER * max(narrow.gains.values())
    lost = float(error @ error) - plain.loss
    if sharper and not beats_noise(error - plain.residual, lost, plain.noise, plain.size):
        return whitened, narrow
    return plain, widths
