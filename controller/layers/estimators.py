"""Gradients and sensitivities learnt from the plant itself, by stepping its inputs."""

from typing import ClassVar, Literal, Self, TypeVar

import numpy as np
from msgspec.structs import replace

from ..algorithm import Algorithm
from ..arrays import TINY, Array, Mask, anywhere, clip, dense, norm, times
from ..limits import InputLimits
from ..sample import Sample, needed
from ..settings import MAX_DIMENSION, Estimator, Settings
from ..traits import Traits
from .layer import Layer, LayerState, S, Scaled, Signals

# In dithers. An input that moves less has not followed its command, and its slope would be noise.
_LEAST_MOVE = 0.05
# One that is further from its centre has been moved by someone else, and has upset the plant.
_MOST_MOVE = 4.0
_DRIFTS = 3
# What is left of the slope of an input that did not move.
_NO_SLOPE = 1e-60

E = TypeVar("E", bound=LayerState)


class PlaneFit(LayerState, frozen=True):
    """A plane through a cycle's samples: row 0 is its height, and the rest are its slopes.

    Attributes:
        count: the samples since the cycle began.
        gram, cross: the normal equations of the cycle so far.
        plane: the fit to the last whole cycle.
    """

    count: Array
    gram: Array
    cross: Array
    plane: Array


class FinalFit(PlaneFit, frozen=True):
    """`known` is 1 once the plane is there to stay."""

    known: Array


class Seeking(PlaneFit, frozen=True):
    """A fit, and what it takes to tell a slope from a drift in time.

    Attributes:
        ramp, tilt: what a drift of one a sample would add to `cross`, and to `plane`.
        centre: the input about which `plane` was fitted, in dithers.
        drifts: how far the height has moved by itself, a sample, in each of the last cycles.
    """

    ramp: Array
    tilt: Array
    centre: Array
    drifts: Array


class Regression(LayerState, frozen=True):
    """Points are (u/dither, y), averaged over a step.

    Attributes:
        count: the samples since the cycle began.
        total, last: this step's point so far, and the one of the step before.
        slopes, information: what has been learnt on top of the first guess, and of a unit prior.
    """

    count: Array
    total: Array
    last: Array
    slopes: Array
    information: Array


