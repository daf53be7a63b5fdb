"""Plants that differ from the model in each input's gain and timing."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import astuple, replace

from ...controller.arrays import Array, clip
from ...controller.names import listing
from ...controller.settings import Response
from ...controller.transient import Transient
from ...plants.plant import Plant
from ...plants.step_response import AS_IT_IS, Sampled, StepResponse, Timing
from ..spec.model import MismatchSpec
from .analysis.optimum import Optimum
from .derivation.internal_model import ModelDesign, as_response
from .loop import Loop
from .task.control_task import ControlTask
from .task.steady_state import FirstPoint

_ONE_SAMPLE = np.ones(1)
_FEWEST_ROWS = 16


class Mismatched(Plant):
    """y = P(a, load) + G·(u − a), for the nominal plant P and a linear step response G.

    A load that adds to the input counts as part of u. Where the loads stand still, the outputs at
    `rest` can stand in for P. With factors K, the nominal plant moves too, and G has further
    columns by which to take the linear part of that back:

        y = P(v, load) + G·(u − a, v − a),    v = a + K·(u − a), within the inputs' limits

    The state is the nominal plant's, then G's last inputs, then its transient.
    """

    def __init__(
        self,
        nominal: Plant,
        about: Array,
        G: Response,
        K: Array | None = None,
        rest: Array | None = None,
    ) -> None:
        self._nominal, self._about, self._G, self._K, self._rest = nominal, about, G, K, rest
        self._transient = Transient.of(G)
        self._own = G.gain.shape[-1] + len(self._transient.at_rest())
        self.inputs, self.outputs, self.loads = nominal.inputs, nominal.outputs, nominal.loads
        self.batched, self.stackable = nominal.batched, nominal.stackable
        self.linear, self.modelled = nominal.linear, nominal.modelled
        self.box, self.blur = nominal.box, nominal.blur

    @classmethod
    def together(cls, each: Sequence["Mismatched"]) -> "Mismatched":
        """For a batch, with one of them a run. They must have the same `shape`."""
        if len(each) == 1:
            return each[0]
        columns = zip(*(plant.numbers for plant in each), strict=True)
        stacked: list[Any] = [None if own[0] is None else np.array(own) for own in columns]
        about, K, rest, *G = stacked
        return cls(each[0]._nominal, about, Response(*G), K, rest)

    @property
    def numbers(self) -> tuple[Array | None, ...]:
        """All that tells it from another on the same nominal plant."""
        return self._about, self._K, self._rest, *astuple(self._G)

    @property
    def shape(self) -> Hashable:
        return tuple(None if each is None else each.shape for each in self.numbers)

    def start(self, u: Array, load: Array) -> Array:
        v, load, moves = self._split(u, load)
        own = [moves, self._transient.at_rest() + 0 * moves[..., :1]]
        if self._rest is None:
            own.insert(0, self._nominal.start(v, load))
        return np.concatenate(own, axis=-1)

    def step(self, x: Array, u: Array, load: Array, dt: float) -> Array:
        (inner, last, transient), (v, load, moves) = self._parts(x), self._split(u, load)
        if self._rest is None:
            inner = self._nominal.step(inner, v, load, dt)
        transient = self._transient.after(transient, moves - last, _ONE_SAMPLE)
        return np.concatenate([inner, moves, transient], axis=-1)

    def output(self, x: Array, u: Array, load: Array) -> Array:
        (inner, last, transient), y = self._parts(x), self._rest
        if y is None:
            y = self._nominal.output(inner, *self._split(u, load)[:2])
        return np.asarray(y + np.matvec(self._G.gain, last) + self._transient.now(transient))

    def steady_output(self, u: Array, load: Array) -> Array:
        v, load, moves = self._split(u, load)
        y = self._nominal.steady_output(v, load) if self._rest is None else self._rest
        return np.asarray(y + np.matvec(self._G.gain, moves))

    def sensitivity(self, u: Array, load: Array) -> Array:
        if self._K is None:
            return self._G.gain
        v, (of_u, of_v) = self._split(u, load)[0], np.split(self._G.gain, 2, axis=-1)
        slopes = self._K * (v == self._about + self._K * (u - self._about))
        return np.asarray(of_u + (self._nominal.sensitivity(v, load) + of_v) * slopes[..., None, :])

    def lag(self, u: Array, load: Array, weight: Array, scale: Array) -> float:
        """The nominal plant's, since the design knows no other."""
        return self._nominal.lag(u, load, weight, scale)

    def _split(self, u: Array, load: Array) -> tuple[Array, Array, Array]:
        """The nominal plant's inputs and loads, and G's inputs."""
        if self._nominal.load_is_input and self._rest is None:
            u, load = u + load, 0 * load
        move = u - self._about
        if self._K is None:
            return np.zeros_like(move) + self._about, load, move
        # A nonlinear plant may have no meaning beyond its inputs' limits.
        v = clip(self._about + self._K * move, *self.box[:2])
        return v, load, np.concatenate([move, v - self._about], axis=-1)

    def _parts(self, x: Array) -> tuple[Array, Array, Array]:
        inner, own, n = x[..., : -self._own], x[..., -self._own :], self._G.gain.shape[-1]
        return np.ascontiguousarray(inner), own[..., :n], own[..., n:]


