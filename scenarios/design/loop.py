"""One closed loop, with nothing left to derive."""

from math import ceil
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from ...bridge.protocol.messages import NamedSettings, Names
from ...controller.algorithm import Algorithm, parameters_of
from ...controller.arrays import Array, clip
from ...controller.layers import traits_of
from ...controller.problem import Problem
from ...controller.settings import Settings
from ...controller.traits import Traits
from ..spec.disturbances import AnyDisturbance
from ..spec.errors import at
from ..spec.faults import AnyFault, Dropout
from ..spec.network import Network
from ..spec.schema import Document, SupervisionSpec
from .analysis.optimum import Optimum
from .nodes import Part
from .task.control_task import ControlTask
from .task.steady_state import FirstPoint


class Supervision(Struct, frozen=True):
    """`safe` and `grace` are as `Client` takes them, and `safe` is in the plant's order."""

    read_back: bool
    safe: Array | None
    grace: int | None

    @classmethod
    def of(cls, spec: SupervisionSpec | None, task: ControlTask) -> "Supervision | None":
        if spec is None:
            return None
        with at("supervision"):
            if (safe := task.read.optional_vector("safe", spec.safe, task.size)) is not None:
                # Where bounds change, the supervisor goes as near to it as those in force allow.
                task.require_within("safe", safe, task.u_min, task.u_max)
        return cls(spec.read_back, safe, spec.grace)


class Derivation(Struct, frozen=True, kw_only=True):
    """What the design of a loop found. Variants of the loop share it.

    Attributes:
        table: the optimizer's table in the scenario, with all that was derived filled in.
        given: the keys that the user wrote there.
        document: the whole scenario, which any advice must suit.
        source: FILE.py:NAME, for an algorithm that a node must load.
        response: ∂g/∂y, which tells an adversary where a sensor error hurts.
        curved: H changes so fast about the optimum that one from a few samples ago will not do.
        vectorized: the algorithm can take many runs at once.
        model_settling: the settling time of its predictor's model, if it has one.
        idle_model: the scenario has a model, but this optimizer does not run it.
        explores: it learns, and its optimum depends on the gains, so it finds that only roughly.
    """

    table: dict[str, Any]
    given: frozenset[str]
    document: Document
    warnings: tuple[str, ...]
    source: str | None
    response: Array
    curved: bool
    vectorized: bool
    model_settling: float
    idle_model: bool
    explores: bool


