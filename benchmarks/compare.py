"""Run flowjump beside its peers, and print the tables of docs/performance.md.

Usage: python compare.py PEERS_PYTHON [COMPARISON...]
"""

import os
import platform
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from math import floor, log10
from pathlib import Path
from typing import NamedTuple

from measuring import Figures, Measure, at_equal_error, command, medians, script

from thermostat import summed_errors

REPEATS = 5
# For slow rivals that are far from their targets.
FEW_REPEATS = 3
FLOWJUMP = str(Path(sys.executable).with_name("flowjump"))
VERSIONS = dict(
    line.split("==") for line in Path(__file__).with_name("peers.txt").read_text().split()
)

TOOLS, SOLVERS = "Beside other tools", "The solvers' errors"
MPC, GROWTH = "Beside model predictive control", "Ten times the work"
PI = "Beside a PI controller"
HEADS = {
    TOOLS: ["work", "flowjump", "beside", "ratio", "target", ""],
    SOLVERS: ["problem", "solver", "rtol", "jumps", "relative error", "absolute error"],
    MPC: ["controller", "inputs settle", "outputs settle", "largest input, over its final size"],
    PI: ["controller", "4 K warmer [K·h]", "1 kW lost [K·h]", "the heater under noise [kW]"],
    GROWTH: ["work", "time for each step", "peak memory"],
}

Rows = Iterator[tuple[str, list[str]]]
"""Each row's table, and its cells."""


class Rival(NamedTuple):
    """`target` is the least that the time of its fastest way, over flowjump's, should be."""

    label: str
    ways: list[Measure]
    target: float | None = None


def ours(line: str, one_core: bool = False) -> Measure:
    return script(sys.executable, f"ours.py {line}", one_core)


def digits(value: float, count: int) -> str:
    return f"{value:,.{max(count - 1 - floor(log10(value)), 0)}f}"


def duration(figures: Figures) -> str:
    seconds = figures["seconds"]
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{digits(seconds / size, 2)} {unit}"


def race(own: Measure, rivals: list[Rival], few: bool = False) -> dict[Measure, Figures]:
    ways = [way for rival in rivals for way in rival.ways]
    return medians([own, *ways], FEW_REPEATS if few else REPEATS)


def ratios(
    work: str, own: Measure, rivals: list[Rival], found: dict[Measure, Figures] | None = None
) -> Rows:
    found = found or race(own, rivals)
    start = [work, duration(found[own])]
    for label, ways, target in rivals:
        ratio = min(found[way]["seconds"] for way in ways) / found[own]["seconds"]
        verdict = (
            [f"{target:g}", "met" if ratio >= target else "**missed**"] if target else ["", ""]
        )
        yield TOOLS, [*start, label, digits(ratio, 3), *verdict]
        start = ["", ""]


def both_ways(peers: str, line: str) -> list[Measure]:
    """flowjump holds its two processes on one core, so a peer is tried that way too."""
    return [script(peers, line), script(peers, line, one_core=True)]


def small_loop(peers: str) -> Rows:
    rivals = []
    for name, label, line, target in (
        ("the echo", f"a bare pyzmq {VERSIONS['pyzmq']} echo", "echo.py 10 5000", 0.5),
        ("HELICS", f"HELICS {VERSIONS['helics']}", "with_helics.py 10 600", 3),
        ("mosaik", f"mosaik {VERSIONS['mosaik']}", "with_mosaik.py 10 500", 3),
    ):
        free, held = both_ways(peers, line)
        rivals += [Rival(label, [free], target), Rival(f"{name} on one core", [held], target)]
    work = "a step over tcp: SimPy, 10 states, HAND-2, noise, recording"
    return ratios(work, ours("loop 10 5000"), rivals)


def large_loop(peers: str) -> Rows:
    rivals = [
        Rival("HELICS, its faster way", both_ways(peers, "with_helics.py 1000 600"), 3),
        Rival("mosaik, its faster way", both_ways(peers, "with_mosaik.py 1000 200"), 3),
    ]
    return ratios("the same with 1,000 states", ours("loop 1000 2000"), rivals)


def campaign(peers: str) -> Rows:
    rivals = [
        Rival("a loop over single `direct` runs", [ours("singles 5 2000", one_core=True)], 100),
        Rival("a loop over the bare NumPy arithmetic", [script(peers, "plain_loop.py 20000")]),
    ]
    own = ours("campaign 1000 2000", one_core=True)
    return ratios("a step of one run among 1,000, on one core", own, rivals)


