"""Whether an input answers an output, as it does under a controller in automatic.

The output then follows the input by the plant's law, and the input follows the output by the
controller's. A fit finds whichever law is the less noisy.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..differences import Array
from .estimation.held import Held
from .estimation.regression import MANY_STEPS
from .experiment import Experiment
from .output_model import OutputModel

_LAGS, _MOST_MOVES = 5, 20_000
# The outputs must explain this share of what an input's own past leaves of its moves.
_EXPLAINED = 0.5
# An input that its own past explains but for this share follows a plan.
_FORESEEN = 1e-3
# A plant leaves more than this share unexplained, since its sensor has noise.
_EXACT = 1e-6
# A controller's inverse has, at rest, less than this share of the gain that it has at once.
_WASHED_OUT = 0.4
# Of an output's variance, the inputs account for nearly all while its set-point moves, and for
# little or none while it stays.
_DRIVEN = 0.6


class ClosedLoop(NamedTuple):
    """
    Attributes:
        sign: of the input's move when the output rises.
        excited: the set-point moved enough for the log to give a model.
    """

    source: int
    output: int
    sign: float
    excited: bool = False


def under_feedback(
    record: Experiment,
    outputs: list[OutputModel],
    count: int,
    refit: Callable[[], list[OutputModel]],
) -> tuple[list[OutputModel], list[ClosedLoop]]:
    """The loops that hold one of the first `count` inputs, and the outputs' models given those.

    The `outputs` were fitted as if every loop were open, and `refit` fits them for closed loops.
    """
    found = (_closed_loop(record, outputs, j) for j in record.moved if j < count)
    if not (loops := [loop for loop in found if loop]):
        return outputs, []
    closed = refit()
    loops = [loop._replace(excited=_excited(record, closed, loop)) for loop in loops]
    return closed if all(loop.excited for loop in loops) else outputs, loops


def _excited(record: Experiment, outputs: Sequence[OutputModel], loop: ClosedLoop) -> bool:
    """Whether the input takes the output somewhere, and does not just hold it against a load."""
    model, rows = outputs[loop.output], record.readings(loop.output)
    each = model.couplings[loop.source]
    driven = (model.fitted - model.free)[rows]
    (spread, shared), _ = np.cov(record.outputs[rows, loop.output], driven)
    return bool(-loop.sign * each.gain > 2 * each.gain_error and shared > _DRIVEN * spread)


def _closed_loop(
    record: Experiment, outputs: Sequence[OutputModel], source: int
) -> ClosedLoop | None:
    """A test for Granger causality, at the rows where the input moves."""
    rows = 1 + np.flatnonzero(np.diff(record.inputs[:, source]))[:_MOST_MOVES]
    signals = [record.inputs[rows, source]]
    # A controller turns with the noise. A ramp does not, though any smooth output predicts it.
    turns = np.count_nonzero(np.diff(np.sign(np.diff(signals[0]))))
    if 2 * turns < MANY_STEPS or len(rows) < MANY_STEPS:
        return None
    signals += [Held.of(record.clock, y).at(record.clock[rows]) for y in record.outputs.T]
    # As rows × signals × lags, from the present back.
    moves = sliding_window_view(np.diff(signals).T, _LAGS + 1, axis=0)[..., ::-1]
    # The largest moves are a set-point's, and no answer to anything.
    sizes = np.abs(moves[:, 0])
    moves = moves[sizes.max(axis=1) <= 4 * np.quantile(sizes[:, 0], 0.8)]
    if len(moves) <= 2 * moves[0].size:
        return None
    move, own, now = moves[:, 0, 0], moves[:, 0, 1:], moves[:, 1:, 0]
    past = moves[:, :, 1:].reshape(len(moves), -1)
    unforeseen, innovation = _left(move, own), _left(move, past)
    news = _left(now, past)
    unexplained = _left(innovation, news)
    total, late, left = (np.mean(each**2) for each in (unforeseen, innovation, unexplained))
    if total <= _FORESEEN * move.var() or left > (1 - _EXPLAINED) * total:
        return None
    if late < (1 - _EXPLAINED) * total:
        # The input answers a row late, which no plant could mimic.
        earlier = _left(moves[:, 1:, 1], np.hstack([own, moves[:, 1:, 2:].reshape(len(moves), -1)]))
        output, slope = _closest(unforeseen, earlier)
        return ClosedLoop(source, output, np.sign(slope))
    # In the same row, it could be feedthrough. But negative feedback opposes the plant's gain.
    output, slope = _closest(innovation, news)
    each = outputs[output].couplings[source]
    proportional = left < _EXACT * total and len(each.path.den) == 1
    if proportional or each.gain * slope < _WASHED_OUT or _held_still(record, outputs, output):
        return ClosedLoop(source, output, np.sign(slope))
    return None


def _held_still(record: Experiment, outputs: Sequence[OutputModel], output: int) -> bool:
    """Whether an output moves far less in the long run than its inputs or white noise would."""
    parts = np.array_split(rows := record.readings(output), MANY_STEPS)
    both = np.column_stack([record.outputs[:, output], outputs[output].fitted])
    logged, fitted = np.var([both[part].mean(axis=0) for part in parts if len(part)], axis=0)
    return bool(logged < max(fitted, both[rows, 0].var() / len(parts[0])) / 2)


def _left(values: Array, columns: Array) -> Array:
    """What a constant and these columns do not explain."""
    columns = np.column_stack([np.ones(len(columns)), columns / (columns.std(axis=0) + 1e-300)])
    return np.asarray(values - columns @ np.linalg.lstsq(columns, values, rcond=1e-9)[0])


def _closest(move: Array, outputs: Array) -> tuple[int, float]:
    """The output that a move follows most closely, and the ratio of their sizes with its sign."""
    sizes = np.linalg.norm(outputs, axis=0) + 1e-300
    output = int(np.abs(move @ outputs / sizes).argmax())
    return output, float(move @ move / (move @ outputs[:, output] + 1e-300))
