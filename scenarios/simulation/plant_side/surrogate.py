"""Linear plants that differ from run to run, as one batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import astuple

from ....controller.arrays import Array
from ....controller.settings import Response
from ....controller.transient import Transient
from ...design.loop import Surrogate

_ONE_SAMPLE = np.ones(1)


class Surrogates:
    """Stepped like a `Plant`, but without a load. The state is the last input and the transient."""

    def __init__(self, each: Sequence[Surrogate]) -> None:
        response, (_, self._u, self._y) = each[0].response, astuple(each[0])
        if len(each) > 1:
            fields = zip(*(astuple(own.response) for own in each), strict=True)
            stacked: list[Any] = [None if own[0] is None else np.array(own) for own in fields]
            response = Response(*stacked)
        self._transient = Transient.of(response)

    def start(self, u: Array, load: Array) -> Array:
        return np.concatenate([u, self._transient.at_rest() + 0 * u[..., :1]], axis=-1)

    def step(self, x: Array, u: Array, load: Array, dt: float) -> Array:
        last, transient = x[..., : len(self._u)], x[..., len(self._u) :]
        return np.concatenate([u, self._transient.after(transient, u - last, _ONE_SAMPLE)], axis=-1)

    def output(self, x: Array, u: Array, load: Array) -> Array:
        steady: Array = self._y + np.matvec(self._transient.gain, u - self._u)
        return steady + self._transient.now(x[..., len(self._u) :])