class Probing(Layer[S], frozen=True):
    """Holds each input in turn at +dither and at −dither. A restart begins the cycle anew.

    Steps, unlike sine waves, need no knowledge of the plant's phase: waiting is enough. Every fit
    uses the inputs that were really applied, so limits, delay and loss do not bias it.
    """

    estimator: Estimator
    scaled: Scaled
    first_guess: Array | None
    watches_outputs: bool
    pinned: Mask

    method: ClassVar[str]
    feedback: ClassVar[Literal["partials", "value"]] = "partials"
    persistent: ClassVar[bool] = True

    @classmethod
    def of(cls, settings: Settings, algorithm: Algorithm) -> Self | None:
        if settings.estimator is None or settings.estimator.method != cls.method:
            return None
        scaled = Scaled(algorithm, settings.scale)
        low, high, _ = limits = InputLimits.or_infinite(settings)
        room = np.minimum(
            high - low,
            limits.rates().min(axis=0) * settings.period * settings.estimator.cycle,
        )
        pinned = room < 4 * _LEAST_MOVE * settings.estimator.dither
        return cls(
            settings.estimator, scaled, settings.sensitivity, settings.watches_outputs, pinned
        )

    @classmethod
    def declare(cls, settings: Settings, traits: Traits) -> Traits:
        if settings.estimator is None or settings.estimator.method != cls.method:
            return traits
        n, p = len(settings.estimator.dither), settings.outputs or MAX_DIMENSION
        return replace(
            traits,
            feedback=cls.feedback,
            needs_inputs=True,
            needs_outputs=traits.needs_outputs or cls.feedback == "partials",
            dither=settings.estimator.dither,
            persistent=cls.persistent,
            cycle=settings.estimator.cycle,
            linear=False,
            growth=traits.growth + 3 * (n + 1) * (n + 1 + p),
        )

    @property
    def size(self) -> int:
        return len(self.estimator.dither)

    @property
    def dwell(self) -> int:
        return self.estimator.wait + self.estimator.average

    def _dither(self, count: Array) -> Array:
        turn = (count - 1) // self.dwell
        chosen = np.arange(self.size) == turn // 2
        offset: Array = chosen * (1 - 2 * (turn % 2)) * self.estimator.dither
        return offset

    def _dithered(self, count: Array, signals: Signals) -> Signals:
        """With the dither that the last command had, which a restart must know."""
        return replace(signals, dither=self._dither(count))

    def _tick(self, count: Array, like: Array) -> tuple[Array, Mask]:
        """The count for each run, and whether the plant has settled since its step."""
        count = count + np.zeros_like(like[..., :1])
        return count, (count > 0) & ((count - 1) % self.dwell >= self.estimator.wait)

    def _regressor(self, count: Array, sample: Sample, centre: Array) -> tuple[Array, Array]:
        """Each run's count, and (1, the offset in dithers), or zeros while the plant settles."""
        count, settled = self._tick(count, centre)
        offset = (needed(sample.inputs, "inputs", "step tests") - centre) / self.estimator.dither
        return count, np.concatenate([np.ones_like(count), offset], axis=-1) * settled

    def _fit(
        self, fit: PlaneFit, count: Array, regressor: Array, values: Array
    ) -> tuple[PlaneFit, Mask]:
        """The fit with one more sample, and the inputs that moved, if this ends their cycle."""
        gram = fit.gram + _outer(regressor, regressor)
        cross = fit.cross + _outer(regressor, values)
        plane, done = fit.plane + np.zeros_like(cross), count == self.estimator.cycle
        moved = np.zeros(regressor[..., 1:].shape, dtype=bool)
        if anywhere(done):
            moved = done & _moved(gram)
            plane = np.where(done[..., None], _solved(gram, cross), plane)
        keep = ~done[..., None]
        return PlaneFit(count % self.estimator.cycle + 1, gram * keep, cross * keep, plane), moved

    def _slopes(self, plane: Array) -> Array:
        return np.swapaxes(plane[..., 1:, :], -1, -2) / self.estimator.dither


class StepTest(Probing[FinalFit], frozen=True):
    """One cycle of steps before the optimizer starts gives the sensitivity for the whole run.

    H = argmin Σ ‖y − c − H·(u − u0)‖², over the settled samples.
    """

    method: ClassVar[str] = "step-test"
    persistent: ClassVar[bool] = False

    def start(self) -> FinalFit:
        return FinalFit(*np.zeros((5, 1)))

    def restart(self, state: FinalFit, signals: Signals) -> tuple[FinalFit, Signals]:
        """A finished test stands, unless it had to leave out an input that is free now."""
        if state.plane.ndim < 2:
            return state, signals
        untested = (np.abs(state.plane[..., 1:, :]) < _NO_SLOPE).all(axis=-1) & ~self.pinned
        known = state.known * ~untested.any(axis=-1, keepdims=True)
        fresh = replace(_emptied(state, "count", "gram", "cross"), known=known)
        signals = self._dithered(state.count * (1 - state.known), signals)
        return fresh.where(signals.restarting, state), signals

    def update(self, state: FinalFit, signals: Signals) -> tuple[FinalFit, Signals]:
        sample, known = signals.sample, state.known + np.zeros_like(signals.command[..., :1]) == 1
        if not known.all():
            outputs = needed(sample.outputs, "outputs", "step tests")
            centre = self.scaled.probe(signals.state)
            count, regressor = self._regressor(state.count, sample, centre)
            fit, moved = self._fit(state, count, regressor, outputs)
            upset = np.abs(regressor).max(axis=-1, keepdims=True) > _MOST_MOVE
            if anywhere(upset):
                fit = _emptied(fit, "count", "gram", "cross").where(upset, fit)
            # An H for the whole run must wait for a cycle that every input has followed.
            done = (
                (moved | self.pinned).all(axis=-1, keepdims=True)
                & (fit.count == 1)
                & (state.count > 0)
            )
            plane = np.where(known[..., None], state.plane, fit.plane)
            state = FinalFit(fit.count, fit.gram, fit.cross, plane, (known | done).astype(float))
        sample = replace(sample, sensitivity=self._slopes(state.plane))
        dither = self._dither(state.count) * (1 - state.known)
        return state, replace(signals, sample=sample, ready=known, dither=dither)


