"""Costs Φ(u, y) of the plant's inputs and outputs."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from msgspec import Struct

from .arrays import Array, compact, dense, times, transposed_times

Partials = tuple[Array, Array]
"""∇ᵤΦ and ∇ᵧΦ."""


class Curvature(NamedTuple):
    """Constants of a cost that hold everywhere: μ (or its PL constant), L and ℓ."""

    mu: float
    lipschitz: float
    concavity: float = 0.0


class Objective(Struct, frozen=True):
    """A cost. Its value and its derivatives take a leading batch axis."""

    quadratic: ClassVar[bool] = False
    """Whether its partials are affine, so that `weights` and `hessian` hold everywhere."""

    @property
    def weights(self) -> tuple[Array | None, Array | None]:
        """R and Q, which weigh the distances from the set-points `u_ref` and `y_ref`, if any."""
        return None, None

    @property
    def outputs(self) -> int | None:
        """The number of outputs, if its terms show it."""
        return None

    def cost(self, u: Array, y: Array) -> Array:
        raise NotImplementedError

    def partials(self, u: Array, y: Array) -> Partials:
        raise NotImplementedError

    def gradient(self, u: Array, y: Array, sensitivity: Array) -> Array:
        """∇ᵤΦ + Hᵀ∇ᵧΦ: the gradient of the steady-state cost, if y is the steady output."""
        direct, through_outputs = self.partials(u, y)
        return direct + transposed_times(sensitivity, through_outputs)

    def hessian(self, sensitivity: Array) -> Array:
        """R + HᵀQH: the steady-state Hessian of a `quadratic` cost on a linear plant."""
        (R, Q), size = self.weights, sensitivity.shape[1]
        total = np.zeros((size, size)) if R is None else dense(R)
        return total if Q is None else total + sensitivity.T @ dense(Q) @ sensitivity

    def curvature(self) -> Curvature | None:
        """Global constants with respect to y, where they are known."""
        return None


class Quadratic(Objective, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """½(y − y_ref)ᵀQ(y − y_ref) + ½(u − u_ref)ᵀR(u − u_ref) + qᵀy + rᵀu + constant.

    Q and R are symmetric, and may be given by their diagonals. Omitted terms are zero.
    """

    Q: Array | None = None
    R: Array | None = None
    y_ref: Array | None = None
    u_ref: Array | None = None
    q: Array | None = None
    r: Array | None = None
    constant: float = 0.0

    quadratic: ClassVar[bool] = True

    @property
    def weights(self) -> tuple[Array | None, Array | None]:
        return self.R, self.Q

    @property
    def outputs(self) -> int | None:
        return next((len(term) for term in (self.Q, self.y_ref, self.q) if term is not None), None)

    def cost(self, u: Array, y: Array) -> Array:
        of_inputs = _value(u, self.R, self.u_ref, self.r)
        return of_inputs + _value(y, self.Q, self.y_ref, self.q) + self.constant

    def partials(self, u: Array, y: Array) -> Partials:
        return _slope(u, self.R, self.u_ref, self.r), _slope(y, self.Q, self.y_ref, self.q)


def _slope(x: Array, weight: Array | None, ref: Array | None, linear: Array | None) -> Array:
    slope = 0.0 * x if weight is None else times(weight, x if ref is None else x - ref)
    return slope if linear is None else slope + linear


def _value(x: Array, weight: Array | None, ref: Array | None, linear: Array | None) -> Array:
    value: Array = np.vecdot(x if ref is None else x - ref, _slope(x, weight, ref, None)) / 2
    return value if linear is None else value + np.vecdot(x, linear)


def least_squares(A: Array, b: Array) -> Quadratic:
    """‖Ay − b‖², centred on its solution so that small gaps keep their digits."""
    solution = np.linalg.lstsq(A, b)[0]
    residual = A @ solution - b
    return Quadratic(Q=compact(2 * A.T @ A), y_ref=solution, constant=float(residual @ residual))


def random_quadratic(size: int, condition: float, seed: int) -> Quadratic:
    """½yᵀQy + bᵀy with μ = 1 and L = condition, drawn as in Le and Teel (2021), Section V-B."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.svd(rng.standard_normal((size, size)))[0]
    roots = rng.uniform(1, np.sqrt(condition), size)
    roots[-1], roots[0] = np.sqrt(condition), 1.0
    Q = (basis * roots**2) @ basis.T
    b = rng.uniform(-100, 100, size)
    solution = -np.linalg.solve(Q, b)
    return Quadratic(Q=(Q + Q.T) / 2, y_ref=solution, constant=float(b @ solution) / 2)


class Logistic(Objective, frozen=True):
    """Σ log(1 + exp(−bᵢ·aᵢᵀy)) + ½·regularization·‖y‖², with labels bᵢ = ±1."""

    features: Array
    labels: Array
    regularization: float = 0.0

    def cost(self, u: Array, y: Array) -> Array:
        losses = np.logaddexp(0.0, -self.labels * times(self.features, y))
        total: Array = losses.sum(axis=-1) + self.regularization / 2 * np.vecdot(y, y)
        return total

    def partials(self, u: Array, y: Array) -> Partials:
        # The logistic function, written with tanh so that it cannot overflow.
        doubt = (1 - np.tanh(self.labels * times(self.features, y) / 2)) / 2
        pull = transposed_times(self.features, self.labels * doubt)
        return 0.0 * u, self.regularization * y - pull

    def curvature(self) -> Curvature:
        lipschitz = float(np.linalg.norm(self.features, 2)) ** 2 / 4 + self.regularization
        return Curvature(max(self.regularization, 1e-12 * lipschitz), lipschitz)


class PolyakLojasiewicz(Objective, frozen=True):
    """Σ yᵢ² + 3·sin²(yᵢ), which is not convex (Karimi, Nutini and Schmidt 2016)."""

    def cost(self, u: Array, y: Array) -> Array:
        total: Array = (y * y + 3 * np.sin(y) ** 2).sum(axis=-1)
        return total

    def partials(self, u: Array, y: Array) -> Partials:
        return 0.0 * u, 2 * y + 3 * np.sin(2 * y)

    def curvature(self) -> Curvature:
        return Curvature(mu=1 / 32, lipschitz=8.0, concavity=4.0)


class Function(Objective, frozen=True):
    """A user's `value(u, y)` and its partials, called a run at a time."""

    value: Callable[[Array, Array], Any]
    slopes: Callable[[Array, Array], Any]

    def cost(self, u: Array, y: Array) -> Array:
        if u.ndim > 1:
            return np.array([self.cost(*row) for row in zip(u, y, strict=True)])
        # Copies, so that a function that works in place cannot alter the loop.
        return np.asarray(self.value(u.copy(), y.copy()), dtype=float).reshape(())

    def partials(self, u: Array, y: Array) -> Partials:
        if u.ndim > 1:
            rows = [self.partials(*row) for row in zip(u, y, strict=True)]
            return np.array([row[0] for row in rows]), np.array([row[1] for row in rows])
        direct, through_outputs = self.slopes(u.copy(), y.copy())
        return np.zeros_like(u) + direct, np.zeros_like(y) + through_outputs
