"""The [model] table: what the optimizers know of the plant."""

from typing import TYPE_CHECKING, Annotated, Any

from msgspec import Meta, defstruct
from msgspec.structs import fields

from ...controller.algorithm import NonNegative
from ...plants.plant import GAIN_UNCERTAINTY, TIME_UNCERTAINTY
from .plants.external import PythonSpec
from .plants.linear import StateSpaceSpec, StaticSpec, TransferFunctionSpec
from .values import Spec, Vector

Share = Annotated[float, Meta(ge=0, lt=1)]


class Uncertainty(Spec, frozen=True, kw_only=True):
    """By what share the plant's gains, and its time constants and dead times, may differ."""

    gain: Share = GAIN_UNCERTAINTY
    time: Share = TIME_UNCERTAINTY


class MismatchSpec(Spec, frozen=True, kw_only=True):
    """Factors by which the simulated plant differs from the model, `about` some inputs or u0."""

    gain: Vector = 1.0
    time_constants: Vector = 1.0
    dead_times: Vector = 1.0
    about: Vector | None = None


class Tested(Spec, frozen=True, kw_only=True):
    """The range of the inputs that a model was made from."""

    min: Vector
    max: Vector


class ModelKeys(Spec, frozen=True, kw_only=True):
    """Those that a model of any type has."""

    uncertainty: Uncertainty | None = None
    filter: NonNegative | None = None
    predict: bool = True
    learn: bool = False
    tested: Tested | None = None
    overdrive: bool = False
    measured: list[str] = []
    coast: Vector | None = None


class PlantModel(ModelKeys, frozen=True, kw_only=True, tag_field="type", tag="plant"):
    """The scenario's own plant, linearised at u0."""


def _as_model(plant: Any) -> Any:
    """A struct can inherit fields from one base only, so the model's own are added to it."""
    own = [(each.name, each.type, getattr(ModelKeys(), each.name)) for each in fields(ModelKeys)]
    name, tag = plant.__name__.replace("Spec", "Model"), plant.__struct_config__.tag
    return defstruct(name, own, bases=(plant,), module=__name__, kw_only=True, tag=tag)


StaticModel, StateSpaceModel, TransferFunctionModel, PythonModel = map(
    _as_model, (StaticSpec, StateSpaceSpec, TransferFunctionSpec, PythonSpec)
)
if TYPE_CHECKING:

    class SeparateModel(StaticSpec, ModelKeys, frozen=True): ...

else:
    SeparateModel = StaticModel | StateSpaceModel | TransferFunctionModel | PythonModel
AnyModel = PlantModel | SeparateModel
