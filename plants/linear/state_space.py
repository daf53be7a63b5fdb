"""Linear time-invariant plants."""

from typing import Any

import numpy as np

from ..plant import Array, Memoryless, Plant, numbered
from ..step_response import Analytic, Path, StepResponse
from .coordinates import Realisation
from .dynamics import peak_lag, require_divisor
from .validation import admitted

Polynomials = list[list[Any]]
"""Coefficients from the highest power down, as [output][input]."""


class _LinearMap:
    """A matrix that multiplies quickly if it is diagonal, and each row of a batch alike."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = np.ascontiguousarray(matrix)
        diagonal = np.diagonal(matrix).copy()
        square = matrix.shape[0] == matrix.shape[1]
        is_diagonal = square and np.count_nonzero(matrix) == np.count_nonzero(diagonal)
        self.diagonal = diagonal if is_diagonal else None

    def __call__(self, vector: Array) -> Array:
        return np.matvec(self.matrix, vector) if self.diagonal is None else self.diagonal * vector


class Static(Memoryless):
    """y = Hu + offset + load."""

    batched = linear = True

    def __init__(self, H: Array, offset: Array) -> None:
        self._H, self._offset = _LinearMap(H), offset
        self.inputs, self.outputs = numbered("u", H.shape[1]), numbered("y", H.shape[0])
        self.loads = numbered("w", H.shape[0])

    def steady_output(self, u: Array, load: Array) -> Array:
        return self._H(u) + (self._offset + load)

    def sensitivity(self, u: Array, load: Array) -> Array:
        return self._H.matrix


class StateSpace(Plant):
    """ẋ = Ax + Bu + E·load and y = Cx + Du + offset; with x⁺ if it has a sample time `dt`.

    A is stable. Without E the load adds to the input. Each step is exact, since u is held.
    """

    batched = linear = True

    def __init__(
        self,
        A: Array,
        B: Array,
        C: Array,
        D: Array,
        *,
        E: Array | None = None,
        x0: Array | None = None,
        dt: float | None = None,
        offset: Array | None = None,
    ) -> None:
        self._A, self._B, self._C, self._D = (
            _LinearMap(A),
            _LinearMap(B),
            _LinearMap(C),
            _LinearMap(D),
        )
        self._E = self._B if E is None else _LinearMap(E)
        self._x0, self._dt, self._feeds_through = x0, dt, bool(D.any())
        self.load_is_input, self._offset = E is None, offset
        self._transitions: dict[float, tuple[_LinearMap, _LinearMap, _LinearMap]] = {}
        self.inputs, self.outputs = numbered("u", B.shape[1]), numbered("y", C.shape[0])
        self.loads = numbered("w", self._E.matrix.shape[1])

        drift = A if dt is None else A - np.eye(len(A))
        self._rest = _LinearMap(-np.linalg.solve(drift, B))
        self._rest_of_load = self._rest if E is None else _LinearMap(-np.linalg.solve(drift, E))
        self._H = C @ self._rest.matrix + D

    def start(self, u: Array, load: Array) -> Array:
        if self._x0 is None:
            return self._rest(u) + self._rest_of_load(load)
        return np.broadcast_to(self._x0, (*u.shape[:-1], len(self._x0))).copy()

    def step(self, x: Array, u: Array, load: Array, dt: float) -> Array:
        of_state, of_input, of_load = self._transitions.get(dt) or self.discretise(dt)
        if self.load_is_input:
            return of_state(x) + of_input(u + load)
        return of_state(x) + of_input(u) + of_load(load)

    def output(self, x: Array, u: Array, load: Array) -> Array:
        y = self._C(x)
        if self._feeds_through:
            y = y + self._D(u + load if self.load_is_input else u)
        return y if self._offset is None else y + self._offset

    def steady_output(self, u: Array, load: Array) -> Array:
        return self.output(self._rest(u) + self._rest_of_load(load), u, load)

    def sensitivity(self, u: Array, load: Array) -> Array:
        return self._H

    def derivative(self, x: Array, u: Array, load: Array) -> Array:
        if self._dt is not None:
            raise NotImplementedError
        return self._A(x) + self._B(u) + self._E(load)

    def lag(self, u: Array, load: Array, weight: Array, scale: Array) -> float:
        A, B, C = self._A, self._B, self._C
        if self._dt is None and not any(part.diagonal is None for part in (A, B, C)):
            # Separate first-order lags each peak at zero frequency.
            lags = np.diagonal(C.matrix) * np.diagonal(B.matrix) / np.diagonal(A.matrix) ** 2
            weighted = _LinearMap(weight * (lags * scale))
            if weighted.diagonal is not None:
                return float(np.abs(weighted.diagonal).max())
            return float(np.linalg.norm(weighted.matrix, 2))
        return peak_lag(A.matrix, B.matrix * scale, weight @ C.matrix, self._dt)

    def step_response(self, u: Array, load: Array, period: float) -> StepResponse:
        A, B, C, D = (part.matrix for part in (self._A, self._B, self._C, self._D))
        return Analytic([Path(A, B, C, D, self._dt)], period)

    def load_response(self, u: Array, load: Array, period: float, loads: list[int]) -> StepResponse:
        A, E, C = (part.matrix for part in (self._A, self._E, self._C))
        D = self._D.matrix if self.load_is_input else np.zeros((len(C), E.shape[1]))
        return Analytic([Path(A, E, C, D, self._dt)], period).of_inputs(loads)

    def discretise(self, period: float) -> tuple[_LinearMap, _LinearMap, _LinearMap]:
        """The exact transition over a period: the state relaxes towards its rest point."""
        A = self._A
        if self._dt is not None:
            require_divisor(self._dt, period)
            decay = np.linalg.matrix_power(A.matrix, round(period / self._dt))
        elif A.diagonal is not None:
            decay = np.diag(np.exp(A.diagonal * period))
        else:
            from scipy.linalg import expm

            decay = expm(A.matrix * period)
        approach = np.eye(len(decay)) - decay
        maps = _LinearMap(decay), _LinearMap(approach @ self._rest.matrix)
        self._transitions[period] = (*maps, _LinearMap(approach @ self._rest_of_load.matrix))
        return self._transitions[period]


def linear_plant(
    A: Array,
    B: Array,
    C: Array,
    D: Array,
    *,
    period: float,
    E: Array | None = None,
    x0: Array | None = None,
    dt: float | None = None,
    offset: Array | None = None,
) -> Plant:
    """The plant for a user's matrices. Its states need not be theirs."""
    entering = np.column_stack([part for part in (B, E, x0) if part is not None])
    inputs, loads = B.shape[1], 0 if E is None else E.shape[1]
    direct = np.pad(D, [(0, 0), (0, entering.shape[1] - inputs)])
    given = Realisation(A, entering, C, dt is not None)
    model, remarks = admitted(given, direct)
    if model is not given:
        A, B, C = model.A, model.B[:, :inputs], model.C
        E = None if E is None else model.B[:, inputs : inputs + loads]
        x0 = None if x0 is None else model.B[:, -1]
    plant: Plant
    if len(A):
        plant = StateSpace(A, B, C, D, E=E, x0=x0, dt=dt, offset=offset)
        plant.discretise(period)
    else:
        plant = Static(D, np.zeros(len(D)) if offset is None else offset)
    plant.remarks = remarks
    return plant


