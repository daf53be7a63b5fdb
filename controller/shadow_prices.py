"""What each active limit costs: the Lagrange multipliers at a loop's present operating point."""

from typing import NamedTuple

import numpy as np

from .arrays import TINY, Array, dense, norm
from .limits import InputLimits
from .qp import Kinks, Polytope, Program
from .sample import Sample
from .settings import Settings

# As a share of an input's scale: how near a bound counts as on it.
_NEAR = 1e-3
# As shares of the gradient: what is only rounding, and what may be left of it at an optimum.
_ROUNDING, _STATIONARY = 1e-6, 0.1


class ShadowPrices(NamedTuple):
    """By how much the cost would fall for each unit that a limit gave way.

    A price is positive for an upper limit, negative for a lower one, and else zero.

    Attributes:
        settled: the point is about optimal. Elsewhere the prices are only estimates.
    """

    inputs: Array
    outputs: Array
    settled: bool


def shadow_prices(settings: Settings, u: Array, sample: Sample, margin: Array) -> ShadowPrices:
    """The multipliers that best meet the condition of Karush, Kuhn and Tucker:

        g + ν + Hᵀμ = 0,    with ν and μ zero but at active limits, and signed as those are

    They are those of the steepest descent d = argmin gᵀd + ½‖d‖² that leaves no active limit.

    Args:
        sample: the plant at rest under u, with the gradient of a cost that is to be minimised.
        margin: for each output, how near a limit or a tier's threshold counts as on it.
    """
    low, high, _ = InputLimits.or_infinite(settings)
    scale = np.ones(len(u)) if settings.scale is None else settings.scale
    scale = np.where(np.isfinite(high - low) & (high > low), high - low, scale)
    gradient, kinks = sample.total_gradient(settings.sensitivity) * scale, None
    H, below, above = np.zeros((0, len(u))), np.zeros(0), np.zeros(0)
    if settings.watches_outputs and (y := sample.outputs) is not None:
        H = dense(sample.sensitivity_or(settings.sensitivity)) * scale
        y_min, y_max = settings.output_range
        below, above = (y_min - y) / (margin + TINY), (y - y_max) / (margin + TINY)
        if tiers := settings.tiers:
            rows, excess, prices, outputs = tiers.linearised(y, H)
            on = np.abs(excess) <= np.abs(outputs) @ margin
            gradient = gradient + (prices * (excess > 0) * ~on) @ rows
            kinks = (rows[on], prices[on]) if on.any() else None

    # At length one, neither the cost's units nor an output's meet the solver's tolerances.
    size, lengths = float(norm(gradient)[0]) or 1.0, norm(H)[:, 0]
    active = np.flatnonzero((np.maximum(below, above) >= -1) & (lengths > 0))
    cone = Polytope(
        np.where(u - low <= _NEAR * scale, 0.0, -np.inf),
        np.where(high - u <= _NEAR * scale, 0.0, np.inf),
        H[active] / lengths[active, None],
        np.where(below[active] >= -1, 0.0, -np.inf),
        np.where(above[active] >= -1, 0.0, np.inf),
    )
    corners = kinks and Kinks(
        kinks[0], 0 * kinks[1], kinks[1] / size, np.zeros((len(kinks[1]), len(active)))
    )
    found = Program(np.eye(len(u)), gradient / size, cone, corners).minimum()
    of_inputs, of_rows = (size * each * (np.abs(each) > _ROUNDING) for each in found[1:3])
    of_outputs = np.zeros(settings.outputs or len(H))
    of_outputs[active] = of_rows / lengths[active]
    settled = norm(found.x)[0] <= _STATIONARY and np.all(np.maximum(below, above) <= 1)
    # An input that is held has no limit that could give way.
    return ShadowPrices(of_inputs / scale * (high > low), of_outputs, bool(settled))
