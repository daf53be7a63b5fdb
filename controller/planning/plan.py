"""Several moves that end on a target, and bring the outputs there sooner than one would.

The inputs are held in blocks that begin 0, 1, 2, 3, 4, 6, 8, 12, … samples from now, and then are
on the target. With v their distance from it, and e that of the outputs from their steady state:

    min Σₖ ‖W·e(k)‖² + v(k)ᵀR·v(k),    R = HᵀW·(λ/T)²·WH

On a lag T this gives the closed loop a time constant of about λ. R weighs an input by what it does
at rest, so a weak direction of the plant is sped up as much as a strong one.
"""

from typing import NamedTuple, Self

import numpy as np

from ..arrays import Array
from ..settings import InternalModel
from ..transient import Transient
from .horizon import Horizon, Indices, looks

# λ as a share of the filter's time constant. The plan feeds forward, so its pace costs no margin.
_PACE = 1 / 8
# Of an input's own weight: the least along a direction that does next to nothing at rest.
_LEAST = 0.03


class Blocks(NamedTuple):
    """What a model says of the blocks, in inputs that are divided by their scale.

    Attributes:
        starts: the sample at which each block begins, and that at which the last ends.
        rows: the outputs' response to each block, as (time, output, block × input).
        onward: the same to each later move of a plan that was made one sample ago.
        jump: their distances from rest after a unit step now, as (time, output, input).
        remains: the share of a load's way that is still to come, as (time, output).
    """

    horizon: Horizon
    ahead: Indices
    starts: Indices
    rows: Array
    onward: Array
    jump: Array
    remains: Array

    @classmethod
    def of(cls, model: InternalModel, scale: Array, period: float) -> Self:
        assert model.governor and model.overdrive
        transient, settling = Transient.of(model.response), model.governor.horizon
        octaves = 2 ** np.arange(max(settling // 3, 2).bit_length())
        starts = np.union1d([0, *octaves], 3 * octaves[:-2])
        ahead, outputs = looks(settling + int(starts[-1])), np.arange(len(transient.gain))
        rows = -np.diff(_steps(transient, ahead, starts) * scale, axis=2)
        onward = _steps(transient, ahead, starts[1:] - 1) * scale
        rows, onward = (each.reshape(len(ahead), len(outputs), -1) for each in (rows, onward))
        horizon = Horizon.of(transient, outputs, ahead)
        remains = np.exp(-ahead[:, None] * period / model.overdrive.lags)
        jump = horizon.distances_of(transient.B)[:-1] * scale
        return cls(horizon, ahead, starts, rows, onward, jump, remains)


class MovePlan(NamedTuple):
    """The cost ½vᵀ·hessian·v + vᵀ·pull·e, and its minimum v = gain·e without limits.

    e is the outputs' way if the inputs jumped to the target now.
    """

    blocks: Blocks
    hessian: Array
    pull: Array
    gain: Array

    @classmethod
    def of(cls, blocks: Blocks, model: InternalModel, scale: Array, period: float) -> Self:
        assert model.overdrive
        weights, lags = model.overdrive.weights, model.overdrive.lags
        pace = np.maximum(_PACE * model.filters, period)
        effects = (weights * np.minimum(pace / lags, 1.0))[:, None] * model.response.gain * scale
        R = effects.T @ effects
        R += np.diag(_LEAST * np.diagonal(R) + 1e-6 * (R.trace() or 1.0))
        widths = np.diff(blocks.ahead, prepend=0)
        rows = blocks.rows.reshape(-1, blocks.rows.shape[-1])
        pull = rows.T * np.outer(widths, weights**2).ravel()
        hessian = pull @ rows + np.kron(np.diag(np.diff(blocks.starts)), R)
        return cls(blocks, hessian, pull, -np.linalg.solve(hessian, pull))


def _steps(model: Transient, ahead: Indices, starts: Indices) -> Array:
    """The response to unit steps at these samples, as (time, output, step, input)."""
    since, where = np.unique(np.maximum(ahead[:, None] - starts, 0), return_inverse=True)
    return np.moveaxis(Horizon.of(model, np.arange(len(model.gain)), since).steps()[where], 1, 2)
