"""Linear plants, from their matrices or transfer functions."""

from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from ....controller.algorithm import Positive
from ....controller.arrays import Array
from ....plants.linear.dead_time import Delayed
from ....plants.linear.state_space import Static, linear_plant, realise
from ....plants.plant import Plant
from ..values import Matrix, Vector
from .base import Linear, Setup

DeadTimes = Annotated[
    float | list[list[float]] | str, Meta(description="In seconds: one number, or [output][input]")
]


class StaticSpec(Linear, frozen=True, kw_only=True, tag="static"):
    """y = Hu + offset."""

    H: Matrix = 1.0
    offset: Vector = 0.0

    def build(self, setup: Setup) -> Plant:
        size = None
        if isinstance(self.H, float):
            size = setup.inputs or setup.read.length("offset", self.offset) or setup.outputs
        H = setup.read.matrix("H", self.H, size, size)
        return self.split(Static(H, setup.read.vector("offset", self.offset, len(H))))


class StateSpaceSpec(Linear, frozen=True, kw_only=True, tag="state-space"):
    """ẋ = Ax + Bu + E·load and y = Cx + Du + offset; discrete, if it has a sample time dt."""

    A: Matrix
    B: Matrix
    C: Matrix = 1.0
    D: Matrix = 0.0
    E: Matrix | None = None
    x0: Vector | None = None
    dt: Positive | None = None
    offset: Vector | None = None

    def build(self, setup: Setup) -> Plant:
        read = setup.read
        states = read.length("A", self.A)
        if states is None:
            rows = None if isinstance(self.B, float) else len(read.array("B", self.B))
            states = rows or read.length("x0", self.x0) or setup.inputs or setup.outputs or 1
        A = read.matrix("A", self.A, states, states)
        B, C = read.matrix("B", self.B, states, None), read.matrix("C", self.C, None, states)
        for key, value, meant in (("B", self.B, "[[0], [1]]"), ("C", self.C, "[[1, 0]]")):
            if isinstance(value, list) and 0 in value:
                raise ValueError(
                    f"{key}: a flat list is a diagonal matrix, which a zero makes unlikely to be "
                    f"meant. Write its rows, as in {meant}"
                )
        D = read.matrix("D", self.D, len(C), B.shape[1])
        E = None if self.E is None else read.matrix("E", self.E, states, None)
        if self.loads and E is None:
            raise ValueError("loads: names the columns of E, which is missing")
        x0 = read.optional_vector("x0", self.x0, states)
        offset = read.optional_vector("offset", self.offset, len(C))
        plant = linear_plant(A, B, C, D, E=E, x0=x0, dt=self.dt, offset=offset, period=setup.period)
        return self.labelled(plant)


class TransferFunctionSpec(Linear, frozen=True, kw_only=True, tag="transfer-function"):
    """Coefficients from the highest power down, or a matrix of such lists: [output][input]."""

    num: float | list[float | list[list[float]]]
    den: list[float | list[list[float]]]
    delay: DeadTimes = 0.0
    dt: Positive | None = None
    offset: Vector | None = None

    def build(self, setup: Setup) -> Plant:
        num, den = _polynomials("num", self.num), _polynomials("den", self.den)
        if len(den) == len(den[0]) == 1:
            den = [den[0] * len(num[0])] * len(num)
        if (len(num), len(num[0])) != (len(den), len(den[0])):
            raise ValueError("den: must be one polynomial, or a matrix of the same shape as num")
        offset = setup.read.optional_vector("offset", self.offset, len(num))
        dead_times = self._dead_times(setup, len(num), len(num[0]))
        if dead_times.any():
            offset = np.zeros(len(num)) if offset is None else offset
            return self.split(Delayed(num, den, dead_times, offset, self.dt, setup.period))
        plant = linear_plant(*realise(num, den), dt=self.dt, offset=offset, period=setup.period)
        return self.split(plant)

    def _dead_times(self, setup: Setup, rows: int, columns: int) -> Array:
        given = setup.read.array("delay", self.delay)
        if given.ndim and given.shape != (rows, columns):
            raise ValueError(f"delay: must be one number, or {rows}×{columns} as [output][input]")
        return np.full((rows, columns), given)


def _polynomials(key: str, value: Any) -> list[list[Any]]:
    entries = value if isinstance(value, list) else [value]
    if entries and all(np.isscalar(entry) for entry in entries):
        return [[entries]]
    if {len(row) if isinstance(row, list) else 0 for row in entries} in ({0}, set()) or any(
        not isinstance(row, list) or len(row) != len(entries[0]) for row in entries
    ):
        raise ValueError(f"{key}: must be a list of coefficients, or equally long rows of them")
    return entries