class Factors(NamedTuple):
    """On each input's gains, time constants and dead times."""

    gain: tuple[float, ...]
    time_constants: tuple[float, ...]
    dead_times: tuple[float, ...]

    @classmethod
    def of(cls, rows: Array) -> "Factors":
        return cls(*map(tuple, rows.tolist()))

    def in_words(self) -> list[str]:
        return [
            f"{key.replace('_', ' ')} × [{listing(f'{factor:.3g}' for factor in row)}]"
            for key, row in self._asdict().items()
            if set(row) != {1}
        ]


class ChangedModels:
    """A model's step response, with each input's column scaled and retimed."""

    def __init__(self, step_response: StepResponse) -> None:
        self._model = step_response
        self._tables: dict[tuple[Timing, int], Sampled] = {}

    def response(self, *copies: tuple[Array, Sequence[Timing]]) -> Response:
        """Of some copies side by side, each with a gain and a timing for every input."""
        from scipy.linalg import block_diag

        pieces = [
            (timing, np.diag(gains * [own == timing for own in timings]), place)
            for (gains, timings), place in zip(copies, np.eye(len(copies)), strict=True)
            for timing in dict.fromkeys(timings)
        ]
        # Tables of a few lengths, so that many runs can share a batch.
        longest = max(len(self._table(timing, 0).head) for timing, *_ in pieces)
        rows = next(size for power in range(32) if (size := _FEWEST_ROWS * 8**power) >= longest)
        parts = [_fed(self._table(timing, rows), np.kron(at, by)) for timing, by, at in pieces]
        gain, head, A, B, C = zip(*parts, strict=True)
        return as_response(
            Sampled(np.sum(gain, 0), np.sum(head, 0), block_diag(*A), np.vstack(B), np.hstack(C))
        )

    def _table(self, timing: Timing, rows: int) -> Sampled:
        if (timing, rows) not in self._tables:
            self._tables[timing, rows] = self._model.sampled(timing, rows)
        return self._tables[timing, rows]


def _fed(sampled: Sampled, through: Array) -> Sampled:
    """With a matrix before its inputs, and without the states that nothing reaches then."""
    gain, head, A, B, C = sampled
    reached = (B @ through).any(axis=1)
    while (further := reached | A[:, reached].any(axis=1)).sum() > reached.sum():
        reached = further
    tail = A[np.ix_(reached, reached)], B[reached] @ through, C[:, reached]
    return Sampled(gain @ through, head @ through, *tail)


class PlantFamily:
    """One task on the plants that [mismatch] tables describe. At `about` all rest alike.

    A nonlinear plant that is its own model stays nonlinear: its inputs' moves are scaled, and only
    the change of timing is linear. Any other gives way to the changed model.
    """

    def __init__(self, task: ControlTask, model: ModelDesign, about: Array | None = None) -> None:
        if about is None:
            about = task.u0 + (task.load.at(0.0) if task.nominal_plant.load_is_input else 0.0)
        self._task, self._about, self._models = task, about, ChangedModels(model.step_response)
        self._scales_inputs = model.is_the_plant and not task.plant.linear
        self._tasks: dict[Factors, ControlTask] = {}
        self._optima: dict[tuple[float, ...], Optimum] = {}

    def loop(self, loop: Loop, factors: Factors) -> Loop:
        """With the optimizer as it was designed."""
        return replace(loop, task=self.task(factors), optimum=self.optimum(factors))

    def task(self, factors: Factors) -> ControlTask:
        if factors not in self._tasks:
            gains = np.array(factors.gain)
            changed = gains, [*map(Timing, factors.time_constants, factors.dead_times)]
            taken_back = [(-np.ones_like(gains), [AS_IT_IS] * len(gains))] * self._scales_inputs
            G = self._models.response(changed, *taken_back)
            K = gains if self._scales_inputs else None
            plant = Mismatched(self._task.nominal_plant, self._about, G, K)
            self._tasks[factors] = task = self._task.on_plant(plant)
            task.mismatch = MismatchSpec(
                about=self._about.tolist(), **{k: list(v) for k, v in factors._asdict().items()}
            )
        return self._tasks[factors]

    def optimum(self, factors: Factors) -> Optimum:
        if factors.gain not in self._optima:
            # On the model's own timing, so that the answer does not depend on who asked before.
            ones = (1.0,) * self._task.size
            task = self.task(Factors(factors.gain, ones, ones))
            self._optima[factors.gain] = Optimum(FirstPoint.of(task))
        return self._optima[factors.gain]


def mismatched(
    loops: dict[str, Loop], spec: MismatchSpec, model: ModelDesign | None
) -> dict[str, Loop]:
    """A scenario's loops on the plant of its [mismatch] table."""
    if model is None:
        raise ValueError("needs a [model] for the plant to differ from")
    task = next(iter(loops.values())).task
    rows = np.array([task.read.vector(k, getattr(spec, k), task.size) for k in Factors._fields])
    for key, row in zip(Factors._fields, rows, strict=True):
        if not np.all((row >= 0.01) & (row <= 100)):
            raise ValueError(f"{key}: is a factor, from 0.01 to 100")
    family = PlantFamily(task, model, task.read.optional_vector("about", spec.about, task.size))
    return {name: family.loop(loop, Factors.of(rows)) for name, loop in loops.items()}
