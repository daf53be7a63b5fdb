"""One output's row of the [model] table, rounded as it is printed. Every figure comes from this."""

from math import floor, log10
from typing import NamedTuple

import numpy as np

from ..differences import Array
from .estimation.regression import Estimate
from .experiment import Experiment

_DIGITS = 4


class TransferPath(NamedTuple):
    """exp(−delay·s)·num(s)/den(s) from one input, in the log's units and in seconds."""

    num: list[float]
    den: list[float]
    delay: float = 0.0

    @property
    def gain(self) -> float:
        return self.num[-1]

    @property
    def feedthrough(self) -> float:
        return self.num[0] / self.den[0] if len(self.num) == len(self.den) else 0.0

    @property
    def slowest(self) -> float:
        """The longest time constant, or that of a ringing's envelope."""
        return float(max(-1 / np.roots(self.den).real, default=0.0))

    def response(self, record: Experiment, source: int) -> Array:
        """At the record's rows, from rest."""
        num, den = (
            (p / record.step ** np.arange(len(p))[::-1]).tolist() for p in (self.num, self.den)
        )
        return record.held[source].through(num, den, record.clock - self.delay / record.step)


class Row(NamedTuple):
    paths: list[TransferPath]
    offset: float

    def response(self, record: Experiment) -> Array:
        return np.asarray(
            sum(p.response(record, j) for j, p in enumerate(self.paths)) + self.offset
        )


def printed(record: Experiment, output: int, estimate: Estimate) -> Row:
    """Where the output drifts, the offset is the one at the estimate's last row."""
    mean, spread = record.level(output)
    paths, offset = (
        [TransferPath([0.0], [1.0])] * record.count,
        mean + spread * estimate.coefficients[0],
    )
    for j, lag in estimate.structure.lags.items():
        num, den = lag.polynomials(estimate.coefficients[estimate.terms(j)])
        num = num * spread / record.spans[j]
        # The roots of a longer polynomial are more sensitive to its coefficients.
        digits = _DIGITS + 2 * bool(lag.branch)
        num_s, den_s = (
            [rounded(c * record.step**k, digits) for k, c in enumerate(p[::-1])][::-1]
            for p in (num, den)
        )
        paths[j] = TransferPath(num_s, den_s, rounded((lag.delay or 0.0) * record.step))
        # The offset makes up for the rounding of the gain, at the inputs of the test.
        usual = record.inputs[:, j].mean()
        offset += num[-1] * (usual - record.held[j].levels[0]) - paths[j].gain * usual
    return Row(paths, round(float(offset), _DIGITS - 1 - floor(log10(spread))) + 0.0)


def rounded(value: float, digits: int = _DIGITS) -> float:
    return float(f"{value:.{digits}g}")