class ExtremumSeeking(Probing[Seeking], frozen=True):
    """Each cycle of steps gives one gradient of the measured cost, and one algorithm step.

        g = argmin Σ (Φ − c − ⟨g, u − u_centre⟩)², over the cycle's settled samples

    Within one cycle a drift looks like a slope. From cycle to cycle it shows, as a change of height
    that the move does not explain, and once it has been steady for a few it is taken out.
    """

    method: ClassVar[str] = "extremum-seeking"
    feedback: ClassVar[Literal["partials", "value"]] = "value"

    def start(self) -> Seeking:
        zero = np.zeros(1)
        return Seeking(zero, zero, zero, zero, zero, zero, zero, np.zeros((_DRIFTS, 1)))

    def restart(self, state: Seeking, signals: Signals) -> tuple[Seeking, Signals]:
        """The drift is forgotten too, since the height may have jumped meanwhile."""
        if state.plane.ndim < 2:
            return state, signals
        fresh = _emptied(state, "count", "gram", "cross", "ramp", "drifts")
        return fresh.where(signals.restarting, state), self._dithered(state.count, signals)

    def update(self, state: Seeking, signals: Signals) -> tuple[Seeking, Signals]:
        sample, centre = signals.sample, self.scaled.probe(signals.state)
        values = needed(sample.cost, "cost", "extremum seeking")
        if self.watches_outputs:
            outputs = needed(sample.outputs, "outputs", "output limits")
            values = np.concatenate([values, outputs], axis=-1)
        count, regressor = self._regressor(state.count, sample, centre)
        fit, moved = self._fit(state, count, regressor, values)
        done, ramp = count == self.estimator.cycle, state.ramp + regressor * count
        plane, place = fit.plane, centre / self.estimator.dither
        tilt = state.tilt + 0 * ramp[..., None]
        drifts = state.drifts + 0 * plane[..., :1, :]
        if anywhere(done):
            new = _solved(state.gram + _outer(regressor, regressor), ramp[..., None])
            latest, clear = self._drift(state, plane, new, (place - state.centre)[..., None, :])
            seen = np.concatenate([drifts[..., 1:, :], latest], axis=-2)
            drifts = np.where(done[..., None] & clear, seen, drifts)
            tilt = np.where(done[..., None], new, tilt)
            plane = _without_drift(plane, tilt[..., 1:, :], drifts)
        slopes = self._slopes(plane)
        at_centre = replace(
            sample,
            gradient=slopes[..., 0, :],
            output_gradient=None,
            inputs=centre,
            outputs=plane[..., 0, 1:],
            sensitivity=slopes[..., 1:, :],
        )
        place = np.where(done, place, state.centre)
        state = Seeking(
            fit.count, fit.gram, fit.cross, fit.plane, ramp * ~done, tilt, place, drifts
        )
        ready = moved.any(axis=-1, keepdims=True)
        return state, replace(
            signals, sample=at_centre, ready=ready, dither=self._dither(fit.count)
        )

    def _drift(self, last: Seeking, plane: Array, tilt: Array, move: Array) -> tuple[Array, Mask]:
        """The drift since the last cycle, and whether this move lets it be told from a slope."""
        samples = self.estimator.cycle + _unexplained(last.tilt, tilt, move)
        clear = np.abs(samples) > self.estimator.cycle / 2
        return _unexplained(last.plane, plane, move) / np.where(clear, samples, 1.0), clear


