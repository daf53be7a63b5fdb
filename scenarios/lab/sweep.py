"""A sweep: every optimizer, at each point of a grid or a random sample of scenario keys."""

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from ...controller.arrays import Array
from ..design.loop import Loop
from ..design.plan import Plan
from ..results.export import as_csv
from ..results.fate import Fate
from ..results.result import Result
from ..results.summary import result_of
from ..simulation.batch import Outcome, Watch
from ..simulation.plant_side.metrics import BINS
from ..spec.errors import ScenarioError
from .runner.campaign import MAX_BATCH, Resources, campaign
from .stress import scales
from .sweep_fates import fates

MAX_RUNS = 200_000

_METRICS = ("tail_error", "final_error", "settling_time", "cost_final", "jumps", "steps")
_VIOLATIONS = ("worst_violation", "final_violation")
_QUANTILES = (0.1, 0.5, 0.9)
_BAND_SAMPLE = 2000


class Range(NamedTuple):
    """Values to be drawn at random."""

    low: float
    high: float
    log: bool


def parse_values(key: str, text: str) -> list[Any] | Range:
    """A list "a,b,c"; a grid "LOW:HIGH:COUNT"; or a random range "LOW:HIGH". Add ":log" at will."""
    try:
        if spaced := re.fullmatch(r"([-+.\deE]+):([-+.\deE]+)(?::(\d+))?(:log)?", text.strip()):
            low, high, log = float(spaced[1]), float(spaced[2]), bool(spaced[4])
            if (
                not low < high < np.inf
                or (log and low <= 0)
                or not 0 < int(spaced[3] or 1) <= MAX_RUNS
            ):
                raise ValueError
            if spaced[3] is None:
                return Range(low, high, log)
            grid = (np.geomspace if log else np.linspace)(low, high, int(spaced[3]))
            return [int(v) if v.is_integer() else v for v in (float(f"{v:.12g}") for v in grid)]
        if re.fullmatch(r"[a-z][\w-]*(,\s*[a-z][\w-]*)*", text) and not re.search(
            r"\b(true|false|inf|nan)\b", text
        ):
            return [word.strip() for word in text.split(",")]
        values: list[Any] = tomllib.loads(f"values = [{text}]")["values"]
        if values:
            return values
    except ValueError:
        pass
    raise ScenarioError(
        f"{key}: cannot read {text!r}. Write 1,2,5 for a list, 0:1:11 for a grid, or 0:1 for a "
        "random range, from low to high, and add :log for a positive one in decades"
    )


def run_sweep(
    plan: Plan,
    vary: Mapping[str, Sequence[Any] | str],
    seeds: int,
    samples: int,
    tolerance: float | None,
    resources: Resources,
) -> Result:
    axes = {
        k: parse_values(k, v) if isinstance(v, str) else np.asarray(v, object).tolist()
        for k, v in vary.items()
    }
    for key in axes:
        if key.partition(".")[0] == "supervision":
            raise ScenarioError(
                f"{key}: a sweep leaves the supervisor out, so this would change nothing. "
                "Use `flowjump run` for each value"
            )
    tolerance = scales(list(plan.loops.values()), tolerance)[1]
    points = _points(axes, samples, seeds * len(plan.loops), plan.document.seed)
    if seeds < 1:
        raise ScenarioError("seeds: must be at least 1")
    # The ends of each axis are the likeliest to be refused, and should be before any long work.
    for point in (points[0], points[-1]):
        for name in plan.changed(point).loops:
            plan.loop(name)
    tallies = {name: _Tally(len(points) * seeds) for name in plan.loops}
    with campaign(plan, resources) as shared:
        shared.expected = len(points) * seeds * len(tallies)
        planned = _planned(plan, points, seeds)
        while chunk := list(islice(planned, 8 * MAX_BATCH)):
            outcomes = shared.run("sweep", [loop for _, loop in chunk], Watch(loss=True))
            causes = fates(shared, chunk, outcomes, tolerance)
            for (index, loop), outcome, fate in zip(chunk, outcomes, causes, strict=True):
                tallies[loop.name].add(index, loop.seed, outcome, fate)

    metrics = _METRICS + _VIOLATIONS * plan.task.limits_outputs
    rows = (
        [
            name,
            *points[i].values(),
            seed,
            status,
            *(own.get(m, np.nan) for m in metrics),
            fate.word,
            own.get("loss", np.nan),
        ]
        for name, tally in tallies.items()
        for (i, seed, status, own), fate in zip(tally.rows, tally.fates, strict=True)
    )
    seed_column = "run_seed" if "seed" in axes else "seed"
    table = as_csv(["optimizer", *axes, seed_column, "status", *metrics, "fate", "loss"], rows)
    runs = {name: tally.summary(tolerance) for name, tally in tallies.items()}
    arrays = {name: tally.arrays() for name, tally in tallies.items()}
    more: dict[str, Any] = {"tolerance": tolerance, "seeds": seeds, "points": points}
    return result_of("sweep", plan, runs, arrays, {"runs.csv": table}, **more)


