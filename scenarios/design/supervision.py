"""From the [supervision] table to what a loop's supervisors are told."""

from msgspec import Struct

from ...controller.arrays import Array
from ..spec.errors import at
from ..spec.schema import SupervisionSpec
from .task.control_task import ControlTask


class Supervision(Struct, frozen=True):
    """`safe` and `grace` are as `Client` takes them, and `safe` is in the plant's order."""

    read_back: bool
    safe: Array | None
    grace: int | None

    @classmethod
    def of(cls, spec: SupervisionSpec, task: ControlTask) -> "Supervision":
        with at("supervision"):
            safe = task.read.optional_vector("safe", spec.safe, task.size)
            if safe is not None:
                # Where bounds change, the supervisor goes as near to it as those in force allow.
                task.require_within("safe", safe, task.u_min, task.u_max)
        return cls(spec.read_back, safe, spec.grace)