def solvers(peers: str) -> Rows:
    for problem, name, work, target in (
        ("hhb", "`resets`", "`solve resets`", 1),
        ("hand-2", "HAND-2", "HAND-2 on that cost for 100 s", 0.5),
    ):
        own, scipy = ours(f"solve {problem}"), f"with_scipy.py {problem}"
        reached = own()
        rivals = [
            Rival(label, [at_equal_error(peers, line, kind, reached)], least)
            for label, line, kind, least in (
                ("a restart loop around SciPy's DOP853", f"{scipy} DOP853", "relative", target),
                ("DOP853 at equal absolute error", f"{scipy} DOP853", "absolute", target),
                ("SciPy's RK45", f"{scipy} RK45", "relative", 1),
                (f"PathSim {VERSIONS['pathsim']}", f"with_pathsim.py {problem}", "relative", 3),
            )
        ]
        found = race(own, rivals)
        yield from ratios(work, own, rivals, found)
        for label, (way,), _ in [Rival("flowjump", [own]), *rivals]:
            rtol, jumps, *errors = map(found[way].get, ("rtol", "jumps", "relative", "absolute"))
            errors = [f"{error:.1e}".replace("inf", "misses a jump") for error in errors]
            yield SOLVERS, [name if way is own else "", label, f"{rtol:.1e}", f"{jumps:g}", *errors]


def projection(peers: str) -> Rows:
    label = f"grid-feedback-optimizer {VERSIONS['grid-feedback-optimizer']}"
    rivals = [Rival(label, [script(peers, "with_grid_feedback_optimizer.py")], 10)]
    found = race(own := ours("projection"), rivals, few=True)
    print("the costs that they reach:", *(each["cost"] for each in found.values()), file=sys.stderr)
    return ratios("a `projection-qp` step, 100 buses", own, rivals, found)


def column(peers: str) -> Rows:
    def controllers(which: str) -> dict[str, Measure]:
        """MPC needs a weight on its moves, and with 1 it is unstable at a corner."""
        own = {f"`{name}`": ours(f"column {which} {name}", True) for name in ("hhb-nes", "hhb")}
        own["`hhb`, with `overdrive`"] = ours(f"column {which} hhb overdrive", True)
        return own | {
            f"do-mpc, weight {weight}": script(peers, f"with_do_mpc.py {which} {weight}", True)
            for weight in (10, 100)
        }

    exact, corners = controllers("exact"), controllers("corners")
    own, hhb, overdriven, *mpc = exact.values()
    rivals = [Rival(f"do-mpc {VERSIONS['do-mpc']}, its faster way", mpc, 50)]
    # Settling does not depend on the machine, so what is not timed runs once.
    found = medians([own, overdriven, *mpc], FEW_REPEATS) | medians([hhb, *corners.values()], 1)
    yield from ratios("an `hhb-nes` step with a model, on the column", own, rivals, found)
    rivals = [rivals[0]._replace(target=20)]
    yield from ratios("an `hhb` step with `overdrive`, on the same", overdriven, rivals, found)
    forms = {"inputs_settle": "g", "outputs_settle": "g", "peak_input": ".2f"}
    for label in exact:
        a, b = found[exact[label]], found[corners[label]]
        yield MPC, [label, *(f"{a[key]:{form}}; {b[key]:{form}}" for key, form in forms.items())]


def thermostat(peers: str) -> Rows:
    for label, (warming, load, jitter) in summed_errors().items():
        yield PI, [label, f"{warming:.2f}", f"{load:.2f}", f"{jitter:.3f}"]


def start_up(peers: str) -> Rows:
    numpy = [command(sys.executable, "-c", "import numpy")]
    rival = Rival('`python -c "import numpy"`', numpy, 1 / 2)
    yield from ratios("`flowjump --help`", command(FLOWJUMP, "--help"), [rival])
    run = command(FLOWJUMP, "run", "s.toml", "--no-report")
    rival = Rival("the same", numpy, 1 / 8)
    yield from ratios("a 100-step run over tcp, without its report", run, [rival])


def growth(peers: str) -> Rows:
    for work, line, size in (
        ("a `direct` run of 100,000 steps, and of 1,000,000", "loop 10 {} direct", 100_000),
        ("a campaign of 1,000 runs, and of 10,000", "campaign {} 1000", 1000),
    ):
        pair = [ours(line.format(each))() for each in (size, 10 * size)]
        memory = ", ".join(f"{each['megabytes']:.0f} MiB" for each in pair)
        yield GROWTH, [work, ", ".join(map(duration, pair)), memory]


def row(cells: list[str]) -> str:
    return "|" + "".join(f" {cell} |" if cell else " |" for cell in cells)


def main(peers: str, *chosen: str) -> None:
    every: tuple[Callable[[str], Rows], ...]
    every = (small_loop, large_loop, campaign, solvers, projection, column, thermostat)
    every += (start_up, growth)
    comparisons = {each.__name__.replace("_", "-"): each for each in every}
    if not set(chosen) <= set(comparisons):
        sys.exit(f"the comparisons are {', '.join(comparisons)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    tables = defaultdict(list)
    try:
        for name in chosen or comparisons:
            began = time.monotonic()
            for table, cells in comparisons[name](peers):
                tables[table].append(cells)
            print(f"{name} took {time.monotonic() - began:.0f} s", file=sys.stderr)
    finally:
        for table, rows in tables.items():
            head = HEADS[table]
            print(f"\n## {table}\n", *map(row, [head, ["---"] * len(head), *rows]), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
