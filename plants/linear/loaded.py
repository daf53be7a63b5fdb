"""Linear plants whose loads have dynamics of their own."""

import numpy as np

from ..plant import Array, Plant, numbered
from ..step_response import Analytic, StepResponse


class Loaded(Plant):
    """A linear plant whose last inputs are its loads."""

    batched = linear = True

    def __init__(self, whole: Plant, loads: int) -> None:
        self.whole, self._n = whole, len(whole.inputs) - loads
        self._none = np.zeros(len(whole.loads))
        self.inputs, self.outputs, self.remarks = (
            whole.inputs[: self._n],
            whole.outputs,
            whole.remarks,
        )
        self.loads = numbered("w", loads)

    def start(self, u: Array, load: Array) -> Array:
        return self.whole.start(_joined(u, load), self._none)

    def step(self, x: Array, u: Array, load: Array, dt: float) -> Array:
        return self.whole.step(x, _joined(u, load), self._none, dt)

    def output(self, x: Array, u: Array, load: Array) -> Array:
        return self.whole.output(x, _joined(u, load), self._none)

    def derivative(self, x: Array, u: Array, load: Array) -> Array:
        return self.whole.derivative(x, _joined(u, load), self._none)

    def steady_output(self, u: Array, load: Array) -> Array:
        return self.whole.steady_output(_joined(u, load), self._none)

    def sensitivity(self, u: Array, load: Array) -> Array:
        return self.whole.sensitivity(u, self._none)[:, : self._n]

    def lag(self, u: Array, load: Array, weight: Array, scale: Array) -> float:
        return self.whole.lag(_joined(u, load), self._none, weight, np.append(scale, 0 * load))

    def step_response(self, u: Array, load: Array, period: float) -> StepResponse:
        return self._columns(u, load, period, list(range(self._n)))

    def load_response(self, u: Array, load: Array, period: float, loads: list[int]) -> StepResponse:
        return self._columns(u, load, period, [self._n + i for i in loads])

    def _columns(self, u: Array, load: Array, period: float, columns: list[int]) -> StepResponse:
        response = self.whole.step_response(_joined(u, load), self._none, period)
        assert isinstance(response, Analytic)
        return response.of_inputs(columns)


def _joined(u: Array, load: Array) -> Array:
    runs = np.broadcast_shapes(u.shape[:-1], load.shape[:-1])
    return np.concatenate([np.broadcast_to(v, (*runs, v.shape[-1])) for v in (u, load)], axis=-1)
