"""Showing that a model's gain is below a level, at a tenth of the cost of computing it."""

import numpy as np

from ..plant import Array

# Far more than rounding, and far less than the gains at neighbouring frequencies differ by.
_ROOM = 1e-6


class GainCeiling:
    """A sufficient test of ‖C(sI − A)⁻¹B‖ < γ, by one Cholesky factorisation for each s.

    If LLᵀ ⪰ BBᵀ, an input that holds the state x is no shorter than L⁻¹(sI − A)x. So the gain is
    below γ if γ²‖L⁻¹(sI − A)x‖² − ‖Cx‖² is positive definite. Its parts do not depend on s.
    """

    def __init__(self, A: Array, B: Array, C: Array) -> None:
        self._unit = float(np.abs(B).max()) or 1.0
        B = B / self._unit
        # The added part makes L invertible where there are fewer inputs than states.
        P = np.linalg.inv(np.linalg.cholesky(B @ B.T + _ROOM * np.eye(len(A))))
        Q = P @ A
        self._PP, self._QQ, self._CC, cross = P.T @ P, Q.T @ Q, C.T @ C, P.T @ Q
        self._even, self._odd = cross + cross.T, cross - cross.T

    def holds(self, level: float, s: complex) -> bool:
        """True only if the gain at s is below the level. False may mean that it is too close."""
        if not level > 0:
            return False
        form = np.empty(self._PP.shape, complex)
        squares = abs(s) ** 2 * self._PP + self._QQ
        form.real = (
            squares - s.real * self._even - self._CC * (1 + _ROOM) * (self._unit / level) ** 2
        )
        form.imag = s.imag * self._odd
        # Rounding must not be what makes it definite.
        form[np.diag_indices_from(form)] -= 8 * len(form) * np.finfo(float).eps * squares.diagonal()
        try:
            return bool(np.isfinite(np.linalg.cholesky(form).diagonal()).all())
        except np.linalg.LinAlgError:
            return False
