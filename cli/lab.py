"""stress, compare and sweep."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from .options import Force, Json, Out, ScenarioName, Seed
from .output import ExitStatus, complain, deliver, destination, working
from .simulate import load

Tolerance = Annotated[
    float | None,
    Option(metavar="D", help="The acceptable lasting error. By default 1% of the first error."),
]
Workers = Annotated[
    int | None, Option(min=1, max=1024, metavar="N", help="Processes; by default one a core.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask cluster instead.")]


def stress(
    scenario: ScenarioName,
    tolerance: Tolerance = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: Seed = None,
    out: Out = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Attack each optimizer, find its margins, and test it for UGAS."""
    _study("stress", scenario, tolerance, workers, scheduler, seed, out, force, as_json)


def compare(
    scenario: ScenarioName,
    tolerance: Tolerance = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: Seed = None,
    out: Out = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Find which optimizer is the fastest at equal robustness."""
    _study("compare", scenario, tolerance, workers, scheduler, seed, out, force, as_json)


def sweep(
    scenario: ScenarioName,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUES",
            help="A list (1,2,5), a grid (0:1:11) or a random range (0:1). "
            "Add :log for decades. May be repeated.",
        ),
    ] = None,
    seeds: Annotated[int, Option(min=1, metavar="N", help="Seeds at each point.")] = 1,
    samples: Annotated[
        int, Option(min=1, metavar="N", help="Points drawn from random ranges.")
    ] = 100,
    tolerance: Tolerance = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Out = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run a scenario over a grid or a random range of its keys."""
    from .. import scenarios

    axes = {key.strip(): values for key, _, values in (each.partition("=") for each in vary or [])}
    if len(axes) < len(vary or []):
        complain("--vary names a key twice", ExitStatus.BAD_INPUT)
    with working() as progress:
        loaded = load(scenario)
        folder = destination(out, f"{loaded.name}-sweep", force)
        with _resumable(folder) as checkpoints:
            result = scenarios.sweep(
                loaded,
                axes,
                seeds=seeds,
                samples=samples,
                tolerance=tolerance,
                workers=workers,
                scheduler=scheduler,
                checkpoints=checkpoints,
                progress=progress,
            )
    deliver(result, folder, as_json=as_json, force=force)


def _study(
    job: Literal["stress", "compare"],
    scenario: str,
    tolerance: float | None,
    workers: int | None,
    scheduler: str | None,
    seed: int | None,
    out: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    from .. import scenarios

    with working() as progress:
        loaded = load(scenario, seed)
        folder = destination(out, f"{loaded.name}-{job}", force)
        with _resumable(folder) as checkpoints:
            result = getattr(scenarios, job)(
                loaded,
                tolerance=tolerance,
                workers=workers,
                scheduler=scheduler,
                checkpoints=checkpoints,
                progress=progress,
            )
    deliver(result, folder, as_json=as_json, force=force)


@contextmanager
def _resumable(folder: Path) -> Iterator[Path]:
    checkpoints = folder.resolve().with_name(f".{folder.resolve().name}.checkpoints")
    try:
        yield checkpoints
    except KeyboardInterrupt:
        complain("interrupted; the same command resumes the campaign", ExitStatus.INTERRUPTED)
    shutil.rmtree(checkpoints, ignore_errors=True)
