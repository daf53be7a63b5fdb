"""Limits that a client sets on a running loop, and which limits are active."""

import numpy as np
from msgspec.structs import replace

from ...controller.arrays import Array, Mask, clip
from ...controller.errors import FieldError
from ...controller.limits import InputLimits
from ...controller.optimizer import Optimizer
from ...controller.settings import Settings
from ..protocol.messages import Limits, RefusedError, encode

# An output this near its limit, as a share of its range or else of its size, counts as on it.
_NEAR = 1e-3
# Noise widens that by so many of its mean changes a step, over about so many steps.
_CHANGES, _MEMORY = 4, 20


class AdjustedOptimizer:
    """A loop's optimizer under other limits. They seldom change, so the last one is kept."""

    def __init__(self, optimizer: Optimizer, pinned: Limits | None) -> None:
        """If it is `pinned`, limits must lie within those, or else within its own."""
        self._own = optimizer
        self._pinned = replace(optimizer.settings, **pinned.given()) if pinned else None
        self._last = b"", optimizer

    def __call__(self, limits: Limits) -> Optimizer:
        if (key := encode(limits)) != self._last[0]:
            self._check(limits.given())
            self._last = key, self._own.with_limits(**limits.given())
        return self._last[1]

    def _check(self, given: dict[str, Array]) -> None:
        own = self._own.settings
        if given.keys() & {"y_min", "y_max"} and not own.limits_outputs:
            raise FieldError("limits", "only a loop that was designed with output limits takes any")
        for name, values in given.items():
            if values.shape != (shape := (own.outputs,) if name[0] == "y" else own.u0.shape):
                raise FieldError("limits", f"{name} must have shape {shape}, not {values.shape}")
        new = replace(own, **given)
        low, high, _ = InputLimits.or_infinite(new)
        try:
            replace(new, u0=np.nan_to_num(clip(own.u0, low, high))).check()
        except FieldError as error:
            raise FieldError("limits", str(error)) from None
        for name, values in given.items() if self._pinned else ():
            pinned, outwards = _limit(self._pinned, name), -1 if name.endswith("min") else 1
            if pinned is not None and np.any(outwards * values > outwards * pinned):
                message = f"limits: {name} must lie within the pinned {pinned}"
                raise RefusedError("forbidden", message, "limits")


def _limit(settings: Settings | None, name: str) -> Array | None:
    """Without a `rate_down`, the `rate` holds both ways."""
    own: Array | None = getattr(settings, name)
    return _limit(settings, "rate") if own is None and name == "rate_down" else own


def scatter_of(outputs: Array | None, last: Array | None, scatter: Array | None) -> Array | None:
    """The outputs' mean change from one step to the next, given what it was."""
    if outputs is None or last is None:
        return scatter
    before = 0.0 if scatter is None else scatter
    return before + (np.abs(outputs - last) - before) / _MEMORY


def margins(settings: Settings, outputs: Array, scatter: Array | None) -> Array:
    """How near a limit each output counts as on it."""
    low, high = settings.output_range
    near = _NEAR * np.where(np.isfinite(high - low), high - low, np.abs(outputs))
    return near if scatter is None else np.minimum(near + _CHANGES * scatter, (high - low) / 2)


def reached(
    settings: Settings, command: Array, outputs: Array | None, scatter: Array | None
) -> list[tuple[str, Mask]]:
    """The bounds that the command lies on, and those that the outputs have reached or passed."""
    low, high, _ = InputLimits.or_infinite(settings)
    found = [("u_min", command <= low), ("u_max", command >= high)]
    if outputs is not None:
        (low, high), near = settings.output_range, margins(settings, outputs, scatter)
        found += [("y_min", outputs <= low + near), ("y_max", outputs >= high - near)]
    return found
