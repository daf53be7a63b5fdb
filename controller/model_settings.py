"""The part of an optimizer's settings that describes its internal model."""

from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from .algorithm import NonNegative
from .arrays import Array, dense
from .errors import FieldError
from .requirements import MAX_DIMENSION, require, require_matrix

MAX_MODEL_STATES = 500
MAX_MODEL_VALUES = 10**6
"""The most numbers in a model's table, which has to fit in a message."""

MAX_LEARNT = 5000
"""The most outputs × inputs² for learning, whose covariances are stored at each step."""

MAX_OVERDRIVEN = 40
"""The most inputs, and outputs, for `overdrive`, which plans them all over its horizon."""


class Response(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A stable linear model, by its response to unit steps of the inputs.

    At the j-th sample after the step it is `gain` plus the j-th block of rows in `head`. After
    that table's d blocks it is gain + C·A^(j − d − 1)·B.
    """

    gain: Array
    head: Array | None = None
    A: Array | None = None
    B: Array | None = None
    C: Array | None = None

    def check(self, name: str, inputs: int, outputs: int) -> None:
        require(f"{name}.gain", self.gain, (outputs, inputs))
        if self.head is not None:
            require(f"{name}.head", self.head, (len(self.head) // outputs * outputs, inputs))
        if self.A is self.B is self.C is None:
            return
        if self.A is None or self.B is None or self.C is None or len(self.A) > MAX_MODEL_STATES:
            raise FieldError(name, f"needs A, B and C, of up to {MAX_MODEL_STATES} states")
        order = len(self.A)
        require(f"{name}.A", self.A, (order, order))
        require(f"{name}.B", self.B, (order, inputs))
        require(f"{name}.C", self.C, (outputs, order))
        if np.abs(np.linalg.eigvals(self.A)).max() >= 1:
            raise FieldError(f"{name}.A", "must have its eigenvalues inside the unit circle")


class Governing(Struct, frozen=True, forbid_unknown_fields=True):
    """How many samples a governor looks ahead, and how far each output may pass its limits."""

    horizon: Annotated[int, Meta(ge=1, le=10**12)]
    slack: Array


class Overdrive(Struct, frozen=True, forbid_unknown_fields=True):
    """For each output, the weight of its error in a plan, and its lag in seconds."""

    weights: Array
    lags: Array

    def check(self, inputs: int, outputs: int) -> None:
        if max(inputs, outputs) > MAX_OVERDRIVEN:
            raise FieldError("model.overdrive", f"takes up to {MAX_OVERDRIVEN} inputs and outputs")
        require("model.overdrive.weights", self.weights, (outputs,), least=0.0)
        require("model.overdrive.lags", self.lags, (outputs,), least=1e-100)


class Coast(Struct, frozen=True, forbid_unknown_fields=True):
    """For each output, how long the model may stand in for it, and its share of the filter."""

    seconds: Array
    shares: Array

    def check(self, inputs: int, outputs: int) -> None:
        require("model.coast.seconds", self.seconds, (outputs,), least=0.0, unbounded=np.inf)
        require("model.coast.shares", self.shares, (outputs,), least=0.0)


class Loads(Struct, frozen=True, forbid_unknown_fields=True):
    """The outputs' response to the measured loads, and the part of it that shows at once."""

    response: Response
    direct: Array

    def check(self, inputs: int, outputs: int) -> None:
        count = min(self.direct.shape[-1], MAX_DIMENSION)
        require("model.loads.direct", self.direct, (outputs, count))
        self.response.check("model.loads.response", count, outputs)


class Learning(Struct, frozen=True, forbid_unknown_fields=True):
    """The scales by which an optimizer learns its plant's gains.

    Attributes:
        ranges: of the inputs.
        lag: about the plant's longest time constant and dead time, in seconds.
        cost_hessian: of the cost to be minimised, with respect to u and then y.
    """

    ranges: Array
    lag: Annotated[float, Meta(gt=0, lt=1e100)]
    cost_hessian: Array

    def check(self, inputs: int, outputs: int) -> None:
        if outputs * inputs**2 > MAX_LEARNT:
            raise FieldError("model.learning", f"takes outputs × inputs² up to {MAX_LEARNT:,}")
        require("model.learning.ranges", self.ranges, (inputs,), least=1e-100)
        require("model.learning.cost_hessian", self.cost_hessian, (inputs + outputs,) * 2)


class InternalModel(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The model from which an optimizer predicts the steady state.

    Attributes:
        filter: the time constant, in seconds, of the low-pass filter on the innovation.
        per_input, per_output: ∂g/∂u and ∂g/∂y of the gradient to be descended.
        affine: those two are exact, as for a quadratic cost and a fixed H.
    """

    response: Response
    filter: NonNegative
    per_input: Array
    per_output: Array
    affine: bool = False
    governor: Governing | None = None
    learning: Learning | None = None
    overdrive: Overdrive | None = None
    coast: Coast | None = None
    loads: Loads | None = None

    @property
    def filters(self) -> Array:
        """Each output's time constant."""
        return self.filter * (self.coast.shares if self.coast else np.ones(len(self.response.gain)))

    def unmodelled(self, sensitivity: Array | None) -> Array | None:
        """By how much a nonlinear plant's present H, if it is known, exceeds the model's."""
        if sensitivity is None or self.affine:
            return None
        return dense(sensitivity) - self.response.gain

    def check(self, inputs: int, outputs: int) -> None:
        if not outputs:
            raise FieldError("model.response.gain", "must have a row for each output")
        self.response.check("model.response", inputs, outputs)
        require("model.filter", np.array([self.filter]), (1,))
        require_matrix("model.per_input", self.per_input, inputs, inputs)
        require_matrix("model.per_output", self.per_output, inputs, outputs)
        if self.governor:
            require("model.governor.slack", self.governor.slack, (outputs,), least=1e-150)
        elif self.overdrive:
            raise FieldError("model.governor", "is needed for overdrive")
        for part in (self.learning, self.overdrive, self.coast, self.loads):
            if part:
                part.check(inputs, outputs)
