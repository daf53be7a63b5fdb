"""What is known about a loop before it runs, and the gains that this makes safe."""

from math import inf, sqrt

from msgspec import Struct


class Problem(Struct, frozen=True, kw_only=True):
    """The constants from which an algorithm's omitted parameters are derived.

    Attributes:
        mu: the cost's least curvature, or its Polyak–Łojasiewicz constant.
        lipschitz: L, its greatest curvature.
        concavity: ℓ, its most negative curvature, as a positive number. Zero if it is convex.
        period: the time between samples, in plant seconds.
        lag: how far the measured gradient trails the command, through the plant and the network.
        horizon: how long the loop runs, in plant seconds.
        slope: the length of the gradient at the start.
        gain: algorithm seconds per plant second, where the user has fixed it.
        twin: the greatest curvature that two modes about share, so that a ball can circle in them
            unseen by its resets. Zero if there is none, or no lag to drive that ball outwards.
    """

    mu: float
    lipschitz: float
    concavity: float = 0.0
    period: float = 1.0
    lag: float = 0.0
    horizon: float = inf
    slope: float = 1.0
    gain: float | None = None
    twin: float = 0.0

    def gradient_gain(self) -> float:
        """A safe gain for ẋ = −g.

        Lag destabilises the loop beyond gain·L·lag = 1 at worst (small gain), and sampling
        beyond gain·L·period = 2. This is half of each.
        """
        return 1 / (self.lipschitz * (2 * self.lag + self.period))

    def inertial_gain(self, damping: float, weight: float = 1.0) -> float:
        """A safe gain for ẍ + damping·ẋ + weight·g = 0.

        A gradient that trails by `lag` acts as a negative damping of weight·L·gain·lag, which may
        take half of the real one. Sampling gets half of its limit too.
        """
        stiffness = weight * self.lipschitz
        longest_step = max(1 / sqrt(stiffness), damping / stiffness)
        # Even an undamped ball needs some gain: resets, or nothing, must then do the damping.
        damping = max(damping, 0.1 * sqrt(weight * self.mu))
        return 1 / (2 * stiffness * self.lag / damping + self.period / longest_step)

    def least_damping(self, weight: float = 1.0) -> float:
        """The damping that makes the user's own gain safe."""
        if self.gain is None:
            return 0.0
        stiffness, step = weight * self.lipschitz, self.gain * self.period
        sampling = step * stiffness if step * step * stiffness > 1 else 0.0
        return 2 * stiffness * self.gain * self.lag + sampling

    def momentum_step(self) -> float:
        """A safe step for a discrete momentum method: `inertial_gain` with time in samples."""
        root = 1 / (self.lipschitz * self.lag / self.period / sqrt(self.mu) + sqrt(self.lipschitz))
        return root * root
