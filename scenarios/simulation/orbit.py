"""The push that drives a ball round the optimum, where ⟨g, v⟩ stays zero and no reset fires."""

from collections.abc import Callable

import numpy as np

from ...controller.arrays import TINY, Array, dot, norm, unit

# How far inside the flow set it stays, as a share of the bound.
_CLEARANCE = 1e-3


def circling(plane: Array, grip: Array, move: Array, gradient: Array) -> Array:
    """Across the gradient, within a plane of two orthonormal rows.

    That alone would open the circle into an ellipse, on half of which the ball climbs. So any
    motion along the gradient is damped too, `grip` times as hard.
    """
    slope, motion = np.matvec(plane, gradient), unit(np.matvec(plane, move))
    # A ball at the very optimum needs a first push too.
    outward = np.where(dot(slope, slope) > 0, unit(slope), [1.0, 0.0])
    across = outward[..., ::-1] * [-1.0, 1.0]
    return np.asarray(np.vecmat(across - grip * dot(motion, outward) * outward, plane))


def without_reset(
    wanted: Array, lever: Callable[[Array], Array], bound: Array, move: Array, gradient: Array
) -> Array:
    """The unit push nearest the wanted one that makes the motion look downhill, if one can.

    `lever` turns a direction of the inputs into the one in the disturbed channel that drives it.
    """
    push, onward = unit(lever(wanted)), lever(unit(move))
    needed = dot(gradient, unit(move)) / (bound * norm(onward) + TINY) + _CLEARANCE
    share = dot(push, onward := unit(onward))
    short = (share < needed) & (needed < 1) & (dot(onward, onward) > 0)
    needed = np.where(short, needed, 0.0)
    turned = needed * onward + np.sqrt(1 - needed * needed) * unit(push - share * onward)
    return unit(np.where(short, turned, push))
