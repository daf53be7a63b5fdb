"""What every plant offers to the loop that runs it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .differences import ANYWHERE, Box, jacobian
from .differences import Array as Array
from .progress import stage
from .step_response import Analytic, Path, StepResponse, Tabulated

TEST_STEP = 1e-3
MAX_SETTLING_STEPS = 2**17

GAIN_UNCERTAINTY, TIME_UNCERTAINTY = 0.2, 0.3
"""The shares by which a plant is taken to differ from its model, unless more is known."""


class PlantError(RuntimeError):
    """The plant could not be simulated. The message names the cause."""


class NoSteadyStateError(PlantError, ValueError):
    """The plant never comes to rest, so it is no plant to optimize."""

    def __init__(self, symptom: str) -> None:
        super().__init__(
            f"{symptom}, so it has no steady state to optimize. Close a stabilising inner loop "
            "around it first (control.feedback, for example), and make that loop's set-point "
            "the input"
        )


class Variable(NamedTuple):
    """An input, output or load of a plant.

    `low` and `high` are limits that belong to the plant itself, such as a pump's range or a
    line's rating. `nominal` is the value that an input or load has unless a scenario sets it.
    """

    name: str
    unit: str = ""
    nominal: float = 0.0
    low: float = -np.inf
    high: float = np.inf


def numbered(prefix: str, count: int) -> tuple[Variable, ...]:
    return tuple(Variable(f"{prefix}{i + 1}") for i in range(count))


class Plant(ABC):
    """A physical system with state x, inputs u, outputs y, and loads that nobody controls.

    Attributes:
        batched: every method but `lag` accepts leading axes on its arrays, and gives each row
            the same bits as it would get alone.
        stackable: it is not `batched`, since every row has its cost. Yet the methods that a run
            calls accept one leading axis in the same way, which saves the cost of each call.
        linear: the plant is linear, so its sensitivity is the same everywhere.
        load_is_input: it is linear, and its loads simply add to its inputs.
        modelled: the sensitivity comes from equations, and is cheap enough to follow in a run.
        box: the inputs' limits, which a step test or a finite difference must not pass.
        blur: the least change of each input that rounding or noise in the plant does not hide.
        remarks: what its user should know of how it was read or is solved.
    """

    inputs: tuple[Variable, ...]
    outputs: tuple[Variable, ...]
    loads: tuple[Variable, ...] = ()
    batched: bool = False
    stackable: bool = False
    linear: bool = False
    load_is_input: bool = False
    modelled: bool = True
    box: Box = ANYWHERE
    remarks: tuple[str, ...] = ()
    blur: Array | float = 0.0

    @abstractmethod
    def start(self, u: Array, load: Array) -> Array:
        """Begin a run, and return its first state: at rest under u, unless one was given."""

    @abstractmethod
    def step(self, x: Array, u: Array, load: Array, dt: float) -> Array:
        """The state after holding u and the load for dt seconds."""

    @abstractmethod
    def output(self, x: Array, u: Array, load: Array) -> Array:
        """The outputs, without measurement noise."""

    @abstractmethod
    def steady_output(self, u: Array, load: Array) -> Array:
        """The outputs at which the plant comes to rest. Never disturbs a run in progress."""

    @abstractmethod
    def lag(self, u: Array, load: Array, weight: Array, scale: Array) -> float:
        """How far the outputs trail their steady state, for each unit of input speed.

        This is the peak over frequency of ‖weight · (G(s) − G(0))/s · diag(scale)‖, or a bound on
        it, with G the transfer function about u. For G = 1/(Ts + 1) and unit weights it is T.
        """

    def derivative(self, x: Array, u: Array, load: Array) -> Array:
        """dx/dt, for plants that have a continuous-time model."""
        raise NotImplementedError

    def sensitivity(self, u: Array, load: Array) -> Array:
        """H, the Jacobian of the steady outputs with respect to u."""
        return jacobian(lambda v: self.steady_output(v, load), u, box=self.box)

    def step_response(self, u: Array, load: Array, period: float) -> StepResponse:
        """The plant's dynamics about u. By default from step tests, so never during a run."""
        stencil = zip(*self.box.stencil(u, TEST_STEP), strict=True)
        tests = [self._step_test((a, load), (b, load), period) / gap for a, b, gap in stencil]
        return Tabulated(tests, period)

    def load_response(self, u: Array, load: Array, period: float, loads: list[int]) -> StepResponse:
        """The same for some of its loads."""
        stencil = zip(*(part[loads] for part in ANYWHERE.stencil(load, TEST_STEP)), strict=True)
        return Tabulated(
            [self._step_test((u, a), (u, b), period) / gap for a, b, gap in stencil], period
        )

    @stage("step-testing the plant")
    def _step_test(
        self, before: tuple[Array, Array], after: tuple[Array, Array], period: float
    ) -> Array:
        """The outputs' change at each sample, until it has stopped. Each pair is (u, load)."""
        # Knowing how far it should go keeps a dead time from passing for rest.
        way = self.steady_output(*after) - self.steady_output(*before)
        x = self.start(*before)
        for (u, load), expected in ((before, 0 * way), (after, way)):
            outputs = [self.output(x, *before)]
            while not _has_settled(np.array(outputs), expected):
                if len(outputs) > MAX_SETTLING_STEPS:
                    raise NoSteadyStateError(
                        f"after a step to the input {u} its outputs still move"
                    )
                for _ in range(len(outputs)):
                    x = self.step(x, u, load, period)
                    outputs.append(self.output(x, u, load))
        return np.asarray(np.array(outputs[1:]) - outputs[0])

    def swing(self, u: Array, load: Array, ranges: Array) -> Array:
        """About how far the inputs' ranges move each output, judged from a fiftieth of them."""
        steps = self.box._replace(shortest=ranges, longest=ranges)
        y = self.steady_output(u, load)
        ends = [[self.steady_output(v, load) for v in side] for side in steps.stencil(u, 0.02)[:2]]
        return np.asarray(50 * (ranges > 0) @ np.abs(np.subtract(ends, y)).max(axis=0))

    def reach(self) -> Box:
        """The range of the steady outputs at the nominal load, where it is known."""
        low, high = np.atleast_1d(self.box.low, self.box.high)
        if not (self.linear and np.isfinite(high - low).all()):
            return ANYWHERE
        middle, load = (low + high) / 2, np.array([v.nominal for v in self.loads])
        y = self.steady_output(middle, load)
        swing = np.abs(self.sensitivity(middle, load)) @ (high - middle)
        return Box(y - swing, y + swing)


class Memoryless(Plant):
    """A plant that settles well within a sample, so that it has no state."""

    def start(self, u: Array, load: Array) -> Array:
        return np.zeros((*u.shape[:-1], 0))

    def step(self, x: Array, u: Array, load: Array, dt: float) -> Array:
        return x

    def output(self, x: Array, u: Array, load: Array) -> Array:
        return self.steady_output(u, load)

    def lag(self, u: Array, load: Array, weight: Array, scale: Array) -> float:
        return 0.0

    def step_response(self, u: Array, load: Array, period: float) -> StepResponse:
        return Analytic([Path.static(self.sensitivity(u, load))], period)

    def derivative(self, x: Array, u: Array, load: Array) -> Array:
        return x


def _has_settled(outputs: Array, way: Array) -> bool:
    if len(outputs) < 32:
        return False
    rounding, late = 1e-9 * np.abs(outputs).max(axis=0), outputs[len(outputs) * 3 // 4 :]
    still = np.ptp(late, axis=0) <= 1e-5 * np.ptp(outputs, axis=0) + rounding
    return bool(np.all(still & (abs(late[-1] - outputs[0]) + rounding >= abs(way) / 10)))
