"""Le and Teel's LMI (9), for the hybrid heavy ball in continuous time."""

import numpy as np

from .lmi import Inequality, product

WHY_INFEASIBLE = (
    "(9b) forces P to be diagonal, and then V = P₁₁q² + P₂₂p² is not falling when the ball is at "
    "rest, as (9a) demands"
)


def flow_inequality(
    mu: float, lipschitz: float, damping: float, alpha: float, feedthrough: float = 0.0
) -> list[Inequality]:
    """(9a), for ε → 0 and the only P that (9b) allows.

    The matrix in (9b) has zeros on its diagonal, so their rows must vanish: σ₂ = 0 and P₁₂ = 0.
    A `feedthrough` of 1 gives the paper's modified B, which adds −∇f to q̇.
    """
    q, p, g = np.eye(3)
    return [
        {
            "P11": 2 * product(q, p - feedthrough * g + alpha * q),
            "P22": 2 * product(p, -damping * p - g + alpha * p),
            "sector": product(g - mu * q, lipschitz * q - g) / (mu + lipschitz),
            "downhill": -product(p, g),
        }
    ]
