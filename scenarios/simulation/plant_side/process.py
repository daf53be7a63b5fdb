"""The plant's side of the loop: the plant itself, its sensors and its actuator."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ....controller.arrays import Array, Mask, anywhere, clip, dense
from ....controller.limits import InputLimits
from ....controller.objectives import Objective
from ....controller.sample import Sample
from ...design.loop import Loop, Supervision
from ...design.mismatch import Mismatched
from ...design.nodes import Inputs
from .adversary import Adversary
from .faults import Faults
from .metrics import Score
from .relay import Relay
from .sensitivity import Sensitivity

_BLOCK_VALUES = 2**23
_SLICE_VALUES = 2**17


class Branching(NamedTuple):
    """Which run each row of a new batch copies. A run that is `alone` has no batch axis yet."""

    parents: NDArray[np.intp]
    alone: bool

    def of(self, values: Array) -> Array:
        if self.alone:
            return values[None].take(self.parents, axis=0)
        # A plain vector in a batch is the same for every run.
        return values.take(self.parents, axis=0) if values.ndim > 1 else values


class Process:
    """Works like a PLC: once a period it measures, and then applies the newest command it has.

    Given several loops, it runs them as one batch. They must have one `batch_key`. A search
    that scores its own runs gives no `score`, and brings its own `adversary`. A driver that runs
    supervisors gives their `supervision`, and the process then leaves the limits to them.

    Attributes:
        move, gradient, slope: what an adversary may see. They are the command's last change, the
            last gradient that was measured, and the true one.
        bounds: those that change over time, as the next command must keep them. It is a new
            object only when they have changed.
    """

    def __init__(
        self,
        loops: Sequence[Loop],
        score: Score | None,
        adversary: Adversary | None = None,
        supervision: Supervision | None = None,
    ) -> None:
        self._loop = loop = loops[0]
        self._task, self._traits, self._score = loop.task, loop.traits, score
        self._supervised = supervision is not None
        self._read_back = supervision is not None and supervision.read_back
        changed = [each.task.plant for each in loops if isinstance(each.task.plant, Mismatched)]
        self._plant = Mismatched.together(changed) if changed else loop.task.plant
        batch = (len(loops),) if len(loops) > 1 else ()
        self._adversary = adversary or Adversary(loops, batch)
        self._disturbed = self._adversary.channels
        self._limits = InputLimits.of(loop.settings)
        self.bounds: dict[str, Array] = {}
        self._schedule: dict[str, Array] = {}
        self._sensitivity, self._relay = Sensitivity(loops), Relay.of(loops)
        self._moving = [name for name, series in self._task.terms.items() if series.varies]
        load, self._objective = self._task.at(0.0)

        # On an ideal link the node knows the command in force, which shortens every message.
        ideal = all(each.ideal_link(node) for each in loops for node in range(len(each.parts)))
        traits = self._traits
        self._reports_inputs = (
            traits.needs_inputs or traits.needs_outputs or loop.settings.secant or not ideal
        )

        self.step = 0
        self.command = np.array([each.settings.u0 for each in loops]).reshape(*batch, -1)
        self._applied = self._previous = self.command
        shown = self._supervised or traits.coast is not None
        self.faults = Faults(loops, self.command, shown) if loop.faults else None
        self.move = self.gradient = self.slope = np.zeros_like(self.command)
        self._x = self._plant.start(self.command, load)

        width = len(loops) * (3 * self._task.size + len(loop.task.plant.outputs))
        self._length = int(np.clip(_BLOCK_VALUES // width, 16, 512))
        self._commands = np.empty((self._length, *self.command.shape))
        self._outputs = np.empty((self._length, *batch, len(loop.task.plant.outputs)))
        self._filled = 0

    @property
    def position(self) -> Array:
        """Where the actuators are, but for disturbances."""
        return self.command if self.faults is None else self.faults.position

    def observe(self) -> Array:
        """Record the true outputs at this sample, and return them."""
        if self._filled == self._length:
            self.flush()
        if (i := self._filled) == 0:
            self._prepare()
        self._load = self._loads[i]
        if self._schedule:
            self._keep_to_schedule(i)
        if "plant" in self._disturbed:
            self._load = self._load + self._error("plant", i)
        y = self._plant.output(self._x, self._applied, self._load)
        if self._score:
            u = self.command if self.faults is None else self._scored(self._score)
            self._commands[i], self._outputs[i] = u, y
        self._filled = i + 1
        return y

    def measure(self, y: Array) -> Sample:
        """What the sensors make of the outputs just observed."""
        u = self.position if self._read_back else self.command
        sample = self._sample(u, y)
        if self._loop.measured:
            sample = replace(sample, loads=self._load.take(self._loop.measured, -1))
        if self._relay:
            sample = self._relay.added_to(sample, u, self.bounds)
        return (
            replace(sample, inputs=u if self._read_back else None) if self._supervised else sample
        )

    def accept(self, inputs: Inputs, command: Array, fresh: Mask | None = None) -> None:
        """Take a node's newest command for its inputs, in the runs where it is fresh."""
        wanted = command
        if not isinstance(inputs, slice):
            wanted = self.command.copy()
            wanted[..., inputs] = command
        if self._limits and self._limits.rate is not None and not self._supervised:
            # The node cannot know which of its commands were lost, so the rate is kept here too.
            wanted = self._limits.enforce(wanted, self._previous, self._loop.period)
        self.command = wanted if fresh is None else np.where(fresh, wanted, self.command)
        if self._relay:
            self._relay.note(inputs, True if fresh is None else fresh)

    def supervised(self, reports: Sequence[tuple[bool, bool]]) -> None:
        """Whether each node has answered, and is at fault. Its supervisor commands in any case."""
        if self._relay:
            for part, (answered, at_fault) in zip(self._loop.parts, reports, strict=True):
                # A node with a stuck input plans around that, and its team must follow its lead.
                self._relay.note(part.inputs, answered and not (at_fault and self._traits.joint))

    def advance(self) -> None:
        """Hold the command for one period."""
        if self._schedule and self._limits and not self._supervised:
            # A command that is late was made under the bounds of an earlier time.
            self.command = clip(self.command, self._limits.low, self._limits.high)
        if self._adversary.watches:
            move = self.command - self._previous
            # A held command leaves the last change as it was.
            self.move = np.where(np.vecdot(move, move)[..., None] > 0, move, self.move)
        self._applied = self._previous = self.command
        if self.faults is not None:
            self._applied = self.faults.follow(self.command, self.step)
        if "command" in self._disturbed:
            self._applied = self._applied + self._error("command", self._filled - 1)
            if self._limits:
                self._applied = clip(self._applied, self._limits.low, self._limits.high)
        self._x = self._plant.step(self._x, self._applied, self._load, self._loop.period)
        if self._relay:
            self._relay.advance()
        self.step += 1

    def flush(self) -> None:
        """Hand what has been recorded to the score."""
        # In slices, so that the score's own arrays stay in the processor's cache.
        size = max(1, _SLICE_VALUES // self.command.size)
        if self._score:
            for first in range(0, self._filled, size):
                rows = slice(first, min(first + size, self._filled))
                self._score.add(self._commands[rows], self._outputs[rows])
        self._filled = 0

    def branch(self, rows: Branching) -> None:
        """Go on with copies of some runs."""
        self.command, self._x = rows.of(self.command), rows.of(self._x)
        self._applied, self._previous = rows.of(self._applied), rows.of(self._previous)
        self.move, self.gradient, self.slope = map(rows.of, (self.move, self.gradient, self.slope))
        if self._relay:
            self._relay.branch(rows.of)
        if faults := self.faults:
            faults.reading, faults.position = rows.of(faults.reading), rows.of(faults.position)
            faults.last_good = rows.of(faults.last_good)

    def _sample(self, u: Array, y: Array) -> Sample:
        i, traits = self._filled - 1, self._traits
        objective = self._objective
        if self._moving:
            objective = replace(objective, **{name: self._refs[name][i] for name in self._moving})
        if self._adversary.orbits:
            self.slope = self._true_slope(objective, y)
        y = read = self._sensed(y, i)
        if self.faults and traits.coast is not None:
            y = self.faults.last_good
        if self._supervised and anywhere(np.isnan(y)):
            # A user's cost may raise on NaN, so the bad reading goes to the supervisor as it is.
            return Sample(0.0, outputs=read)
        sample = self._derived(objective, u, y if y is read else np.nan_to_num(y), i)
        if y is read:
            return sample
        return (
            replace(sample, outputs=read)
            if self._supervised
            else replace(sample, missing=1.0 * np.isnan(read))
        )

    def _derived(self, objective: Objective, u: Array, y: Array, i: int) -> Sample:
        """What the optimizer is told of the cost at these readings."""
        settings, traits = self._loop.settings, self._traits
        inside = self._adversary.inside
        errors = {channel: self._error(channel, i) for channel in inside} if inside else None
        inputs, outputs = u if self._reports_inputs else None, y if traits.needs_outputs else None
        if traits.feedback == "value":
            cost = objective.cost(u, y)[..., None]
            return Sample(0.0, None, inputs, outputs, cost=cost, errors=errors)

        H = pull = None
        if traits.feedback == "partials":
            gradient, pull = objective.partials(u, y)
        else:
            H = self._sensitivity.at(u, self._loads[i])
            gradient = objective.gradient(u, y, H)
        if self._adversary.watches:
            self.gradient = self._task.sign * gradient
        if "gradient" in self._disturbed:
            error = self._error("gradient", i)
            gradient = gradient - error if settings.maximize else gradient + error
        # The node needs H only for limits and tiers, and has its own fixed one.
        if H is settings.sensitivity or not settings.watches_outputs:
            H = None
        return Sample(0.0, gradient, inputs, outputs, pull, sensitivity=H, errors=errors)

    def _sensed(self, y: Array, i: int) -> Array:
        if "output" in self._disturbed:
            y = y + self._error("output", i)
        return y if self.faults is None else self.faults.read(y, self.step)

    def _true_slope(self, objective: Objective, y: Array) -> Array:
        """The gradient before any sensor errs. With an estimator the process has no H for that."""
        if self._traits.estimates:
            return self.gradient
        H = self._sensitivity.at(self.command, self._loads[self._filled - 1])
        return self._task.sign * objective.gradient(self.command, y, H)

    def _scored(self, score: Score) -> Array:
        """Where the actuators are, unless the command has diverged while they were stuck."""
        limit = score.limit.reshape(self.command.shape[:-1])
        bounded = np.vecdot(self.command, self.command) <= limit**2
        return np.where(bounded[..., None], self.position, self.command)

    def _prepare(self) -> None:
        count = min(self._length, self._loop.steps + 1 - self.step)
        t = self._loop.period * np.arange(self.step, self.step + count)
        self._adversary.prepare(t)
        self._loads = self._task.load.at(t)
        self._refs = {name: self._task.terms[name].at(t) for name in self._moving}
        self._schedule = self._task.held_bounds(t, self._loop.period)

    def _keep_to_schedule(self, i: int) -> None:
        due = {key: rows[i] for key, rows in self._schedule.items()}
        if not self.bounds or any(anywhere(due[key] != self.bounds[key]) for key in due):
            self.bounds, self._limits = due, InputLimits.of(replace(self._loop.settings, **due))

    def _error(self, channel: str, i: int) -> Array:
        return self._adversary.value(channel, i, self.move, self.gradient, self.slope)


def share_of(sample: Sample, inputs: Inputs, size: int) -> Sample:
    """What a node that has only some of the inputs is sent."""
    if isinstance(inputs, slice):
        return sample
    state = np.concatenate([inputs, size + inputs, [2 * size]])
    errors = {k: e if k == "clock" else e[..., state] for k, e in (sample.errors or {}).items()}
    return replace(
        sample,
        gradient=None if sample.gradient is None else sample.gradient[..., inputs],
        inputs=None if sample.inputs is None else sample.inputs[..., inputs],
        sensitivity=None if sample.sensitivity is None else dense(sample.sensitivity)[..., inputs],
        errors=errors or None,
    )


def share_of_bounds(bounds: dict[str, Array], inputs: Inputs) -> dict[str, Array]:
    return {key: values[inputs] if key[0] == "u" else values for key, values in bounds.items()}
