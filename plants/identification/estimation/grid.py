"""The best start for one input's lag, by linear least squares over a grid."""

import numpy as np

from ...differences import Array
from .evidence import PRICE
from .lags import Lag
from .regression import Estimate, LagRegression, ModelStructure


class LagGrid:
    """Lags of one structure from one input, and the responses of their terms."""

    def __init__(self, data: LagRegression, source: int, lags: list[Lag]) -> None:
        self._data, self._source, self._lags = data, source, lags
        u = data.inputs[source]
        self._terms = data.weighed([term for lag in lags for term in lag.responses(u, data.times)])

    def best(self, structure: ModelStructure) -> ModelStructure:
        """With the lag that best explains what the others leave."""
        others = Estimate(self._data, structure.having(self._source, None))
        saved = self._saved(others.unexplained(self._terms), others.residual)
        return structure.having(self._source, self._lags[saved.argmax()])

    def improved(self, structure: ModelStructure) -> ModelStructure:
        return min(structure, self.best(structure), key=lambda s: Estimate(self._data, s).loss)

    def promising(self, estimate: Estimate) -> bool:
        """Whether some lag could explain more than white noise would: Rao's score test."""
        basis = estimate.tangents
        saved = self._saved(self._terms - basis @ (basis.T @ self._terms), estimate.residual)
        return bool(saved.max() * len(estimate.residual) > PRICE * estimate.loss)

    def _saved(self, news: Array, residual: Array) -> Array:
        """The fall in the squared residual that each lag's columns can bring."""
        each = news.T.reshape(len(self._lags), -1, len(residual))
        gram, along = each @ each.mT, each @ residual
        ridge = 1e-9 * np.eye(gram.shape[1]) * (1 + gram)
        return np.asarray((along * np.linalg.solve(gram + ridge, along[..., None])[..., 0]).sum(1))