class Loop(Struct, frozen=True, kw_only=True):
    """A control task, one optimizer, and what comes between them.

    Attributes:
        problem: the constants from which parameters were derived.
        sensitivity: the H that the plant's side uses, or None to follow the operating point.
        measured: the indices of the plant's loads that the optimizer is told.
    """

    name: str
    task: ControlTask
    optimum: Optimum
    settings: Settings
    algorithm: Algorithm
    problem: Problem
    derivation: Derivation
    sensitivity: Array | None
    parts: tuple[Part, ...]
    network: Network
    disturbances: tuple[AnyDisturbance, ...]
    faults: tuple[AnyFault, ...]
    supervision: Supervision | None
    seed: int
    steps: int
    measured: tuple[int, ...] = ()

    @property
    def batched(self) -> bool:
        return self.task.plant.batched and self.derivation.vectorized

    @property
    def stackable(self) -> bool:
        """Whether several runs can share a batch at all."""
        return self.batched or (self.task.plant.stackable and self.derivation.vectorized)

    @property
    def cheap(self) -> bool:
        """Whether one more run in a batch costs little, as it does not to learn or to plan."""
        return self.batched and not (self.traits.learns or self.traits.overdrive)

    @property
    def traits(self) -> Traits:
        return traits_of(self.settings)

    @property
    def period(self) -> float:
        return self.settings.period

    @property
    def duration(self) -> float:
        return self.steps * self.period

    @property
    def named_settings(self) -> Settings:
        plant = self.task.plant
        sides = plant.inputs, plant.outputs, [plant.loads[i] for i in self.measured]
        inputs, outputs, loads = ([variable.name for variable in side] for side in sides)
        units = {each.name: each.unit for side in sides for each in side if each.unit}
        names = Names(inputs, outputs, loads, units)
        return NamedSettings.of(self.settings, names)

    @property
    def scale(self) -> Array:
        """The algorithm works on x = u/scale."""
        return np.ones(self.task.size) if self.settings.scale is None else self.settings.scale

    @property
    def follows_plant(self) -> bool:
        """Whether H comes from the plant's model at each operating point."""
        return self.sensitivity is None and not self.traits.estimates

    @property
    def could_predict(self) -> bool:
        """Whether it has no predictor, and a model would give it one."""
        return not (self.traits.predicts or self.traits.estimates)

    @property
    def autonomous(self) -> bool:
        """Whether nothing moves it but its start: no disturbance, chance, probing or schedule."""
        exact = not (self.traits.learns or self.traits.estimates or np.any(self.task.plant.blur))
        sure = not any(each.loss or each.jitter or each.outages for each in self.networks)
        return exact and sure and not (self.disturbances or self.faults or self.task.varies)

    @property
    def tail_from(self) -> int:
        """The first step of the last tenth, over which the lasting error is taken."""
        return ceil(0.9 * self.steps - 1e-9)

    @property
    def parameters(self) -> dict[str, Any]:
        own = {key: value for key, value in self.derivation.table.items() if key != "algorithm"}
        return own | ({"filter": self.traits.filter} if self.traits.predicts else {})

    @property
    def networks(self) -> list[Network]:
        return [part.network or self.network for part in self.parts]

    def ideal_link(self, node: int) -> bool:
        """Whether this node gets every sample at once, and the plant each of its commands."""
        return self.networks[node].ideal and not any(isinstance(f, Dropout) for f in self.faults)

    def stream(self, *purpose: int) -> np.random.Generator:
        """Random draws that depend on the seed and the purpose alone."""
        return np.random.Generator(
            np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=purpose))
        )

    def entry_names(self, channel: str) -> list[str]:
        plant = self.task.plant
        variables = {"output": plant.outputs, "plant": plant.loads}
        variables |= dict.fromkeys(("gradient", "command"), plant.inputs)
        if channel in variables:
            return [variable.name for variable in variables[channel]]
        n = self.task.size * (channel != "clock")
        return ["position"] * n + ["velocity"] * n + ["clock"]

    def with_settings(self, **changes: Any) -> "Loop":
        return replace(self, settings=replace(self.settings, **changes))

    def with_filter(self, seconds: float) -> "Loop":
        return replace(self, settings=self.settings.with_filter(seconds))

    @property
    def pace(self) -> tuple[str, float] | None:
        """The key that sets the speed, and its value: `gain`, or an iteration's `step`."""
        if self.algorithm.continuous:
            return "gain", self.settings.gain
        return ("step", self.algorithm.step) if hasattr(self.algorithm, "step") else None

    def faster(self, factor: float) -> "Loop":
        assert self.pace is not None
        key, value = self.pace
        if key == "gain":
            return self.with_settings(gain=factor * value)
        algorithm = replace(self.algorithm, step=factor * value)
        return replace(self.with_settings(parameters=parameters_of(algorithm)), algorithm=algorithm)

    def linear_cycle(self) -> int | None:
        """The samples after which the loop repeats, if it is linear and nothing in it is random."""
        settings, network = self.settings, self.networks[0]
        plain = self.task.linear and self.traits.linear and not self.faults
        steady = len(self.parts) == 1 and not (network.jitter or network.loss or network.outages)
        return self.algorithm.cycle(settings.gain * self.period) if plain and steady else None

    def with_network(self, **changes: Any) -> "Loop":
        parts = tuple(
            Part(inputs, network and replace(network, **changes)) for inputs, network in self.parts
        )
        return replace(self, network=replace(self.network, **changes), parts=parts)

    def undisturbed(self) -> "Loop":
        """Without disturbances, faults or outages, whose times belong to the scenario's own run."""
        return replace(self, disturbances=(), faults=()).with_network(outages=[])

    def frozen(self, t: float) -> "Loop":
        """This loop with its task's conditions held as they are at one time."""
        if not self.task.varies:
            return self
        task = self.task.frozen(t)
        still = replace(self, task=task, optimum=Optimum(FirstPoint.of(task)))
        if not self.task.moving_bounds:
            return still
        u0 = clip(self.settings.u0, task.u_min, task.u_max)
        return still.with_settings(u0=u0, **self.task.bounds_in_settings(t))
