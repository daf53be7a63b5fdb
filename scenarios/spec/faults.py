"""The [[faults]] tables: what real sensors and actuators do to a loop."""

from math import inf
from typing import Annotated, ClassVar, Literal

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from ...controller.algorithm import NonNegative
from ...controller.arrays import Mask
from .values import Spec, Vector

Side = Literal["output", "command"]


class Fault(Spec, frozen=True, kw_only=True, tag_field="type"):
    """A sensor's fault is on outputs, and an actuator's on inputs: by default, on all of them."""

    entries: Annotated[list[str], Meta(min_length=1)] | None = None

    on: ClassVar[Side]

    @property
    def type(self) -> str:
        return str(self.__struct_config__.tag)


class Quantised(Fault, frozen=True, kw_only=True, tag="quantised"):
    """A sensor reads the nearest multiple of `resolution`, which is in its output's unit."""

    resolution: Vector

    on: ClassVar[Side] = "output"


class DeadBand(Fault, frozen=True, kw_only=True, tag="dead-band"):
    """Backlash: after a reversal, the command travels `width` before the actuator follows."""

    width: Vector

    on: ClassVar[Side] = "command"


class Timed(Fault, frozen=True, kw_only=True):
    """A fault that lasts from `start` up to `end`, in seconds; by default for the whole run."""

    start: NonNegative = 0.0
    end: NonNegative | None = None

    def window(self, period: float) -> tuple[float, float]:
        """The first sample that it affects, and the first after those. Either may be infinite."""
        # A time that is a whole number of periods may round to just above it.
        first, last = (
            float(np.ceil(t / period * (1 - 1e-12)))
            for t in (self.start, inf if self.end is None else self.end)
        )
        return first, last

    def covers(self, steps: NDArray[np.intp], period: float) -> Mask:
        first, last = self.window(period)
        return (first <= steps) & (steps < last)


class Frozen(Timed, frozen=True, kw_only=True, tag="frozen"):
    """A sensor repeats its last reading from `start` to `end`, and the optimizer goes on."""

    on: ClassVar[Side] = "output"


class Dropout(Timed, frozen=True, kw_only=True, tag="dropout"):
    """A sensor gives no reading from `start` to `end`, so no sample is sent."""

    on: ClassVar[Side] = "output"


class Stuck(Timed, frozen=True, kw_only=True, tag="stuck"):
    """An actuator stays where it is from `start` to `end`, whatever the command."""

    on: ClassVar[Side] = "command"


AnyFault = Quantised | Frozen | Dropout | DeadBand | Stuck