class LeastSquares(Probing[Regression], frozen=True):
    """Recursive least squares on the changes of u and y from one settled step to the next.

        P⁺ = λ·P + Δu·Δuᵀ,    H⁺ = H + (Δy − H·Δu)·Δuᵀ·(P⁺)⁻¹

    The algorithm moves at those steps too, and so adds to the excitation.
    """

    method: ClassVar[str] = "least-squares"

    def start(self) -> Regression:
        return Regression(*np.zeros((5, 1)))

    def restart(self, state: Regression, signals: Signals) -> tuple[Regression, Signals]:
        fresh = _emptied(state, "count", "total")
        return fresh.where(signals.restarting, state), self._dithered(state.count, signals)

    def update(self, state: Regression, signals: Signals) -> tuple[Regression, Signals]:
        sample, dither = signals.sample, self.estimator.dither
        u = needed(sample.inputs, "inputs", "least squares")
        y = needed(sample.outputs, "outputs", "least squares")
        point = np.concatenate([u / dither, y], axis=-1)
        count, settled = self._tick(state.count, u)
        total = state.total + point * settled / self.estimator.average
        last = np.where(count == 0, point, state.last)
        due = (count > 0) & (count % self.dwell == 0)
        guess = dense(needed(self.first_guess, "sensitivity", "a first estimate")) * dither
        prior, each_run = np.eye(self.size), 0 * count[..., None]
        learnt, informed = state.slopes + each_run * guess, state.information + each_run * prior
        if anywhere(due):
            moved = (due & (norm((total - last)[..., : self.size]) > _LEAST_MOVE))[..., None]
            slopes, information = self._corrected(
                guess, guess + learnt, prior + informed, total - last
            )
            learnt = np.where(moved, slopes - guess, learnt)
            informed = np.where(due[..., None], information - prior, informed)
        count = count % self.estimator.cycle + 1
        state = Regression(count, total * ~due, np.where(due, total, last), learnt, informed)
        sample = replace(sample, sensitivity=(guess + learnt) / dither)
        return state, replace(signals, sample=sample, ready=due, dither=self._dither(count))

    def _corrected(
        self, guess: Array, slopes: Array, information: Array, change: Array
    ) -> tuple[Array, Array]:
        du, dy = np.split(change, [self.size], axis=-1)
        kept = self.estimator.forgetting
        # What is forgotten is replaced by a weak prior, so an idle input cannot wind up the gain.
        floor = (1 - kept) * 0.1 * np.eye(self.size)
        information = kept * information + floor + _outer(du, du)
        # A load change looks like a huge sensitivity. No one step may claim more than this.
        # Counted from the estimate alone, that would never let it pass through zero.
        row_lengths = np.maximum(*(np.linalg.norm(each, axis=-1) for each in (slopes, guess / 4)))
        plausible = np.where(row_lengths > 0, 2 * row_lengths * norm(du), np.inf)
        innovation = clip(dy - times(slopes, du), -plausible, plausible)
        direction = np.linalg.solve(information, du[..., None])[..., 0]
        return slopes + _outer(innovation, direction), information


def _emptied(state: E, *fields: str) -> E:
    return replace(state, **{name: 0 * getattr(state, name) for name in fields})


def _moved(gram: Array) -> Mask:
    """Over a whole cycle, each input's offset would have the variance 1/n."""
    count = gram[..., 0, :1] + TINY
    variance = np.diagonal(gram, 0, -2, -1)[..., 1:] / count - (gram[..., 0, 1:] / count) ** 2
    return np.asarray(variance * variance.shape[-1] > _LEAST_MOVE**2)


def _solved(gram: Array, cross: Array) -> Array:
    """The least-squares plane. A huge ridge gives an input that did not move the slope zero."""
    ridge = np.concatenate(
        [np.full_like(gram[..., 0, :1], TINY), np.where(_moved(gram), 1e-9, 1e100)], -1
    )
    return np.linalg.solve(gram + ridge[..., None] * np.eye(gram.shape[-1]), cross)


def _unexplained(old: Array, new: Array, move: Array) -> Array:
    """The change of height from one plane to the next, less what their slopes make of the move."""
    return np.asarray((new - old)[..., :1, :] - move @ (new + old)[..., 1:, :] / 2)


def _without_drift(plane: Array, tilt: Array, drifts: Array) -> Array:
    """Noise or one step of a load is no drift, and one that hardly tilts the plane is harmless."""
    latest, slopes = drifts[..., -1:, :], plane[..., 1:, :]
    steady = np.ptp(drifts, axis=-2, keepdims=True) < np.abs(drifts).min(axis=-2, keepdims=True) / 2
    false = tilt * latest
    matters = (
        np.abs(false).max(axis=-2, keepdims=True) > np.abs(slopes).max(axis=-2, keepdims=True) / 20
    )
    return np.concatenate(
        [plane[..., :1, :], np.where(steady & matters, slopes - false, slopes)], -2
    )


def _outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]
