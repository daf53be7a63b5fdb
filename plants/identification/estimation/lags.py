"""The shape of one coupling: its poles, its dead time, and how many zeros it may have."""

from typing import Any, NamedTuple

import numpy as np

from ...differences import Array
from .held import Held


class Lag(NamedTuple):
    """exp(−delay·s)·N(s)/D(s), where D = T²s² + time·s + 1 and time = 2·damping·T.

    With no `damping`, D is of first order and T = 0. With no `time` either, D = 1.
    N is of degree `zeros`. A `branch` is a second such lag in parallel, behind the same dead time.

    The numerators enter linearly, so a lag stands for a sum of terms with free coefficients. The
    first term is 1/D, and the others vanish at rest: the first coefficient is the gain.
    """

    time: float
    delay: float | None = None
    damping: float | None = None
    zeros: int = 0
    branch_time: float | None = None
    branch_damping: float | None = None

    @property
    def branch(self) -> "Lag | None":
        """It has as many zeros as it can without feedthrough."""
        if self.branch_time is None:
            return None
        zeros = 0 if self.branch_damping is None else 1
        return Lag(self.branch_time, self.delay, self.branch_damping, zeros)

    @property
    def sections(self) -> list["Lag"]:
        return [self, branch] if (branch := self.branch) else [self]

    @property
    def order(self) -> int:
        """Of D."""
        return bool(self.time) + bool(self.damping)

    @property
    def feeds_through(self) -> bool:
        return self.zeros == self.order

    @property
    def terms(self) -> int:
        return sum(1 + section.zeros for section in self.sections)

    @property
    def searched(self) -> list[str]:
        """The fields that enter nonlinearly."""
        fields = [name for name, value in self._asdict().items() if value is not None]
        return [name for name in fields if name != "zeros"] if self.time else []

    @property
    def natural_time(self) -> float:
        return self.time / (2 * self.damping) if self.damping else 0.0

    @property
    def slowest(self) -> float:
        return max(max(section.time, section.natural_time) for section in self.sections)

    @property
    def rings(self) -> bool:
        """Whether D overshoots a step by more than about 5%."""
        return self.damping is not None and self.damping < 0.7

    @property
    def denominator(self) -> list[float]:
        return [self.natural_time**2, self.time, 1.0][2 - self.order :]

    def polynomials(self, coefficients: Array) -> tuple[Array, Array]:
        """The sum of its terms as one fraction, from the highest power down."""
        num = (coefficients[: 1 + self.zeros] * self.time ** np.arange(1 + self.zeros))[::-1]
        den = np.array(self.denominator)
        if (branch := self.branch) is None:
            return num, den
        other, below = branch.polynomials(coefficients[1 + self.zeros :])
        num = np.polysub(num, other[-1:])
        above = np.polyadd(np.convolve(num, below), np.convolve(other, den))
        return np.asarray(above, float), np.convolve(den, below)

    def responses(self, u: Held, times: Array) -> list[Array]:
        """Of its terms: (time·s)ᵏ/D for k up to `zeros`, and then its branch's."""
        modes = self._modes()
        levels, transients = u.transients([pole for pole, _ in modes], times - (self.delay or 0.0))
        terms = [levels] + [np.zeros(len(times))] * self.zeros
        for (pole, share), transient in zip(modes, transients, strict=True):
            terms = [
                term - (share * (self.time * pole) ** k * transient).real
                for k, term in enumerate(terms)
            ]
        if branch := self.branch:
            first, *others = branch.responses(u, times)
            terms += [first - terms[0], *others]
        return terms

    def free_responses(self, start: float, times: Array) -> list[Array]:
        """What an unknown state at `start` can add, and a step that was still in the dead time."""
        age, free = np.maximum(times - start, 0.0), []
        for pole, _ in (mode for section in self.sections for mode in section._modes()):
            decay = np.exp(pole * age) * (times >= start)
            free += [decay.real, decay.imag] if np.iscomplexobj(decay) else [decay]
        if self.delay is not None:
            step = Held(np.array([start - 1, start]), np.array([0.0, 1.0]))
            free.append((1 - self.responses(step, times)[0]) * (times >= start))
        return free

    def _modes(self) -> list[tuple[Any, Any]]:
        """The poles of D, and their shares of a step. One of a complex pair stands for both."""
        if self.damping is None:
            return [(-1 / self.time, 1.0)] if self.time else []
        # A double pole is split by a hair, which changes the response by less than 1e-9.
        spread = max(abs(self.damping**2 - 1), 1e-9) ** 0.5
        if self.damping < 1:
            pole = complex(-self.damping, spread) / self.natural_time
            return [(pole, complex(1, -self.damping / spread))]
        slow, fast = ((sign * spread - self.damping) / self.natural_time for sign in (1, -1))
        return [(slow, fast / (fast - slow)), (fast, slow / (slow - fast))]
