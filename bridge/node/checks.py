"""What a node refuses in a measurement or an objective: wrong sizes, and wrong numbers."""

from math import inf, isfinite

import numpy as np

from ...controller.arrays import Array, clip
from ...controller.errors import FieldError
from ...controller.names import unknown
from ...controller.objectives import Quadratic
from ...controller.perturbation import CHANNELS
from ...controller.settings import MAX_DIMENSION, require, require_matrix
from ...controller.traits import Traits
from ..protocol.messages import Measure


def check_measure(measure: Measure, inputs: int, outputs: int | None) -> None:
    """`outputs` is how many there are, if the loop knows."""
    for name in ("t", "cost", "summed", "client"):
        if not isfinite(getattr(measure, name) or 0.0):
            raise FieldError(name, "must be finite")
    for name in ("gradient", "inputs", "input_bias", "u_ref", "r"):
        if (vector := getattr(measure, name)) is not None:
            _require_vector(name, vector, inputs)
    for name in ("y_ref", "q", "outputs", "output_gradient"):
        if (vector := getattr(measure, name)) is not None:
            _require_vector(name, vector, outputs or min(len(vector), MAX_DIMENSION))
    if (H := measure.sensitivity) is not None:
        require_matrix("sensitivity", H, outputs or min(len(H), MAX_DIMENSION), inputs)
    _check_tracking(measure, inputs)
    for channel, error in (measure.errors or {}).items():
        if channel not in CHANNELS:
            raise ValueError(unknown("channel", channel, CHANNELS))
        _require_vector(f"errors.{channel}", error, 1 if channel == "clock" else 2 * inputs + 1)


def check_optional(measure: Measure, traits: Traits) -> None:
    """The readings that only some models take."""
    if (loads := measure.loads) is not None:
        if not traits.loads:
            raise FieldError("loads", "needs a model with `measured` loads")
        _require_vector("loads", np.where(np.isnan(loads), 0.0, loads), traits.loads)
    if (missing := measure.missing) is not None:
        if traits.coast is None or missing.shape != traits.coast.shape:
            raise FieldError("missing", "needs a model with `coast`, and an entry for each output")
        if not np.all((missing == 0) | ((missing == 1) & (traits.coast > 0))):
            raise FieldError("missing", "must be 0, or 1 for an output that may coast")


def check_objective(objective: Quadratic, inputs: int, outputs: int) -> None:
    require_matrix("objective.Q", objective.Q, outputs, outputs)
    require_matrix("objective.R", objective.R, inputs, inputs)
    for name, size in (("y_ref", outputs), ("q", outputs), ("u_ref", inputs), ("r", inputs)):
        require(f"objective.{name}", getattr(objective, name), (size,))
    for name in "QR":
        weight = getattr(objective, name)
        if weight is not None and not np.allclose(weight, weight.T, rtol=1e-9, atol=0):
            raise FieldError(f"objective.{name}", "must be symmetric")


def is_moderate(vector: Array) -> bool:
    """Finite, and so far from overflow that its products are too."""
    return float(vector.dot(vector)) < 1e200


def _check_tracking(measure: Measure, inputs: int) -> None:
    if measure.max_deviation is not None:
        require("leash", measure.max_deviation, (inputs,), least=0.0, unbounded=inf)
    if (window := measure.window) is not None:
        if window.shape != (2, inputs) or not np.all(window[0] <= window[1]):
            raise FieldError("window", f"must be two rows of {inputs} numbers, the lower one first")
        _require_vector("window", clip(np.zeros(inputs), *window), inputs)


def _require_vector(name: str, vector: Array, size: int) -> None:
    if not (vector.shape == (size,) and is_moderate(vector)):
        require(name, vector, (size,))
        raise FieldError(name, "must be shorter than 1e100")
