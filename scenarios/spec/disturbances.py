"""The [[disturbances]] tables. Whatever its type, a disturbance is cut to its bound at the end."""

from collections.abc import Callable, Sequence
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
from msgspec import Meta

from ...controller.algorithm import NonNegative, Positive
from ...controller.arrays import Array, anywhere, norm, unit
from ...controller.names import unknown
from .values import Interpolation, Reader, Series, Spec, Varying, Vector

Channel = Literal[
    "gradient",
    "output",
    "command",
    "plant",
    "state",
    "clock",
    "flow",
    "flow-set",
    "jump",
    "jump-result",
    "jump-set",
]

Waveform = Callable[[Array], Array]
"""From times to one row of values for each."""


class Site(NamedTuple):
    """Where a disturbance acts: the names of the entries that it may touch."""

    names: Sequence[str]
    duration: float
    read: Reader
    rng: np.random.Generator


def within(values: Array, bound: float) -> Array:
    """Rows longer than the bound are shortened to just inside it, beyond the reach of rounding."""
    lengths = norm(values)
    too_long = lengths > bound
    if not anywhere(too_long):
        return values
    return values * np.divide(
        bound * (1 - 1e-15), lengths, out=np.ones_like(lengths), where=too_long
    )


class Disturbance(Spec, frozen=True, kw_only=True, tag_field="type"):
    on: Channel
    bound: NonNegative
    entries: list[str] | None = None

    in_continuous_time: ClassVar[bool] = False

    @property
    def type(self) -> str:
        return str(self.__struct_config__.tag)

    def touched(self, names: Sequence[str]) -> list[int]:
        """The indices of the entries. A state's entries are named by their group."""
        for entry in self.entries or []:
            if entry not in names:
                raise ValueError(f"entries: {unknown('entry', entry, names)}")
        chosen = [i for i, name in enumerate(names) if self.entries is None or name in self.entries]
        if not chosen:
            raise ValueError(f"on: there is nothing to disturb on {self.on!r}")
        return chosen


def sensor_noise(disturbances: Sequence[Disturbance], outputs: Sequence[str]) -> Array:
    """About the standard deviation of each output's random errors."""
    variances = np.zeros(len(outputs))
    for spec in disturbances:
        if spec.on == "output" and isinstance(spec, Uniform | Gaussian):
            touched = [i for i, name in enumerate(outputs) if name in (spec.entries or outputs)]
            variances[touched] += spec.deviation(len(touched) or 1) ** 2
    return np.sqrt(variances)


class OpenLoop(Disturbance, frozen=True, kw_only=True):
    """A disturbance that does not look at the loop."""

    def waveform(self, site: Site) -> Waveform:
        raw = self._waveform(site)
        return lambda t: within(raw(t), self.bound)

    def breaks(self, site: Site) -> Array:
        """The times at which it jumps or kinks."""
        return np.zeros(0)

    def _waveform(self, site: Site) -> Waveform:
        raise NotImplementedError


class Uniform(OpenLoop, frozen=True, kw_only=True, tag="uniform"):
    """Drawn afresh each sample, uniformly from the ball."""

    def deviation(self, size: int) -> float:
        return self.bound / float(np.sqrt(size + 2))

    def _waveform(self, site: Site) -> Waveform:
        # A point on a sphere, less two of its coordinates, is uniform in the ball.
        def draw(t: Array) -> Array:
            z = site.rng.standard_normal((len(t), len(site.names) + 2))
            return z[:, 2:] * (self.bound / norm(z))

        return draw


class Gaussian(OpenLoop, frozen=True, kw_only=True, tag="gaussian"):
    """Normal in each entry, conditioned on the ball. By default sigma is bound/(3√entries)."""

    sigma: Positive | None = None

    def deviation(self, size: int) -> float:
        return min(self._sigma(size), self.bound / float(np.sqrt(size + 2)))

    def _sigma(self, size: int) -> float:
        return self.sigma or self.bound / (3 * float(np.sqrt(size)))

    def _waveform(self, site: Site) -> Waveform:
        from scipy.special import gammainc, gammaincinv

        size = len(site.names)
        sigma = self._sigma(size) or 1.0
        inside = gammainc(size / 2, (self.bound / sigma) ** 2 / 2)

        def draw(t: Array) -> Array:
            # Squeezing the length's quantile is rejection sampling at a fixed number of draws.
            z = site.rng.standard_normal((len(t), size))
            quantile = inside * gammainc(size / 2, norm(z) ** 2 / 2)
            noise: Array = sigma * np.sqrt(2 * gammaincinv(size / 2, quantile)) * unit(z)
            return noise

        return draw


class Directed(OpenLoop, frozen=True, kw_only=True):
    """A level between −1 and 1, times the bound, along a direction (by default, all ones)."""

    direction: Vector = 1.0

    in_continuous_time: ClassVar[bool] = True

    def level(self, t: Array, duration: float) -> Array:
        raise NotImplementedError

    def _waveform(self, site: Site) -> Waveform:
        direction = site.read.entries("direction", self.direction, site.names)
        if not direction.any():
            raise ValueError("direction: must not be zero")
        peak = self.bound * unit(direction / np.abs(direction).max())
        return lambda t: self.level(t, site.duration)[:, None] * peak


class Bias(Directed, frozen=True, kw_only=True, tag="bias"):
    """Constant."""

    def level(self, t: Array, duration: float) -> Array:
        return np.ones_like(t)