def _points(
    axes: Mapping[str, list[Any] | Range], samples: int, runs_each: int, seed: int
) -> list[dict[str, Any]]:
    ranges = {key: axis for key, axis in axes.items() if isinstance(axis, Range)}
    grids = {key: axis for key, axis in axes.items() if not isinstance(axis, Range)}
    draws = samples if ranges else 1
    if not 0 < (total := draws * prod(map(len, grids.values())) * max(runs_each, 1)) <= MAX_RUNS:
        raise ScenarioError(f"a sweep has from 1 to {MAX_RUNS:,} runs, and this one {total:,}")
    rng, points = np.random.default_rng(seed), []
    for values, _ in product(product(*grids.values()), range(draws)):
        point = dict(zip(grids, values, strict=True))
        for key, (low, high, log) in ranges.items():
            point[key] = low * (high / low) ** rng.random() if log else rng.uniform(low, high)
        points.append({key: point[key] for key in axes})
    return points


def _planned(plan: Plan, points: list[dict[str, Any]], seeds: int) -> Iterator[tuple[int, Loop]]:
    for index, point in enumerate(points):
        try:
            plan = plan.changed(point)
        except ScenarioError as error:
            raise ScenarioError(f"at {point}: {error}") from None
        for loop, offset in product(plan.loops.values(), range(seeds)):
            yield index, replace(loop, seed=loop.seed + offset)


class _Tally:
    """One optimizer's runs. Each leaves a few numbers, and an even sample of them an envelope."""

    def __init__(self, runs: int) -> None:
        self.rows: list[tuple[int, int, str, dict[str, float]]] = []
        self.fates: list[Fate] = []
        self._every = -(-runs // _BAND_SAMPLE)
        self._harms: list[float] = []
        self._envelopes: list[Array] = []

    def add(self, point: int, seed: int, outcome: Outcome, fate: Fate) -> None:
        self.fates.append(fate)
        if len(self.rows) % self._every == 0 and len(outcome.envelope):
            self._envelopes.append(outcome.envelope)
        self.rows.append((point, seed, outcome.failure or outcome.status, outcome.metrics))
        self._harms.append(outcome.harm)

    def summary(self, tolerance: float) -> dict[str, Any]:
        statuses = [status for _, _, status, _ in self.rows]
        return {
            "runs": len(statuses),
            "within_tolerance": sum(harm <= tolerance for harm in self._harms),
            **{f.word: self.fates.count(f) for f in (Fate.SLOW, Fate.OFFSET, Fate.UNSTABLE)},
            "diverged": statuses.count("diverged"),
            "failed": len(statuses) - statuses.count("diverged") - statuses.count("completed"),
            "loss": np.quantile(
                [own.get("loss", np.nan) for *_, own in self.rows], _QUANTILES, method="nearest"
            ),
            "tail_error": np.quantile(self._harms, _QUANTILES, method="nearest"),
        }

    def arrays(self) -> dict[str, Any]:
        # After a run has diverged its error is unknown, and larger than any that is known.
        envelopes = np.nan_to_num(np.array(self._envelopes or [np.full(BINS, np.nan)]), nan=np.inf)
        return {
            "point": np.array([point for point, *_ in self.rows]),
            "tail_error": np.array(self._harms),
            "fate": np.array(self.fates),
            "bands": np.quantile(envelopes, _QUANTILES, axis=0, method="nearest"),
        }
