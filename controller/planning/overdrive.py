"""The first move of a `MovePlan`, within the limits on the inputs, their rates and the outputs."""

from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from ..arrays import Array, anywhere, clip
from ..limits import InputLimits
from ..qp import Polytope, Program
from ..settings import InternalModel, Settings
from .horizon import Indices
from .plan import Blocks, MovePlan


class Course(NamedTuple):
    """One sample's problem. The outputs are counted from where they would rest under the target.

    Attributes:
        seconds: the time that the rate limit allows for the first move.
        distances: the free response under the `last` command, from where that would rest.
        moves: those that the last plan had still to make.
        room: if any output has limits: the lower and the upper ones, and how much further out
            each may go for now.
    """

    target: Array
    last: Array
    seconds: Array | float
    distances: Array
    moves: Array
    room: tuple[Array, Array, Array] | None


class Overdriver(NamedTuple):
    """Attributes:
    limited, slack: the outputs that have limits, and how far each may pass them.
    rows: from the blocks to those outputs at each time, in slacks, and then to the later moves.
    lowest, highest: those moves, by the rate limits.
    priority: of the rows.
    """

    plan: MovePlan
    scale: Array
    inputs: InputLimits
    limited: Indices
    slack: Array
    rows: Array
    lowest: Array
    highest: Array
    priority: Array

    @classmethod
    def of(cls, settings: Settings, scale: Array, limited: Indices) -> Self:
        model, inputs = settings.model, InputLimits.or_infinite(settings)
        assert model and model.governor
        plan = _planned(_Design(model, scale, settings.period))
        slack, lengths = model.governor.slack[limited], np.diff(plan.blocks.starts)[:-1]
        outputs = (plan.blocks.rows[:, limited] / slack[:, None]).reshape(-1, len(plan.hessian))
        # The last move, to the target, is too far ahead for its rate to matter.
        moves = np.kron(np.diff(np.eye(len(lengths) + 1), axis=0), np.eye(len(scale)))
        fall, rise = np.kron(lengths, inputs.rates() * settings.period / scale)
        finite = np.isfinite(fall) | np.isfinite(rise)
        moves, fall, rise = moves[finite], fall[finite], rise[finite]
        ranks = np.zeros(len(limited)) if settings.priority is None else settings.priority[limited]
        priority = np.append(np.resize(ranks, len(outputs)), np.full(len(moves), np.inf))
        rows = np.vstack([outputs, moves])
        return cls(plan, scale, inputs, limited, slack, rows, -fall, rise, priority)

    def planned(self, course: Course) -> tuple[Array, Array]:
        """The command, and the later moves. Where no limit is met, this is one fixed matrix."""
        plan, target, n = self.plan, course.target, len(self.scale)
        behind = (course.last - target) / self.scale
        jumped = course.distances - np.matvec(plan.blocks.jump, behind[..., None, :])
        known = jumped.reshape(*behind.shape[:-1], -1)
        v = np.matvec(plan.gain, known)
        lower, upper = (self._bound(course, far) for far in (-np.inf, np.inf))
        low, high = self._row_limits(course, jumped, behind)
        effects = np.matvec(self.rows, v)
        broken = v < lower, v > upper, np.maximum(low - effects, effects - high) > 1e-6
        if anywhere(blocked := np.concatenate(broken, axis=-1).any(-1, keepdims=True)):
            within = Polytope(lower, upper, self.rows, low, high, priority=self.priority)
            found = Program(plan.hessian, np.matvec(plan.pull, known), within).minima()
            v = np.where(blocked, found.x, v)
        command = self.inputs.enforce(target + self.scale * v[..., :n], course.last, course.seconds)
        return command, np.concatenate([v[..., n:], 0 * behind], axis=-1) - v

    def _row_limits(self, course: Course, jumped: Array, behind: Array) -> tuple[Array, Array]:
        """An output may be as far outside as a jump and the last plan would both leave it.

        To ask for more would make the loop deadbeat on that limit, which no wrong model bears.
        """
        if course.room is None:
            return self.lowest, self.highest
        blocks, runs, own = self.plan.blocks, behind.shape[:-1], self.limited
        floor, ceiling, grace = (each.take(own, -1)[..., None, :] for each in course.room)
        jumped = jumped.take(own, -1)
        held = np.matvec(blocks.horizon.transient.gain[own] * self.scale, behind)[..., None, :]
        onward = np.matvec(blocks.onward[:, own], course.moves[..., None, :])
        onward = onward + held + course.distances.take(own, -1)
        least = np.minimum(floor - self.slack, np.maximum(jumped, onward)) + np.minimum(grace, 0.0)
        most = np.maximum(ceiling + self.slack, np.minimum(jumped, onward)) + np.maximum(grace, 0.0)
        low, high = (((edge - jumped) / self.slack).reshape(*runs, -1) for edge in (least, most))
        lowest, highest = (moves + 0 * behind[..., :1] for moves in (self.lowest, self.highest))
        return np.concatenate([low, lowest], axis=-1), np.concatenate([high, highest], axis=-1)

    def _bound(self, course: Course, far: float) -> Array:
        """How far each block may go one way. The rate limit holds the first."""
        inputs, later = self.inputs, len(self.plan.blocks.starts) - 2
        first = inputs.enforce(course.last + far, course.last, course.seconds)
        edges = first, clip(course.last + far, inputs.low, inputs.high)
        first, rest = ((edge - course.target) / self.scale for edge in edges)
        return np.concatenate([first, *[rest] * later], axis=-1)


class _Design:
    """Equal to another of the very same model. A loop in manual builds its layers at each step."""

    def __init__(self, model: InternalModel, scale: Array, period: float) -> None:
        self.parts, self._key = (model, scale, period), (id(model), scale.tobytes(), period)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Design) and self._key == other._key


@lru_cache(maxsize=16)
def _planned(design: _Design) -> MovePlan:
    return MovePlan.of(Blocks.of(*design.parts), *design.parts)
