"""What the reproduction of one paper found, and the rules by which it earns a verdict."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...controller.algorithm import Algorithm
from ...controller.arrays import Array, Mask
from ...controller.problem import Problem

TIE = 1.1
"""Two counts or durations within this factor are a tie: tuning or a draw moves them as far."""

VERDICTS = (
    'A published example "agrees" if it was reproduced in every trial. A claim about all starts, '
    'costs or disturbances, such as stability, is at best "not falsified": simulation can refute '
    'it, but never prove it. A claim is "inconclusive" if the result is a tie, or depends on a '
    'choice that the paper does not state. It "differs" if it does not hold here.'
)


class Findings:
    def __init__(self, title: str, errata: Mapping[int, str]) -> None:
        self._title, self._errata = title, errata
        self._claims: list[dict[str, Any]] = []
        self._figures: list[dict[str, Any]] = []
        self._tables: list[dict[str, Any]] = []
        self.remarks: list[str] = []
        self.curves: dict[str, Array] = {}

    def claim(
        self,
        claim: str,
        published: str,
        computed: str,
        agrees: ArrayLike,
        erratum: int | None = None,
        tied: ArrayLike = False,
    ) -> None:
        """A claim about an example. `agrees` has an entry for each trial of what it leaves open."""
        held = _trials(agrees)
        if held.all():
            verdict = "agrees"
        elif held.any():
            verdict = f"inconclusive: {held.sum()} of {held.size}"
        elif _trials(tied).mean() > 0.5:
            verdict = "inconclusive: a tie"
        else:
            verdict = _differs(erratum)
        self._add(claim, published, computed, verdict)

    def theorem(
        self, claim: str, published: str, computed: str, held: ArrayLike, erratum: int | None = None
    ) -> None:
        """A claim about all cases, which one trial can refute and no number of them can prove."""
        verdict = "not falsified" if _trials(held).all() else _differs(erratum)
        self._add(claim, published, computed, verdict)

    def fewer(self, claim: str, ours: Array, theirs: Array) -> None:
        """The claim that one method takes fewer iterations than another, in each trial."""
        clearly = TIE * ours < theirs
        self.claim(claim, "fewer", against(ours, theirs), clearly, tied=alike(ours, theirs))

    def conditions(self, claim: str, algorithm: Algorithm, problem: Problem) -> None:
        """The claim that the published parameters meet their theorem's conditions."""
        conditions = algorithm.conditions(problem)
        broken = ", ".join(c.inequality for c in conditions if not c.holds)
        self.claim(claim, "yes", broken or "yes", _trials([c.holds for c in conditions]).all())

    def table(self, headings: Sequence[str], rows: Mapping[str, Array]) -> None:
        """Rates, to four decimals. The first heading stands over the rows' labels."""
        cells = [[label, *(f"{value:.4f}" for value in row)] for label, row in rows.items()]
        self._tables.append({"headings": list(headings), "rows": cells})

    def figure(
        self,
        caption: str,
        across: str,
        up: str,
        curves: Mapping[str, tuple[ArrayLike, ArrayLike]],
        log: bool = True,
    ) -> None:
        for j, curve in enumerate(curves.values()):
            self.curves[f"figure{len(self._figures)}_curve{j}"] = np.array(curve, dtype=float)
        self._figures.append(
            {"caption": caption, "across": across, "up": up, "log": log, "curves": list(curves)}
        )

    def summary(self) -> dict[str, Any]:
        return {
            "title": self._title,
            "claims": self._claims,
            "errata": {str(number): text for number, text in self._errata.items()},
            "remarks": self.remarks,
            "tables": self._tables,
            "figures": self._figures,
        }

    def _add(self, claim: str, published: str, computed: str, verdict: str) -> None:
        self._claims.append(
            {"claim": claim, "published": published, "computed": computed, "verdict": verdict}
        )


def against(ours: Array, theirs: Array) -> str:
    """A few counts in full, and more by their median."""
    shown = (counts if counts.size <= 3 else [np.median(counts)] for counts in (ours, theirs))
    return " against ".join(", ".join(f"{count:.0f}" for count in counts) for counts in shown)


def alike(ours: Array, theirs: Array) -> Mask:
    return np.isfinite(ours) & (ours <= TIE * theirs) & (theirs <= TIE * ours)


def span(values: ArrayLike, style: str) -> str:
    """The least and the greatest, or one figure if they read the same."""
    ends = (format(float(end(np.asarray(values))), style) for end in (np.min, np.max))
    return " to ".join(dict.fromkeys(ends))


def _trials(outcomes: ArrayLike) -> Mask:
    held = np.asarray(outcomes, dtype=bool)
    assert held.size, "a claim that was never tried earns no verdict"
    return held


def _differs(erratum: int | None) -> str:
    return f"differs: erratum {erratum}" if erratum else "differs"