def realise(
    numerators: Polynomials, denominators: Polynomials
) -> tuple[Array, Array, Array, Array]:
    """(A, B, C, D) of a matrix of transfer functions, with coefficients from the highest power.

    Each entry gets its own states, in controller form. python-control needs Slycot for this.
    """
    rows, columns = len(numerators), len(numerators[0])
    D = np.zeros((rows, columns))
    entries = []
    for i, j in np.ndindex(rows, columns):
        num = np.trim_zeros(np.asarray(numerators[i][j], dtype=float), "f")
        den = np.trim_zeros(np.asarray(denominators[i][j], dtype=float), "f")
        if len(den) == 0:
            raise ValueError("a denominator is zero")
        if len(num) > len(den):
            raise ValueError("a numerator has a higher degree than its denominator")
        if len(num):
            num, den = np.pad(num, (len(den) - len(num), 0)) / den[0], den / den[0]
            D[i, j] = num[0]
            entries.append((i, j, num[1:] - num[0] * den[1:], den[1:]))
    order = sum(len(den) for *_, den in entries)
    A, B, C = np.zeros((order, order)), np.zeros((order, columns)), np.zeros((rows, order))
    first = 0
    for i, j, residue, den in entries:
        if len(den):
            own = slice(first, first + len(den))
            A[own, own] = np.eye(len(den), k=-1)
            A[first, own], B[first, j], C[i, own] = -den, 1.0, residue
            first = own.stop
    return A, B, C, D
