"""From `overdrive`, `coast` and `measured` to their settings, and to the filters' floors."""

import numpy as np

from ....controller.arrays import Array, Mask
from ....controller.settings import MAX_OVERDRIVEN, Coast, Overdrive
from ....plants.differences import jacobian
from ....plants.step_response import Paces, Sampled
from ...spec.errors import under
from ...spec.values import Vector
from ..task.control_task import ControlTask
from .bias_filter import SHORTEST


def overdrive_of(model: Sampled, scale: Array, counted: Mask, period: float) -> Overdrive:
    """Each output that is `counted` weighs by how far the inputs can move it."""
    if max(model.gain.shape) > MAX_OVERDRIVEN:
        raise ValueError(f"overdrive: takes up to {MAX_OVERDRIVEN} inputs, and as many outputs")
    swings = np.linalg.norm(model.sizes()[0] * scale, axis=1)
    return Overdrive(
        counted / np.where(swings > 0, swings, np.inf), period * model.paces(scale).lag
    )


def coast_of(task: ControlTask, given: Vector | None) -> Coast | None:
    """With one filter for all outputs, so far."""
    seconds = task.read.optional_vector("coast", given, len(task.y_min))
    if seconds is None or not seconds.any():
        return None
    if np.any(seconds < 0):
        raise ValueError("coast: must be zero or more seconds")
    return Coast(seconds, np.ones_like(seconds))


def load_model(task: ControlTask, measured: list[str], period: float) -> tuple[Sampled, Array]:
    """The outputs' response to these loads about the start, and what of it shows at once."""
    plant, u, load = task.plant, task.u0, task.load.at(0.0)
    with under("measured"):
        columns = task.load_indices(measured)
    response = plant.load_response(u, load, period, columns).sampled()
    rest = plant.start(u, load)
    direct = jacobian(lambda w: plant.output(rest, u, w), load)
    return response, np.ascontiguousarray(direct[:, columns])


def overdriven_floors(paces: Paces, counted: Mask, round_trip: int, exploring: bool) -> Array:
    """In samples. An observer cannot be quicker than its dead time, or than its model is true."""
    late = paces.dead_time + 1 + round_trip
    quickest = np.maximum(SHORTEST * paces.rise, np.minimum(late, paces.lag))
    # While the gains are in doubt, the slope of a residual says nothing of a load's size.
    floors = paces.lag if exploring else quickest
    return np.where(counted, floors, floors.max(where=counted, initial=1.0))
