"""What `reproduce` finds, against closed forms and outside figures, and the docs against it."""

import re
from functools import cache
from itertools import product

import numpy as np
import pytest

from flowjump.scenarios.papers import PAPERS, poveda_li, poveda_li_discrete
from flowjump.scenarios.papers.solutions import solution
from support import ROOT

ERRATA, THEORY = ((ROOT / f"docs/{page}.md").read_text("utf-8") for page in ("errata", "theory"))
# Not the numbers of equations, which are in brackets, nor parts of names.
FIGURE = re.compile(r"(?<![\w.(-])\d+(?:\.\d+)?(?: of \d+)?(?![\w)⁻]|\.\d)")


# Test workers do not share this, so each slow paper has one test.
@cache
def findings(paper):
    return PAPERS[paper]()


def rows(paper, start=""):
    claims = findings(paper).summary()["claims"]
    found = [claim for claim in claims if claim["claim"].startswith(start)]
    assert found, start
    return found


def computed(paper, start):
    return [claim["computed"] for claim in rows(paper, start)]


def verdicts(paper, start):
    return [claim["verdict"] for claim in rows(paper, start)]


def errata(paper):
    found = (re.fullmatch(r"differs: erratum (\d)", each) for each in verdicts(paper, ""))
    return {int(match[1]) for match in found if match}


def unbacked(paper, text):
    """The figures in a text that `reproduce` does not give, to within a rate's fourth decimal."""
    summary = findings(paper).summary()
    given = FIGURE.findall(str([summary["claims"], summary["tables"]]))
    rates = [float(each) for each in given if re.fullmatch(r"0\.[4-9]\d{3}", each)]
    quoted = FIGURE.findall(text)
    assert quoted
    return [
        each
        for each in quoted
        if each not in given and (" " in each or all(abs(float(each) - r) > 1.5e-4 for r in rates))
    ]


def erratum(number):
    return re.search(rf"(?ms)^## {number}\..*?\n(.*?)^## ", ERRATA)[1]


def disagreements(paper):
    return " ".join(re.findall(rf"(?m)^\| `{paper}` \| .* \| (.*) \|$", THEORY))


def test_poveda_li():
    assert errata("poveda-li") == {5}
    assert computed("poveda-li", "Example 2.1") == ["60, 208, 2055 s"]
    assert set(verdicts("poveda-li", "Theorem")) == {"not falsified"}
    assert verdicts("poveda-li", "Section IV") == ["agrees"]
    # Each switch adds twice the offset 0.004 to a swing that has turned by 2500 radians since.
    swing = 0.008 / abs(1 + np.exp(2500j))
    late = float(computed("poveda-li", "Figure 1, left")[0].split()[-1])
    assert late == pytest.approx(0.004 + swing, abs=1e-4)
    # On a harmonic the 2000 switches add up, each shrunk by (its time/now)^1.5, which averages 0.4.
    grown = float(computed("poveda-li", "the same, with the period")[0].split()[-1])
    assert grown == pytest.approx(2000 * 0.008 * 0.4, rel=0.02)
    assert unbacked("poveda-li", erratum(5)) == []
    for scheme, hand in product(("Euler", "Runge–Kutta"), (1, 2)):
        check_proposition_4_1(scheme, hand)


def test_the_exact_response_to_a_square_wave_is_the_solvers():
    wave = {"on": "gradient", "type": "square", "bound": 1e-3, "period": 300.0}
    ode = {"algorithm": "nesterov-ode", "c": 0.25, "t0": 1.0}
    run = solution(0.25, 1.0, 600.0, ode, 1e-7, disturbances=[wave])
    switches, peaks = poveda_li.ode_under_square(300.0, 2)
    solved = [run.distance[(run.t >= t) & (run.t < t + 150)].max() for t in switches]
    assert peaks == pytest.approx(solved, rel=5e-3)


def period_matrix(scheme, hand, h, curvature):
    """What a period of a discretised HAND does to (x₁, x₂), on a quadratic."""

    def slope(tau):
        return np.array([[-2 / tau, 2 / tau], [-tau * curvature / 2, 0.0]])

    one = total = np.eye(2)
    for tau in 1 + h * np.arange(np.ceil(11 / h)):
        k1 = mean = slope(tau)
        if scheme == "Runge–Kutta":
            k2 = slope(tau + h / 2) @ (one + h / 2 * k1)
            k3 = slope(tau + h / 2) @ (one + h / 2 * k2)
            mean = (k1 + 2 * k2 + 2 * k3 + slope(tau + h) @ (one + h * k3)) / 6
        total = (one + h * mean) @ total
    return total if hand == 1 else total[[0, 0]]


def check_proposition_4_1(scheme, hand):
    """The steps that settle end where a period stops contracting."""
    (row,) = rows("poveda-li", f"Proposition 4.1: HAND-{hand} under {scheme}")
    assert row["verdict"] == "not falsified"
    largest = row["computed"].split()[-1]

    def radius(h):
        matrices = [period_matrix(scheme, hand, h, curvature) for curvature in (0.25, 1.25)]
        return np.abs(np.linalg.eigvals(matrices)).max()

    assert radius(float(largest)) < 1 < radius(2 * float(largest))
    assert re.search(rf"(?m)^\| {scheme} \| (\S+) \| (\S+) \|", THEORY)[hand] == largest


