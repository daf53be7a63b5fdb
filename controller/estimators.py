"""Gradients and sensitivities learnt from the plant itself, by stepping its inputs."""

import numpy as np

from .arrays import Array, Mask, anywhere, clip, dense, norm, times
from .sample import Notes, Sample, needed
from .settings import Estimator, Settings

Estimate = tuple[Sample, Mask, Notes]
"""The completed sample; the runs whose algorithm may step on it; the new notes."""


class Probing:
    """Holds each input in turn at +dither and at −dither.

    Steps, unlike sine waves, need no knowledge of the plant's phase: waiting is enough. Every fit
    uses the inputs that were really applied, so limits, delay and loss do not bias it.
    """

    def __init__(self, estimator: Estimator, settings: Settings) -> None:
        self._estimator = estimator
        self._settings = settings
        self._size = len(estimator.dither)
        self._dwell = estimator.wait + estimator.average
        self.cycle = estimator.cycle

    def update(self, notes: Notes, sample: Sample, centre: Array) -> Estimate:
        raise NotImplementedError

    def dither(self, notes: Notes) -> Array:
        turn = (notes["next"] - 1) // self._dwell
        chosen = np.arange(self._size) == turn // 2
        offset: Array = chosen * (1 - 2 * (turn % 2)) * self._estimator.dither
        return offset

    def _tick(self, notes: Notes, centre: Array) -> tuple[Array, Mask]:
        """The samples since the cycle began, and whether the plant has settled since its step."""
        count = notes.get("next", np.zeros_like(centre[..., :1]))
        return count, (count > 0) & ((count - 1) % self._dwell >= self._estimator.wait)

    def _fit(
        self, notes: Notes, sample: Sample, centre: Array, values: Array
    ) -> tuple[Mask, Notes]:
        """Fit a plane to the values over each cycle: row 0 is its height, the rest its slopes."""
        count, settled = self._tick(notes, centre)
        offset = (needed(sample.inputs, "inputs", "step tests") - centre) / self._estimator.dither
        regressor = np.concatenate([np.ones_like(count), offset], axis=-1) * settled
        gram = notes.get("gram", 0.0) + _outer(regressor, regressor)
        cross = notes.get("cross", 0.0) + _outer(regressor, values)
        plane = notes.get("plane", np.zeros_like(cross))
        done = count == self.cycle
        if anywhere(done):
            # The ridge gives an input that never moved, such as a pinned one, the slope zero.
            ridge = np.diag([0.0] + [1e-9] * self._size) + 1e-300 * np.eye(self._size + 1)
            plane = np.where(done[..., None], np.linalg.solve(gram + ridge, cross), plane)
        keep = ~done[..., None]
        counted = {"next": count % self.cycle + 1, "gram": gram * keep, "cross": cross * keep}
        return done, counted | {"plane": plane}

    def _slopes(self, plane: Array) -> Array:
        return np.swapaxes(plane[..., 1:, :], -1, -2) / self._estimator.dither


class StepTest(Probing):
    """One cycle of steps before the optimizer starts gives the sensitivity for the whole run."""

    def update(self, notes: Notes, sample: Sample, centre: Array) -> Estimate:
        known = notes.get("known", np.zeros_like(centre[..., :1])) == 1
        if not known.all():
            outputs = needed(sample.outputs, "outputs", "step tests")
            done, fitted = self._fit(notes, sample, centre, outputs)
            plane = np.where(known[..., None], notes.get("plane", 0.0), fitted["plane"])
            notes = fitted | {"plane": plane, "known": (known | done).astype(float)}
        return sample._replace(sensitivity=self._slopes(notes["plane"])), known, notes

    def dither(self, notes: Notes) -> Array:
        return super().dither(notes) * (1 - notes["known"])


class ExtremumSeeking(Probing):
    """Each cycle of steps gives one gradient of the measured cost, and one algorithm step."""

    def update(self, notes: Notes, sample: Sample, centre: Array) -> Estimate:
        values = needed(sample.cost, "cost", "extremum seeking")
        if self._settings.limits_outputs:
            outputs = needed(sample.outputs, "outputs", "output limits")
            values = np.concatenate([values, outputs], axis=-1)
        done, notes = self._fit(notes, sample, centre, values)
        slopes = self._slopes(notes["plane"])
        at_centre = sample._replace(
            gradient=slopes[..., 0, :],
            output_gradient=None,
            inputs=centre,
            outputs=notes["plane"][..., 0, 1:],
            sensitivity=slopes[..., 1:, :],
        )
        return at_centre, done, notes


class LeastSquares(Probing):
    """Recursive least squares on the changes of u and y from one settled step to the next.

    The algorithm moves at those steps too, and so adds to the excitation.
    """

    def update(self, notes: Notes, sample: Sample, centre: Array) -> Estimate:
        u = needed(sample.inputs, "inputs", "least squares")
        y = needed(sample.outputs, "outputs", "least squares")
        point = np.concatenate([u / self._estimator.dither, y], axis=-1)
        count, settled = self._tick(notes, centre)
        total = notes.get("total", 0.0) + point * settled / self._estimator.average
        last = np.where(count == 0, point, notes.get("last", 0.0))
        due = (count > 0) & (count % self._dwell == 0)
        # The notes hold what has been learnt on top of the first guess, and of a unit prior.
        guess = dense(needed(self._settings.sensitivity, "sensitivity", "a first estimate"))
        guess, prior = guess * self._estimator.dither, np.eye(self._size)
        learnt = notes.get("slopes", 0 * count[..., None] * guess)
        informed = notes.get("information", 0 * count[..., None] * prior)
        if anywhere(due):
            slopes, information = self._corrected(guess + learnt, prior + informed, total - last)
            learnt = np.where(due[..., None], slopes - guess, learnt)
            informed = np.where(due[..., None], information - prior, informed)
        notes = {
            "next": count % self.cycle + 1,
            "total": total * ~due,
            "last": np.where(due, total, last),
            "slopes": learnt,
            "information": informed,
        }
        return sample._replace(sensitivity=(guess + learnt) / self._estimator.dither), due, notes

    def _corrected(self, slopes: Array, information: Array, change: Array) -> tuple[Array, Array]:
        du, dy, kept = (
            change[..., : self._size],
            change[..., self._size :],
            self._estimator.forgetting,
        )
        # What is forgotten is replaced by a weak prior, so an idle input cannot wind up the gain.
        floor = (1 - kept) * 0.1 * np.eye(self._size)
        information = kept * information + floor + _outer(du, du)
        # A load change looks like a huge sensitivity. No one step may claim more than this.
        row_lengths = np.linalg.norm(slopes, axis=-1)
        plausible = np.where(row_lengths > 0, 2 * row_lengths * norm(du), np.inf)
        surprise = clip(dy - times(slopes, du), -plausible, plausible)
        direction = np.linalg.solve(information, du[..., None])[..., 0]
        return slopes + _outer(surprise, direction), information


def probing(settings: Settings) -> Probing | None:
    if settings.estimator is None:
        return None
    kinds = {
        "step-test": StepTest,
        "least-squares": LeastSquares,
        "extremum-seeking": ExtremumSeeking,
    }
    return kinds[settings.estimator.method](settings.estimator, settings)


def _outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]
