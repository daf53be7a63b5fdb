"""Plants that can only be stepped and read, such as a user's class or an FMU."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..differences import Box, jacobian
from ..plant import TEST_STEP, Array, Plant
from ..probes import calibrated, widened
from ..progress import note_trial, stage
from ..step_response import Analytic, Path, StepResponse, Tabulated
from .settling import until_rest

Simulator = Callable[[Array, Array, float], Array]
"""Holds (u, load) for dt seconds, and returns the outputs."""

_LONGEST_DEAD_TIME = 2048
# For so many samples a plant that answers at once must then hold still, to count as memoryless.
_WATCHED = 256
_REMEMBERED = 4096


class BlackBox(Plant):
    """A plant that keeps its own state. All else is learnt from step tests on spare copies.

    Its visible state is its last output. `study` must come before anything else.
    """

    modelled = False
    own_loads = False

    def __init__(self, period: float) -> None:
        self._period = period
        self._memoryless, self._least_wait = False, 32
        self._spares: list[Simulator] = []
        self._across: Box | None = None
        self._rests: dict[bytes, Array] = {}

    @abstractmethod
    def simulator(self) -> Simulator:
        """A fresh copy of the plant, independent of all others."""

    def study(self, u: Array, load: Array, spans: Array) -> None:
        """Find how long it must be given to answer, and how far its inputs must be stepped."""
        self._time(u, load)
        usual, steady = self.box, partial(self.steady_output, load=load)
        wide = widened(steady, u, usual, np.subtract(usual.high, usual.low))
        self.box, self.blur, self._across, unheard = calibrated(steady, u, wide, spans)
        if names := ", ".join(self.inputs[i].name for i in unheard):
            self.remarks += (f"no step of {names} from u0 moved any output",)
        if self._across or self.box is not usual:
            # A step too small to be seen has shown nothing of the plant's timing either.
            self._rests, self._spares = {}, []
            self._time(u, load)

    def start(self, u: Array, load: Array) -> Array:
        self._running = self.simulator()
        return np.asarray(self._settle(self._running, u, load)[-1].copy())

    def __getstate__(self) -> dict[str, object]:
        # A simulator cannot be sent to a worker, which makes its own anyway.
        return vars(self) | {"_running": None, "_spares": [], "_rests": {}}

    def step(self, x: Array, u: Array, load: Array, dt: float) -> Array:
        return self._running(u, load, dt)

    def output(self, x: Array, u: Array, load: Array) -> Array:
        return x

    def steady_output(self, u: Array, load: Array) -> Array:
        if (rest := self._rests.get(key := u.tobytes() + load.tobytes())) is None:
            if len(self._rests) >= _REMEMBERED:
                self._rests.clear()
            # Taken out while in use, since a campaign's threads may ask at the same time.
            try:
                copy = self._spares.pop()
            except IndexError:
                copy = self.simulator()
            rest = self._rests[key] = self._settle(copy, u, load)[-1].copy()
            if self._memoryless:
                self._spares.append(copy)
        return np.array(rest)

    def sensitivity(self, u: Array, load: Array) -> Array:
        return jacobian(lambda v: self.steady_output(v, load), u, TEST_STEP, self._box_at(u, load))

    @stage("step-testing the plant")
    def step_response(self, u: Array, load: Array, period: float) -> StepResponse:
        if self._memoryless:
            return Analytic([Path.static(self.sensitivity(u, load))], period)
        tests = []
        for before, after, gap in self._steps(u, load):
            rest, response = self._after_a_step(before, after, load)
            tests.append((response - rest) / gap)
        return Tabulated(tests, period)

    @stage("step-testing the plant")
    def lag(self, u: Array, load: Array, weight: Array, scale: Array) -> float:
        if self._memoryless:
            return 0.0
        # The area between a step response and its final value bounds the peak over frequency.
        areas = []
        for before, after, gap in self._steps(u, load):
            _, response = self._after_a_step(before, after, load)
            areas.append(np.abs((response - response[-1]) @ weight.T).sum(axis=0) / gap)
        return self._period * float(np.linalg.norm(np.transpose(areas) * scale, 2))

    def _box_at(self, u: Array, load: Array) -> Box:
        if self._across is None:
            return self.box
        H = jacobian(lambda v: self.steady_output(v, load), u, TEST_STEP, self.box)
        return self.box if H.any(axis=0).all() else self._across

    def _steps(self, u: Array, load: Array) -> Iterator[tuple[Array, Array, Array]]:
        return zip(*self._box_at(u, load).stencil(u, TEST_STEP), strict=True)

    def _after_a_step(self, before: Array, after: Array, load: Array) -> tuple[Array, Array]:
        """The outputs at rest before it, and at each sample after it."""
        copy = self.simulator()
        return self._settle(copy, before, load)[-1], self._settle(copy, after, load)

    def _time(self, u: Array, load: Array) -> None:
        below, above = (self._across or self.box).either_side(u, TEST_STEP)
        moved = np.where(above > u, above, below)
        self._memoryless = self._answers_at_once(u, moved, load)
        if not self._memoryless:
            self._least_wait = max(32, self._last_start(moved, load))

    def _answers_at_once(self, u: Array, moved: Array, load: Array) -> bool:
        """Every input and output must be seen to act, or a dead time might be hiding."""
        step = partial(self._trial, self.simulator(), load=load)
        rest = step(u)
        answers = np.array(
            [step(np.where(one, moved, u)) != rest for one in np.eye(len(u), dtype=bool)]
        )
        if not (
            answers.any(axis=0).all()
            and answers.any(axis=1).all()
            and np.array_equal(step(u), rest)
        ):
            return False
        first = step(moved)
        return all(np.array_equal(step(moved), first) for _ in range(_WATCHED))

    def _last_start(self, moved: Array, load: Array) -> int:
        """The last sample at which a step makes an output speed up: no dead time is longer."""
        copy = self.simulator()
        response = np.array([self._trial(copy, moved, load) for _ in range(_LONGEST_DEAD_TIME)])
        speed = np.abs(np.diff(response, axis=0))
        # A ripple that lasts speeds up all the time.
        noise = np.maximum(
            1e-10 * np.abs(response).max(axis=0), 10 * np.median(speed[-256:], axis=0)
        )
        starts = speed[1:] > 100 * speed[:-1] + noise
        return int(np.flatnonzero(starts.any(axis=1)).max(initial=0)) + 2

    def _settle(self, simulator: Simulator, u: Array, load: Array) -> Array:
        """The outputs at each sample, until they have stopped moving."""
        step = partial(self._trial, simulator, u, load)
        if self._memoryless:
            return step()[None]
        held = f"under the constant input {u}" + f" and load {load}" * self.own_loads
        return until_rest(step, self._least_wait, held, self._period)

    def _trial(self, simulator: Simulator, u: Array, load: Array) -> Array:
        note_trial()
        return simulator(u, load, self._period)
