"""The cost about a predicted steady state, from its slopes at the measurement."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ..arrays import Array, clip, norm


class Expansion(NamedTuple):
    """In the inputs z, which are in units of their ranges.

    Attributes:
        partials: ∇ᵤΦ and ∇ᵧΦ, end to end, at the prediction.
        gradient, hessian: of the steady-state cost. The plant's own curvature is not in the latter.
        lasting: what is left of the partials at the best input that this Hessian knows of. Wrong
            gains move an optimum only by so much, so at reachable set-points it is zero.
        stake: the size of that, as a cost over the inputs' ranges.
        economic: the stake over the same size of the measured partials, up to 1. It is near 1
            for prices, and near 0 for set-points.
    """

    partials: Array
    gradient: Array
    hessian: Array
    lasting: Array
    stake: Array
    economic: Array


class LocalCost(NamedTuple):
    """The cost's Hessian in (u, y), its convex part, and the ranges and swings of (u, y)."""

    hessian: Array
    convex: Array
    sizes: Array

    @classmethod
    def of(cls, hessian: Array, sizes: Array) -> Self:
        units = np.outer(sizes + 1e-100, sizes + 1e-100)
        values, vectors = np.linalg.eigh(hessian * units)
        return cls(hessian, (vectors * np.maximum(values, 0.0)) @ vectors.T / units, sizes)

    def expanded(
        self, measured: Array, change: Array, gains: Array, box: tuple[Array, Array]
    ) -> Expansion:
        """From the `measured` partials, the `change` of (u, y) since, ∂y/∂z, and the z allowed."""
        n = gains.shape[-1]
        jacobian = np.empty((*gains.shape[:-2], len(self.sizes), n))
        jacobian[..., :n, :], jacobian[..., n:, :] = np.diag(self.sizes[:n]), gains
        partials = measured + np.matvec(self.hessian, change)
        gradient, hessian = np.vecmat(partials, jacobian), jacobian.mT @ self.convex @ jacobian
        pull = norm(measured * self.sizes)
        least = 1e-6 * (pull + hessian.trace(0, -2, -1)[..., None]) + 1e-150
        newton = np.linalg.solve(hessian + least[..., None] * np.eye(n), -gradient[..., None])
        lasting = partials + np.matvec(
            self.hessian, np.matvec(jacobian, clip(newton[..., 0], *box))
        )
        stake = norm(lasting * self.sizes) + least
        economic = stake / np.maximum(pull, stake)
        return Expansion(partials, gradient, hessian, lasting, stake, economic)


class LocalModel(NamedTuple):
    """What a learner knows about the predicted point, with the inputs in units of their `ranges`.

    Attributes:
        hessian: of the cost, as if the plant were linear.
        bend: a bound on what the plant's curvature adds to that.
        stake: the cost that depends on the gains, over the inputs' ranges.
        trust, band: the least and the greatest move of the inputs, and of the outputs.
        uncertainty: from the output limits' multipliers to the gradient's covariance.
        slowness: how many times longer than the model's the plant's lag is taken to be.
    """

    ranges: Array
    hessian: Array
    bend: Array
    stake: Array
    trust: tuple[Array, Array]
    band: tuple[Array, Array] | None
    uncertainty: Callable[[Array], Array]
    slowness: Array

    @property
    def metric(self) -> Array:
        """The curvature that a step allows for: two stakes beyond what it has seen."""
        return self.curvature(2.0)

    def curvature(self, unknown: float, known: float = 1.0) -> Array:
        """With so many stakes for what has not been learnt, and this share of the `bend`."""
        added = known * self.bend + unknown * self.stake
        return np.asarray(self.hessian + added[..., None] * np.eye(len(self.ranges)))