class StepDisturbance(Directed, frozen=True, kw_only=True, tag="step"):
    """Zero before `time`, by default half of the duration, and constant from then on."""

    time: NonNegative | None = None

    def level(self, t: Array, duration: float) -> Array:
        return (t * (1 + 1e-12) >= self._time(duration)).astype(float)

    def breaks(self, site: Site) -> Array:
        return np.array([self._time(site.duration)])

    def _time(self, duration: float) -> float:
        return duration / 2 if self.time is None else self.time


class Periodic(Directed, frozen=True, kw_only=True):
    """The period is in seconds, by default a tenth of the duration. The phase is in radians."""

    period: Positive | None = None
    phase: float = 0.0

    def turns(self, t: Array, duration: float) -> Array:
        return t / (self.period or duration / 10) + self.phase / (2 * np.pi)


class Sine(Periodic, frozen=True, kw_only=True, tag="sine"):
    """A sine wave."""

    def level(self, t: Array, duration: float) -> Array:
        return np.asarray(np.sin(2 * np.pi * self.turns(t, duration)))


class Square(Periodic, frozen=True, kw_only=True, tag="square"):
    """A square wave, positive first."""

    def level(self, t: Array, duration: float) -> Array:
        return np.asarray(1 - 2 * (np.floor(2 * self.turns(t * (1 + 1e-12), duration)) % 2))

    def breaks(self, site: Site) -> Array:
        period = self.period or site.duration / 10
        if site.duration > 1e5 * period:
            raise ValueError("period: more than 100,000 cycles are too many for continuous time")
        return np.arange(-self.phase / (2 * np.pi) % 0.5 * period, site.duration, period / 2)


class ProfileDisturbance(OpenLoop, frozen=True, kw_only=True, tag="profile"):
    """Values from a CSV or .xlsx file, in the channel's own units."""

    file: str
    columns: list[str] | None = None
    interpolation: Interpolation = "linear"

    in_continuous_time: ClassVar[bool] = True

    def series(self, site: Site) -> Series:
        source = Varying(file=self.file, columns=self.columns, interpolation=self.interpolation)
        return site.read.series("file", source, site.names)

    def breaks(self, site: Site) -> Array:
        return self.series(site).times

    def _waveform(self, site: Site) -> Waveform:
        return self.series(site).at


class Pulses(OpenLoop, frozen=True, kw_only=True, tag="pulses"):
    """Zero before `start`, then each row of `levels`, times the bound, for `width` seconds."""

    start: NonNegative = 0.0
    width: Positive
    levels: list[list[float]]

    in_continuous_time: ClassVar[bool] = True

    def breaks(self, site: Site) -> Array:
        return self.start + self.width * np.arange(len(self.levels) + 1)

    def _waveform(self, site: Site) -> Waveform:
        if {len(row) for row in self.levels} != {len(site.names)}:
            raise ValueError(f"levels: each row needs {len(site.names)} entries")
        values = self.bound * np.pad(self.levels, [(1, 1), (0, 0)])
        return Series(np.concatenate([[-1.0], self.breaks(site)]), values).at


class Feedback(Disturbance, frozen=True, kw_only=True):
    """An adversary who watches the loop. `Adversary` works out where it pushes."""

    sign: ClassVar[float]
    on_resets: ClassVar[bool]


class AntiDamping(Feedback, frozen=True, kw_only=True, tag="anti-damping"):
    """Pushes the optimizer further the way that its command last moved."""

    sign: ClassVar[float] = -1.0
    on_resets: ClassVar[bool] = False


class SuppressReset(Feedback, frozen=True, kw_only=True, tag="suppress-reset"):
    """Makes the motion look downhill, and the clock look early."""

    sign: ClassVar[float] = -1.0
    on_resets: ClassVar[bool] = True


class TriggerReset(Feedback, frozen=True, kw_only=True, tag="trigger-reset"):
    """Makes the motion look uphill, and the clock look late."""

    sign: ClassVar[float] = 1.0
    on_resets: ClassVar[bool] = True


class Orbit(Feedback, frozen=True, kw_only=True, tag="orbit"):
    """Drives the command round the optimum, and keeps the motion looking downhill.

    It turns in the `plane` of two directions of the inputs, by default the first two inputs, from
    the first towards the second. `grip` says how hard it holds the orbit to a circle. From the
    cost's `curvature` in that plane, by default L, it knows how far a delay leaves it behind. Given
    an `end`, it fades out over the second half of that time.
    """

    plane: Annotated[list[Vector], Meta(min_length=2, max_length=2)] | None = None
    grip: NonNegative = 2.0
    curvature: Positive | None = None
    end: Positive | None = None

    sign: ClassVar[float] = -1.0
    on_resets: ClassVar[bool] = False

    def axes(self, read: Reader, scale: Array) -> Array:
        """Two orthonormal rows that span the plane, in the algorithm's scaled inputs."""
        if (size := len(scale)) < 2:
            raise ValueError("type: an orbit needs two inputs or more, but the plant has one")
        if self.plane is None:
            return np.eye(2, size)
        given = (read.vector(f"plane[{i}]", way, size) / scale for i, way in enumerate(self.plane))
        first, second = (unit(way / (np.abs(way).max() or 1.0)) for way in given)
        across = second - (first @ second) * first
        if not first.any() or norm(across) < 1e-9:
            raise ValueError("plane: its two directions must not be zero or parallel")
        return np.array([first, unit(across)])


AnyDisturbance = (
    Uniform
    | Gaussian
    | Bias
    | StepDisturbance
    | Sine
    | Square
    | ProfileDisturbance
    | Pulses
    | AntiDamping
    | SuppressReset
    | TriggerReset
    | Orbit
)
