"""The predictor's filter: the fastest that keeps a margin at the corners of the uncertainty.

With a wrong model the bias feeds back on itself, through ℓ(z)/(1 + τ·s), where ℓ are the
eigenvalues of the algorithm's response times the model's error. By Nyquist's criterion that loop
is stable if no eigenvalue's locus gets as far left as −1. For a given distance from there, this is
a quadratic inequality in τ at each frequency.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import log1p
from typing import NamedTuple

import numpy as np
from msgspec.structs import astuple

from ....controller.algorithms.hhb import Hhb
from ....controller.algorithms.nesterov import HhbNes
from ....controller.arrays import TINY, Array, Mask
from ....controller.problem import Problem
from ....plants.step_response import Spectrum, StepResponse, Timing
from ...spec.model import AnyModel, Uncertainty

# The share of the way to −1 that is kept free: a half is a gain margin of two. Errors that differ
# from entry to entry and all pull one way are unlikely, so those corners need only be stable.
_MARGIN, _THIN_MARGIN = 0.5, 0.1
# In an ill-conditioned plant, such as a high-purity column, errors by entry would change the gain
# along the weak direction more than so many times. Physics makes those errors cancel (Skogestad,
# Morari and Doyle 1988), so they may not ask for a filter that is slower than the plant.
_ILL_CONDITIONED = 10.0
# A faster filter passes more noise, and gains little: the plant itself then sets the pace.
SHORTEST = 0.1
MOST_INPUTS = 200
# Up to so many inputs, it can afford a fine grid and so many random corners of each kind.
_FEW, _DRAWS = 8, 16


class Linearisation(NamedTuple):
    """The gradient near one point, as per_input·u + per_output·y, and the plant there."""

    per_input: Array
    per_output: Array
    plant: StepResponse

    def hessian(self, sensitivity: Array) -> Array:
        total = self.per_input + self.per_output @ sensitivity
        return (total + total.T) / 2


def reach_of(at_rest: Array, margin: float) -> float | None:
    """How far left of zero loci that begin so may go. No filter helps a loop unstable at rest."""
    room = min(1 + float(at_rest.min()), 1.0)
    return 1 - margin * room if room > 1e-2 else None


@dataclass(frozen=True)
class FilterDesign:
    """Derives the filter of one model.

    Attributes:
        assumed: what the predictor takes the gradient and the plant to be.
        places: what they are at some points on the way to the optimum.
        follows: the predictor is told the plant's H at each sample.
        free: the inputs that can move.
        limit_sets: outputs that may be held on their limits together, and the inputs that do it.
        metric: that of the preconditioner, if the optimizers have one.
        late: the network's round trip, in periods.
        frequencies: how many to try, if there are few inputs.
    """

    assumed: Linearisation
    places: list[Linearisation]
    uncertainty: Uncertainty
    scale: Array
    follows: bool
    free: Mask
    limit_sets: list[tuple[Mask, Mask]]
    metric: Array | None
    period: float
    late: int
    settling_time: float
    frequencies: int = 320

    @property
    def time_constant(self) -> float:
        if len(self.scale) > MOST_INPUTS:
            raise ValueError(f"filter: must be given for more than {MOST_INPUTS} inputs")
        return max(self.needed, SHORTEST * self.settling_time)

    def warnings(self, spec: AnyModel) -> list[str]:
        if len(self.scale) > MOST_INPUTS:
            return []
        found = []
        # The default is a rule of thumb for errors that pull one way, and promises no such thing.
        if spec.uncertainty and self.uncertainty.gain * self._by_entry.real.min(initial=0.0) < -1:
            found.append(
                f"if single gains of the model are wrong by {self.uncertainty.gain:.0%}, the plant "
                "may answer some move of the inputs the opposite way, which no filter makes up "
                "for. Measure the gains closely, and state a smaller model.uncertainty.gain"
            )
        return found

    def guards(self, margin: float) -> bool:
        """Whether the corners with this margin count."""
        return margin == _MARGIN or not self._is_ill_conditioned

    @cached_property
    def _is_ill_conditioned(self) -> bool:
        change = max(astuple(self.uncertainty)) * np.abs(self._by_entry).max(initial=0.0)
        return bool(change > _ILL_CONDITIONED) and self.shortest() > self.settling_time

    @cached_property
    def needed(self) -> float:
        return self.shortest(by_entry=not self._is_ill_conditioned)

    def shortest(self, margins: float = 1.0, by_entry: bool = True) -> float:
        """The filter that keeps this share of the usual margins."""
        s, least = (1 - 1 / self.z)[:, None], 0.0
        for loci, margin in self._loci():
            reach = reach_of(loci[0].real, margins * margin)
            if reach and (by_entry or margin == _MARGIN):
                a, b = reach * abs(s) ** 2, (loci * s.conj()).real + 2 * reach * s.real
                discriminant = b * b - 4 * a * (loci.real + reach)
                roots = (np.sqrt(np.abs(discriminant)) - b) / (2 * a)
                least = max(least, np.max(roots, where=discriminant > 0, initial=0.0))
        # That is the constant of a backward difference, in periods.
        return self.period / log1p(1 / least) if least else 0.0

    def _loci(self) -> Iterator[tuple[Spectrum, float]]:
        """Each loop's eigenvalues, as (frequency, eigenvalue), and the margin to keep."""
        z, assumed, modes = self.z[:, None, None], self.assumed, self.modes[1]
        model, network = assumed.plant.sampled().spectrum(self.z), z**-self.late
        believed = assumed.per_input / z + assumed.per_output @ model
        algorithms = list(self.algorithms())
        for place in self.places:
            gain = place.plant.sampled().gain if self.follows else self._gain
            for plant, margin in self.corners(place.plant):
                error = place.per_input / z + place.per_output @ plant - believed
                error = network * (modes.T @ error @ modes)
                for response in algorithms:
                    yield np.linalg.eigvals(response[:, :, None] * error), margin
                miss = network * (plant - model - (gain - self._gain) / z)
                for rows, columns in self.limit_sets:
                    yield np.linalg.eigvals(self._undone(miss, gain, rows, columns)), margin

    def holding(self, rows: Mask, columns: Mask) -> Array:
        """From an error in the outputs on their limits to the move that would undo it."""
        held = self._gain * self.scale * np.outer(rows, columns)
        lengths = np.where(rows, np.linalg.norm(held, axis=1) + TINY, np.inf)
        return np.asarray(
            self.scale[:, None] * np.linalg.pinv(held / lengths[:, None], 1e-3) / lengths
        )

    def _undone(self, miss: Spectrum, gain: Array, rows: Mask, columns: Mask) -> Spectrum:
        """The move by which a projection at once undoes a miss in the outputs on their limits."""
        held = (gain * self.scale)[np.ix_(rows, columns)]
        lengths = np.linalg.norm(held, axis=1, keepdims=True) + TINY
        missed = (miss * self.scale)[:, rows][:, :, columns]
        return np.asarray(np.linalg.pinv(held / lengths, 1e-3) @ (missed / lengths))

    @cached_property
    def _by_entry(self) -> Spectrum:
        """The loop's eigenvalues at rest, if each single gain is wrong by its whole size."""
        start, (curvatures, modes) = self.places[0], self.modes
        signs = np.random.default_rng(0).choice((-1, 1), (4 * _DRAWS, *self._gain.shape))
        loops = [(modes / curvatures).T @ start.per_output @ (signs * self._gain) @ modes]
        loops += [self._undone(signs * self._gain, self._gain, *own) for own in self.limit_sets]
        return np.concatenate([np.linalg.eigvals(loop).ravel() for loop in loops])

    def corners(self, plant: StepResponse) -> Iterator[tuple[Spectrum, float]]:
        """All eight with every entry wrong alike; then random ones, by input and by entry."""
        gains, times = ([1 - share, 1 + share] for share in astuple(self.uncertainty))
        timings = [[plant.sampled(Timing(a, b)).spectrum(self.z) for b in times] for a in times]
        spectra = np.multiply.outer(gains, timings)
        (outputs, inputs), rng = self._gain.shape, np.random.default_rng(0)
        draws = _DRAWS if inputs <= _FEW else 0
        corners = [(np.reshape(each, (3, 1, 1)), _MARGIN) for each in product((0, 1), repeat=3)]
        corners += [
            (each, _MARGIN) for each in rng.integers(2, size=(draws * (inputs > 1), 3, 1, inputs))
        ]
        corners += [
            (each, _THIN_MARGIN)
            for each in rng.integers(2, size=(draws * (outputs > 1), 3, outputs, inputs))
        ]
        rows, columns = np.indices((outputs, inputs))
        for (gain, lags, dead_time), margin in corners:
            yield np.moveaxis(spectra[gain, lags, dead_time, :, rows, columns], -1, 0), margin

    def algorithms(self) -> Iterator[Spectrum]:
        """How each mode's command answers its gradient, with derived gains and no resets.

        Gradient flow lags the most, the heavy ball rings the most, and Nesterov's is the fastest.
        """
        curvatures, back = self.modes[0], 1 / self.z[:, None]
        if not len(curvatures):
            return
        mu, lipschitz = (curvatures.min(), curvatures.max()) if self.metric is None else (1.0, 1.0)
        problem = Problem(mu=mu, lipschitz=lipschitz)
        ball, nesterov = Hhb.design(problem), HhbNes.design(problem)
        h = ball.safe_gain(problem)
        for step, momentum, look_ahead in (
            (problem.gradient_gain(), 0.0, 0.0),
            (h * h, np.exp(-ball.damping * h), 0.0),
            (nesterov.step, nesterov.beta, nesterov.beta),
        ):
            push = step * (1 + look_ahead * (1 - back))
            yield push / ((1 - back) * (1 - momentum * back) + push * curvatures * back)

    @cached_property
    def _gain(self) -> Array:
        return self.assumed.plant.sampled().gain

    @cached_property
    def modes(self) -> tuple[Array, Array]:
        """The curvatures of the cost that the algorithm sees, and their directions as columns."""
        scale = self.scale * self.free
        hessian = self.assumed.hessian(self._gain) * np.outer(scale, scale)
        basis = np.eye(len(scale))
        if self.metric is not None:
            sizes, axes = np.linalg.eigh(self.metric * np.outer(self.scale, self.scale))
            basis = axes / np.sqrt(sizes)
        curvatures, directions = np.linalg.eigh(basis.T @ hessian @ basis)
        directions = basis @ directions
        curved = curvatures > 1e-9 * np.abs(curvatures).max()
        return curvatures[curved], scale[:, None] * directions[:, curved]

    @cached_property
    def z(self) -> Spectrum:
        """From far below all dynamics up to Nyquist's frequency, and where the heavy ball rings."""
        curvatures = self.modes[0]
        spread = curvatures / curvatures.max(initial=TINY)
        slowest = max(self.settling_time / self.period + self.late, 1 / spread.min(initial=1.0))
        few = len(self.scale) <= _FEW
        grid = np.geomspace(1e-2 / slowest, np.pi, self.frequencies if few else 48)
        ringing = 2 * np.arcsin(0.4 * np.sqrt(spread)) if few else []
        return np.exp(1j * np.sort(np.concatenate([grid, ringing])))
