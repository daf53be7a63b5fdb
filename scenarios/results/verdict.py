"""What became of a run, in one word: each input is judged on its own scale."""

from collections.abc import Mapping
from math import inf, log
from typing import Literal, NamedTuple

import numpy as np

from ...controller.arrays import TINY, Array, Mask, clip, unit
from ..design.analysis.optimum import NOT_UNIQUE
from ..design.loop import Loop
from ..design.noise import noise_levels
from ..design.outages import lasting_outages
from ..design.performance import PROBING_LOSS
from ..design.task.steady_state import SteadyState
from ..spec.faults import Timed
from .violations import Violation, Violations

Verdict = Literal[
    "settled",
    "overshot",
    "converging",
    "oscillating",
    "stuck",
    "cut-off",
    "off-limits",
    "diverged",
    "fault",
    "unknown",
]

_WITHIN = 0.01
# The loss within which a loop whose optimum is flat has settled.
_FLAT_LOSS = 0.001
# A run that needs so many times its duration is as good as stuck.
_HOPELESS = 20


class Finding(NamedTuple):
    """A verdict, and what advice needs to know.

    Attributes:
        culprit: the name of the input or output that decided it.
        remaining: about how many more seconds the error needs at its present rate.
        left_start: whether that input has moved at all.
        error: how far the culprit lies out, at most, in the tail.
        band, noise: how far it may, and how much further the disturbances could push it.
        hunts: whether that input keeps turning back, even if by less than its band.
        last: the inputs at the end.
        overshoot: a limit that was passed grossly on the way.
    """

    verdict: Verdict
    culprit: str = ""
    remaining: float = inf
    left_start: bool = True
    error: float = 0.0
    band: float = 0.0
    noise: float = 0.0
    hunts: bool = False
    last: Array = np.zeros(0)
    overshoot: Violation | None = None


def judge(loop: Loop, status: str, arrays: Mapping[str, Array], loss: float) -> Finding:
    if status == "diverged":
        return Finding("diverged")
    if status != "completed" or len(arrays["t"]) < 2:
        return Finding("unknown")
    run = _Run(loop, arrays)
    finding = run.runaway() or run.off_limits() or run.by_loss(loss) or run.unsettled()
    finding = finding or Finding("settled")
    return finding._replace(last=arrays["u"][-1], overshoot=run.violations.on_the_way())


def _tail(t: Array, upsets: list[float]) -> Mask:
    """The last tenth. After a late upset, the second half of what is left, if that is enough."""
    tenth = t >= 0.9 * t[-1]
    settling = tenth & (t >= (max(upsets, default=0.0) + t[-1]) / 2)
    return np.asarray(settling if settling.sum() >= 4 else tenth)


def _fault_times(loop: Loop, arrays: Mapping[str, Array]) -> tuple[list[float], list[float]]:
    """When faults begin, and when they or outages end within the run. A supervisor's count too."""
    timed = [fault for fault in loop.faults if isinstance(fault, Timed)]
    starts = [fault.start for fault in timed]
    ends = [fault.end for fault in timed if fault.end and fault.end < loop.duration]
    ends += [outage.end for outage in lasting_outages(loop) if outage.end < loop.duration]
    if "at_fault" in arrays:
        t, change = arrays["t"], np.diff(arrays["at_fault"], prepend=0.0)
        starts += t[change > 0].tolist()
        # A lossy link recovers all the time, which must leave enough of the run to judge.
        ends += t[(change < 0) & (t <= 0.9 * t[-1])].tolist()
    return starts, ends


