"""The shape of a scenario file. docs/scenarios.md describes each key."""

import re
from typing import Annotated, Any, Literal

from msgspec import Meta, field

from ...controller.algorithm import Fraction, Positive
from .disturbances import AnyDisturbance
from .faults import AnyFault
from .model import AnyModel, MismatchSpec
from .network import Network
from .objectives import AnyObjective
from .plants import AnyPlant
from .plants.linear import StaticSpec
from .values import Matrix, Signal, Source, Spec, Vector

FORMAT = 1
MAX_STEPS = 10**7

Seed = Annotated[int, Meta(ge=0)]
Metric = Literal[
    "steps",
    "jumps",
    "u_final",
    "y_final",
    "cost_final",
    "final_error",
    "tail_error",
    "settling_time",
    "output_settling_time",
    "loss",
    "worst_violation",
    "final_violation",
    "fault_time",
    "worst_error",
    "worst_loss",
    "margin",
]


class LimitsSpec(Spec, frozen=True, kw_only=True):
    """Hard limits on the inputs, and limits on the outputs that are met at steady state."""

    u_min: Signal | None = None
    u_max: Signal | None = None
    rate: Vector | None = None
    y_min: Signal | None = None
    y_max: Signal | None = None
    rate_down: Vector | None = None
    priority: Vector | None = None


class GradientSpec(Spec, frozen=True, kw_only=True, tag_field="type"):
    """Where the sensitivity H, or the gradient itself, comes from."""


class ModelGradientSpec(GradientSpec, frozen=True, kw_only=True, tag="model"):
    """The model's sensitivity, at the operating point."""


class Fixed(GradientSpec, frozen=True, kw_only=True, tag="fixed"):
    """One matrix for the whole run: H, or else the model's sensitivity at u0."""

    H: Matrix | None = None


class Dithered(GradientSpec, frozen=True, kw_only=True):
    """Steps of size `dither`; each has `wait` seconds to settle, and `average` to be measured."""

    dither: Vector | None = None
    wait: Annotated[float, Meta(ge=0)] | None = None
    average: Positive | None = None


class StepTestSpec(Dithered, frozen=True, kw_only=True, tag="step-test"):
    """Step tests on the plant, before the optimizer starts."""


class RecursiveLeastSquaresSpec(Dithered, frozen=True, kw_only=True, tag="least-squares"):
    """Recursive least squares while running, from H or else the model's sensitivity at u0."""

    H: Matrix | None = None
    forgetting: Annotated[float, Meta(gt=0, lt=1)] | None = None


class ExtremumSeekingSpec(Dithered, frozen=True, kw_only=True, tag="extremum-seeking"):
    """The gradient from cost measurements alone."""


AnyGradient = (
    ModelGradientSpec | Fixed | StepTestSpec | RecursiveLeastSquaresSpec | ExtremumSeekingSpec
)


class StartSpec(Spec, frozen=True, kw_only=True):
    velocity: Vector | None = None
    clock: float | None = None
    mode: float | None = None


class NodeSpec(Spec, frozen=True, kw_only=True):
    """One of several nodes: its inputs by name, and its link, if that differs from [network].

    One that is already running has an `endpoint`. For CURVE, `server_key` is the file of its public
    key, and `key` that of the plant's secret one.
    """

    inputs: Annotated[list[str], Meta(min_length=1)]
    network: Network | None = None
    endpoint: str | None = None
    key: str | None = None
    server_key: str | None = None

    def __post_init__(self) -> None:
        if self.endpoint is not None and not _is_endpoint(self.endpoint):
            raise ValueError(
                f"the endpoint {self.endpoint!r} must look like tcp://127.0.0.1:5555 or ipc://PATH"
            )
        # A key that was pasted here must reach neither a result nor this message.
        for name, ending in (("key", ".key_secret"), ("server_key", ".key")):
            if (file := getattr(self, name)) is not None and not file.endswith(ending):
                raise ValueError(f"`{name}` must name a {ending} file, as `flowjump keygen` makes")


def _is_endpoint(text: str) -> bool:
    found = re.fullmatch(r"ipc://.+|tcp://(?:[\w.-]+|\[[\w:.%]+\]):(\d{1,5})", text, re.ASCII)
    return found is not None and 0 < int(found[1] or 1) < 2**16


class OptimizerSpec(Spec, frozen=True, kw_only=True):
    """The keys of an [optimizers.NAME] table, other than its algorithm's parameters."""

    algorithm: Source
    gain: Positive | None = None
    scale: Vector | None = None
    curvature: Literal["model", "bound", "secant"] | None = None
    penalty: Positive | None = None
    dual_step: Fraction | None = None
    start: StartSpec | None = None
    nodes: Annotated[list[NodeSpec], Meta(min_length=1, max_length=32)] | None = None
    resets: Literal["local", "coordinated"] = "local"
    predict: bool | None = None
    precondition: bool | None = None


class SupervisionSpec(Spec, frozen=True, kw_only=True):
    """Runs the loop through the supervisor that a client and the gateway use on a real plant."""

    read_back: bool = False
    safe: Vector | None = None
    grace: Annotated[int, Meta(ge=0)] | None = None


class RangeSpec(Spec, frozen=True, kw_only=True):
    min: float | None = None
    max: float | None = None


class Document(Spec, frozen=True, kw_only=True):
    """A flowjump scenario."""

    format: Literal[1] = 1
    description: str = ""
    duration: Positive
    period: Positive
    seed: Seed = 0
    u0: Vector | None = None
    plant: AnyPlant = field(default_factory=StaticSpec)
    model: AnyModel | None = None
    mismatch: MismatchSpec | None = None
    objective: AnyObjective
    limits: LimitsSpec = LimitsSpec()
    gradient: AnyGradient | None = None
    optimizers: Annotated[dict[str, dict[str, Any]], Meta(min_length=1, max_length=100)]
    disturbances: list[AnyDisturbance] = []
    faults: Annotated[list[AnyFault], Meta(max_length=1000)] = []
    network: Network = field(default_factory=Network)
    supervision: SupervisionSpec | None = None
    expect: dict[str, dict[Metric, RangeSpec]] = {}

    @property
    def steps(self) -> int:
        return round(self.duration / self.period)

    @property
    def plant_key(self) -> str:
        """The table that gives the plant. Without a [plant], a model is the plant too."""
        return "model" if self.plant is self.model else "plant"
