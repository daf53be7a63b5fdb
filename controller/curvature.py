"""⟨∇²f v, v⟩, for the algorithms whose feedback needs it."""

from collections.abc import Callable

import numpy as np

from .arrays import Array, clip, dot, times
from .sample import Notes


def from_hessian(hessian: Array) -> Callable[[Array], Array]:
    return lambda v: dot(times(hessian, v), v)


def from_secant(
    notes: Notes, x: Array, gradient: Array, lipschitz: float
) -> tuple[Callable[[Array], Array], Notes]:
    """The curvature along the last move, held within ±L because noise can make it anything."""
    move, change = x - notes.get("secant_x", x), gradient - notes.get("secant_g", gradient)
    length2 = dot(move, move) * notes.get("secant_seen", 0.0)
    bound, estimate = lipschitz * length2, notes.get("secant", 0 * length2) + lipschitz
    np.divide(clip(dot(change, move), -bound, bound), length2, out=estimate, where=length2 > 0)
    seen = {"secant_x": x, "secant_g": gradient, "secant_seen": np.ones_like(length2)}
    return lambda v: estimate * dot(v, v), seen | {"secant": estimate - lipschitz}