class _Run:
    """A finished run. Its trend is taken since the last upset."""

    def __init__(self, loop: Loop, arrays: Mapping[str, Array]) -> None:
        self._loop, self._task = loop, loop.task
        self._t, self._u = arrays["t"], arrays["u"]
        self._tail = _tail(self._t, loop.task.upsets(loop.duration))
        self._known = bool(np.isfinite(arrays["optimum"][self._tail]).all())
        goal = arrays["optimum"] if self._known else self._u[self._tail].mean(axis=0) + 0 * self._u
        self._error = np.nan_to_num(self._u - goal)
        self._travel = np.abs(np.nan_to_num(self._u[0] - goal)).max(axis=0)
        self._noise = noise_levels(loop)
        self.violations = Violations(loop, arrays, self._travel, self._noise)
        starts, ends = _fault_times(loop, arrays)
        self._before_faults = self._t <= min(starts, default=inf)
        self._band = _WITHIN * self._scales() + self._noise.hidden + self._rounding()
        since = self._t >= max([*loop.task.upsets(loop.duration), *ends], default=0.0)
        rows = np.flatnonzero(since) if since.sum() >= 8 else np.arange(len(self._t))
        self._quarters = [part for part in np.array_split(rows, 4) if len(part)]

    def runaway(self) -> Finding | None:
        """Far further out than it began, and still on its way."""
        if not self._known:
            return None
        before, late = (np.abs(self._error[part]).max(axis=0) for part in self._quarters[-2:])
        spans, expected = self._task.spans(), self._travel + self._noise.inputs + self._noise.hidden
        far = late / spans > 10 * np.max(expected / spans) + 1e-6
        if not np.any(leaving := far & (late > 1.5 * before)):
            return None
        i = int(np.argmax(leaving * late / spans))
        return self._measured(Finding("diverged", self._task.plant.inputs[i].name), i)

    def off_limits(self) -> Finding | None:
        if (found := self.violations.at_the_end(self._tail)) is None:
            return None
        name = self._task.plant.outputs[found.output].name
        return Finding("off-limits", name, error=found.size, band=found.allowed)

    def by_loss(self, loss: float) -> Finding | None:
        """Where the inputs' error says little: they probe, lead a ramp, or many are as good."""
        traits = self._loop.traits
        if traits.overdrive and self._task.ramps and abs(loss) <= PROBING_LOSS:
            return Finding("settled")
        if traits.persistent and traits.dither is not None:
            if abs(loss) <= PROBING_LOSS:
                return Finding("settled")
            # From a start within reach of its probing, there is too little to gain to judge by.
            if self._known and loss > 0 and np.any(self._travel > 3 * traits.dither):
                self._band = self._band - self._noise.hidden
                self._noise = self._noise._replace(inputs=0 * self._noise.inputs)
            return None
        return Finding("settled") if abs(loss) <= _FLAT_LOSS and self._is_flat() else None

    def _is_flat(self) -> bool:
        """Whether some move along all active limits has no curvature."""
        from scipy.linalg import null_space

        goal, trouble, _ = self._loop.optimum.at(self._t[-1])
        if goal is None:
            return trouble == NOT_UNIQUE
        steady, spans = SteadyState.at(self._task, self._t[-1]), self._task.spans()
        if not self._task.linear or not np.isfinite(self._task.u_max - self._task.u_min).all():
            return False
        point = steady.point(goal)
        held = point.sensitivity[steady.prices(point) != 0] * spans
        active = np.vstack([unit(held), np.diag(~steady.bounds.inside(goal))])
        free = spans[:, None] * null_space(active)
        curvatures = np.linalg.eigvalsh(free.T @ steady.hessian(point) @ free)
        return bool(len(curvatures) and curvatures[0] <= 1e-6 * curvatures[-1])

    def unsettled(self) -> Finding | None:
        error, names = self._error[self._tail], [v.name for v in self._task.plant.inputs]
        # Noise may excuse scatter, but an offset only as far as the scatter could hide it.
        scatter = np.minimum(3 * self._scatter(), self._noise.inputs)
        excess = np.maximum(
            np.abs(error.mean(axis=0)) / (self._band + scatter + TINY),
            np.abs(error).max(axis=0) / (self._band + self._noise.inputs + TINY),
        )
        for i in np.argsort(-excess):
            if excess[i] > 1 and self._rings(int(i), self._band[i]):
                return self._measured(Finding("oscillating", names[i]), int(i))
        if not self._known:
            return Finding("unknown")
        if not excess.max() > 1:
            return None
        culprit = int(excess.argmax())
        return self._measured(self._trend(excess > 1, culprit, float(excess.max())), culprit)

    def _measured(self, finding: Finding, i: int) -> Finding:
        return finding._replace(
            error=np.abs(self._error[self._tail, i]).max(),
            band=self._band[i],
            noise=self._noise.inputs[i],
            hunts=self._rings(i, self._rounding()[i] + self._noise.hidden[i]),
        )

    def _scales(self) -> Array:
        """Each input's own travel, or its excursion if it starts about where it should end."""
        early, ever = (
            np.maximum(self._travel, np.abs(error).max(axis=0) / 10)
            for error in (self._error[self._before_faults], self._error)
        )
        # Wind-up under a fault must not widen the band, unless nothing else gives it a scale.
        own = np.where(early > self._rounding(), early, ever)
        ranges = self._task.u_max - self._task.u_min
        ranges = np.where(np.isfinite(ranges), ranges, 0.0)
        # One with little way to go is not held to a far finer standard than the rest.
        usual = ranges * np.max(own / np.where(ranges > 0, ranges, np.inf)) / 10
        return clip(usual, own, 10 * own)

    def _rounding(self) -> Array:
        """How closely the optimum itself is known."""
        task, size = self._task, np.abs(self._u[-1])
        ranges, spans = task.u_max - task.u_min, task.spans()
        # An input that is tiny, or far from zero, has no scale but the way that it had to go.
        way = spans * np.max(self._travel / spans)
        digits = (1e-12 if task.linear else 1e-7) * size + 1e-6 * way
        usual = np.minimum(ranges, size + 1e-3)
        return clip(digits, 1e-9 * usual * np.isfinite(ranges), 1e-6 * usual)

    def _rings(self, i: int, band: float) -> bool:
        """Whether it swings to and fro by more than noise explains, and hardly dies down."""
        earlier, later = (self._error[part, i] for part in self._quarters[-2:])
        swings = np.concatenate([earlier, later])
        swings -= swings.mean()
        sides = np.sign(swings[np.abs(swings) > band + self._noise.inputs[i]])
        return bool(np.count_nonzero(np.diff(sides)) >= 2 and np.ptp(later) > 0.7 * np.ptp(earlier))

    def _scatter(self) -> Array:
        """Each error's standard deviation about its smooth course, over the last two quarters."""
        error = self._error[np.concatenate(self._quarters[-2:])]
        course = np.vander(np.linspace(-1, 1, len(error)), 3)
        return np.asarray((error - course @ np.linalg.lstsq(course, error)[0]).std(axis=0))

    def _trend(self, unsettled: Mask, culprit: int, excess: float) -> Finding:
        """Of the unsettled inputs together, since one may stray while the rest catch up."""
        name, parts = self._task.plant.inputs[culprit].name, self._quarters[-2:]
        peaks = np.abs(self._error[:, unsettled]).max(axis=0)
        earlier, later = (
            float(np.sqrt(np.mean((self._error[part][:, unsettled] / peaks) ** 2)))
            for part in parts
        )
        gap, remaining = float(self._t[parts[1]].mean() - self._t[parts[0]].mean()), inf
        if later < earlier:
            remaining = gap * log(excess) / log(earlier / max(later, TINY))
        if remaining < _HOPELESS * self._t[-1]:
            return Finding("converging", name, remaining)
        u, calm = self._u[:, culprit], self._band[culprit] + self._noise.inputs[culprit]
        if np.ptp(u[parts[1]]) > 2 * calm and not self._task.ramps:
            return Finding("unknown", name)
        return Finding("stuck", name, remaining, bool(np.ptp(u) > 1e-4 * self._travel[culprit]))