def test_runge_kutta_has_order_four():
    step = poveda_li_discrete.runge_kutta(lambda z: z, 1.0, 0.5)
    assert step == pytest.approx(1 + 1 / 2 + 1 / 8 + 1 / 48 + 1 / 384, rel=1e-14)


def test_le_teel():
    assert errata("le-teel") == {8}
    assert verdicts("le-teel", "Figure 1, mistuned") == ["agrees", "inconclusive: a tie", "agrees"]
    # The sector bound certifies Polyak's method, with its best parameters, up to L/μ = 3 + 2√2.
    (ends,) = computed("le-teel", "Section V-A: their largest")
    assert float(ends.split()[-1]) == pytest.approx(3 + 2 * np.sqrt(2), abs=0.01)
    # Another draw of the same family, computed apart from this code.
    outside = [1281, 5428, 1069, 3664, 1140, 27188, 1082, 15182]
    counts = " ".join(computed("le-teel", "Figure 2, K = 0."))
    assert [int(each) for each in re.findall(r"\d+", counts)] == pytest.approx(outside, rel=0.15)
    assert verdicts("le-teel", "Section V-B") == ["agrees"]
    assert verdicts("le-teel", "Figure 3: iterations, HHB-Nes") == ["agrees"]
    assert verdicts("le-teel", "Figure 3: the best hybrid") == ["inconclusive: a tie"]
    assert unbacked("le-teel", disagreements("le-teel")) == []
    check_the_rates_in_erratum_8()


def check_the_rates_in_erratum_8():
    mistuned, tuned, _ = findings("le-teel").summary()["tables"]
    columns = ["Nesterov, printed", "HHB-Nes, printed", "Nesterov, sound", "HHB-Nes, sound"]
    documented = re.findall(r"(?m)^\| L = (\d+), (\w+) \| (.*) \|$", erratum(8))
    assert len(documented) == 4
    for lipschitz, tuning, cells in documented:
        table = {"mistuned": mistuned, "tuned": tuned}[tuning]
        rates = {row[0]: float(row[table["headings"].index(lipschitz)]) for row in table["rows"]}
        assert [float(cell) for cell in cells.split("|")] == pytest.approx(
            [rates[label] for label in (*columns, "hhb-nes, sound")], abs=1.5e-4
        )


def test_kolarijani_2018():
    paper = "kolarijani-2018"
    assert errata(paper) == {7}
    (dwell,) = rows(paper, "Theorem 3.6: HD2")
    assert (dwell["published"], dwell["computed"]) == ("≥ 2.74", "1.11")
    assert set(verdicts(paper, "Theorem 3.1") + verdicts(paper, "Theorem 3.6 with")) == {
        "not falsified"
    }
    assert unbacked(paper, erratum(7).replace("2020 paper", "") + disagreements(paper)) == []


def test_kolarijani_2020():
    paper = "kolarijani-2020"
    assert errata(paper) == {6}
    (monotone,) = rows(paper, "Figure 3(a): NSR is monotone")
    assert (monotone["computed"].split()[0], monotone["verdict"]) == ("22", "differs")
    assert verdicts(paper, "Figure 2(a): iterations of NSR") == ["inconclusive: a tie"]
    assert verdicts(paper, "Figure 3(c)") == ["agrees"]
    assert unbacked(paper, disagreements(paper)) == []


def test_structure_2_is_gradient_descent_in_figure_3c():
    found = findings("kolarijani-2020")
    figures = found.summary()["figures"]
    (i,) = [i for i, each in enumerate(figures) if each["caption"].startswith("Figure 3(c)")]
    k, gaps = found.curves[f"figure{i}_curve{figures[i]['curves'].index('s = 1.5/L')}"]
    curvatures = np.linspace(3.6878, 136.9832, 5)
    exact = (1 - 1.5 * curvatures / 136.9832) ** (2 * k[:, None]) @ curvatures / curvatures.sum()
    assert gaps == pytest.approx(exact, rel=1e-9, abs=0)


def test_erratum_6_quotes_what_the_command_prints():
    printed = re.findall(r"\d+ of \d+", " ".join(computed("kolarijani-2020", "Algorithm 1")))
    assert re.findall(r"\d+ of \d+", erratum(6)) == printed
    # Other draws, computed apart from this code, gave 25 and 200. The first has a deviation of 5.
    assert [int(each.split()[0]) for each in printed] == [pytest.approx(25, abs=10), 200]


def test_uniting():
    assert errata("uniting") == {1, 2, 3, 4}
    assert computed("uniting", "the same for the ODE") == ["2.614 s"]
    assert computed("uniting", "Example 5.5: nesterov's undershoot") == ["-8.1517"]
    assert computed("uniting", "uniting's time to 1% from") == ["109.1 s", "64.5 s"]
    assert computed("uniting", "Theorem 5.4") == ["1.070, at 0.28 s", "0.067"]
    assert verdicts("uniting", "the same with the constant") == ["not falsified"]
    # Those two are a side of an equation and the published start.
    assert set(unbacked("uniting", " ".join(map(erratum, (1, 2, 3, 4))))) <= {"0", "50"}
