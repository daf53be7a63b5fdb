"""The errors of all couplings, as the two shares of a model's `uncertainty`."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtr, stdtrit

from ..differences import Array
from ..plant import GAIN_UNCERTAINTY, TIME_UNCERTAINTY
from .estimation.evidence import WEAK
from .experiment import Experiment
from .output_model import OutputModel

# A standard error is itself uncertain, since slow noise shows only a few times in a log.
_FREEDOM, _RISK = 12, 0.05
REACH = float(stdtrit(_FREEDOM, 1 - _RISK / 2))
"""The half-width of a 95% interval, in standard errors."""

# A log shows one day and one range, so however clean it is, it supports no less than this.
_LEAST_GAIN, _LEAST_TIME, _MOST = 0.05, 0.1, 0.9
# A coupling of less strength than this is lost in the least uncertainty of a strong one.
_NEGLIGIBLE = _LEAST_GAIN


def uncertainty(record: Experiment, outputs: Sequence[OutputModel], void: bool) -> dict[str, float]:
    """A weak coupling is always poorly known, and matters little.

    So it counts in full only up to the default uncertainty, and beyond that by its strength. A
    `void` fit says nothing of the plant.
    """
    couplings = [each for output in outputs for each in output.couplings if each.effect]
    # Standard errors hold near one best fit. These logs have none, or several.
    if (
        void
        or not couplings
        or any(c.too_slow for c in couplings)
        or any(map(record.partners, record.moved))
    ):
        return {"gain": _MOST, "time": _MOST}
    strengths = _strengths(record, outputs)[0]
    weights, felt = np.where(strengths * WEAK >= 1, 1.0, strengths), strengths > _NEGLIGIBLE
    gains, times = _relative(outputs) * felt, _table(outputs, "time_error") * felt
    bends = np.array([[output.curvature] for output in outputs])
    return {
        "gain": max(
            _covering(gain_errors(record, outputs), bends),
            min(_covering(gains, bends), GAIN_UNCERTAINTY),
            _LEAST_GAIN,
        ),
        "time": max(
            _covering(times * weights), min(_covering(times), TIME_UNCERTAINTY), _LEAST_TIME
        ),
    }


def gain_errors(record: Experiment, outputs: Sequence[OutputModel]) -> Array:
    """Standard errors as shares of the gain, or for a weak or dropped one, of a strong gain."""
    strengths, scales = _strengths(record, outputs)
    errors = np.where(scales > 0, _table(outputs, "gain_error"), 0.0) / (
        scales + np.finfo(float).tiny
    )
    return np.where(strengths * WEAK >= 1, _relative(outputs), errors)


def _strengths(record: Experiment, outputs: Sequence[OutputModel]) -> tuple[Array, Array]:
    """Each gain over the strongest that it could be, and that one: both free of units.

    The strongest coupling of each output has a strength of 1, and so has that of each input.
    """
    gains = np.abs(_table(outputs, "gain"))
    rows = (gains * record.spans).max(axis=1, keepdims=True)
    scales = rows * (gains / (rows + np.finfo(float).tiny)).max(axis=0)
    return gains / (scales + np.finfo(float).tiny), scales


def _relative(outputs: Sequence[OutputModel]) -> Array:
    gains = np.abs(_table(outputs, "gain"))
    return np.where(gains > 0, _table(outputs, "gain_error"), 0.0) / (gains + np.finfo(float).tiny)


def _table(outputs: Sequence[OutputModel], field: str) -> Array:
    return np.array([[getattr(each, field) for each in output.couplings] for output in outputs])


def _covering(errors: Array, bias: Array | float = 0.0) -> float:
    """The least whole percentage that covers all these errors at once, by Boole's inequality."""
    for percent in range(1, round(100 * _MOST)):
        if 2 * stdtr(_FREEDOM, (bias - percent / 100) / (errors + 1e-12)).sum() <= _RISK:
            return percent / 100
    return _MOST
