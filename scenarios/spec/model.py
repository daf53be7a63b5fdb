"""The [model] table: what the optimizers know of the plant."""

from typing import Annotated

from msgspec import Meta

from ...controller.algorithm import NonNegative
from ...plants.plant import GAIN_UNCERTAINTY, TIME_UNCERTAINTY
from .plants.external import PythonSpec
from .plants.linear import StateSpaceSpec, StaticSpec, TransferFunctionSpec
from .values import Spec

Share = Annotated[float, Meta(ge=0, lt=1)]


class Uncertainty(Spec, frozen=True, kw_only=True):
    """By what share the plant's gains, and its time constants and dead times, may differ."""

    gain: Share = GAIN_UNCERTAINTY
    time: Share = TIME_UNCERTAINTY


# A struct can inherit fields from one base only, so each type repeats the three of a model.


class PlantModel(Spec, frozen=True, kw_only=True, tag_field="type", tag="plant"):
    """The scenario's own plant, linearised at u0."""

    uncertainty: Uncertainty | None = None
    filter: NonNegative | None = None
    predict: bool = True


class StaticModel(StaticSpec, frozen=True, kw_only=True, tag="static"):
    uncertainty: Uncertainty | None = None
    filter: NonNegative | None = None
    predict: bool = True


class StateSpaceModel(StateSpaceSpec, frozen=True, kw_only=True, tag="state-space"):
    uncertainty: Uncertainty | None = None
    filter: NonNegative | None = None
    predict: bool = True


class TransferFunctionModel(
    TransferFunctionSpec, frozen=True, kw_only=True, tag="transfer-function"
):
    uncertainty: Uncertainty | None = None
    filter: NonNegative | None = None
    predict: bool = True


class PythonModel(PythonSpec, frozen=True, kw_only=True, tag="python"):
    uncertainty: Uncertainty | None = None
    filter: NonNegative | None = None
    predict: bool = True


SeparateModel = StaticModel | StateSpaceModel | TransferFunctionModel | PythonModel
AnyModel = PlantModel | SeparateModel
