"""Running contenders, each in a fresh process, and interleaved so that drift hits all alike."""

import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

CONTENDERS = Path(__file__).resolve().parent / "contenders"

Figures = dict[str, float]
Measure = Callable[[], Figures]


def medians(measures: Iterable[Measure], repeats: int) -> dict[Measure, Figures]:
    runs: dict[Measure, list[Figures]] = {measure: [] for measure in measures}
    for _ in range(repeats):
        for measure, own in runs.items():
            own.append(measure())
    return {
        measure: {key: statistics.median(run[key] for run in own) for key in own[0]}
        for measure, own in runs.items()
    }


def script(python: str, line: str, one_core: bool = False) -> Measure:
    name, *arguments = line.split()
    # HELICS now and then hangs, and never needs a minute.
    patience = 60 if name == "with_helics.py" else 600

    def hold_on_one_core() -> None:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

    def measure(tries: int = 3) -> Figures:
        with subprocess.Popen(
            [python, CONTENDERS / name, *arguments],
            stdout=subprocess.PIPE,
            preexec_fn=hold_on_one_core if one_core else None,
            process_group=0,
        ) as process:
            try:
                return json.loads(process.communicate(timeout=patience)[0].splitlines()[-1])
            except subprocess.TimeoutExpired:
                if tries == 1:
                    raise
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
        print(f"{line} hung, and is tried again", file=sys.stderr)
        return measure(tries - 1)

    return measure


def command(*arguments: str) -> Measure:
    def measure() -> Figures:
        with tempfile.TemporaryDirectory() as folder:
            scenario = (
                "duration = 10\nperiod = 0.1\nu0 = [1, 2]\noptimizers.a.algorithm = 'hand-2'\n"
            )
            Path(folder, "s.toml").write_text(
                scenario + "objective = { type = 'quadratic', Q = 1 }"
            )
            began = time.perf_counter()
            subprocess.run(arguments, cwd=folder, stdout=subprocess.DEVNULL, check=True)
            return {"seconds": time.perf_counter() - began}

    return measure


def at_equal_error(python: str, line: str, kind: str, ours: Figures) -> Measure:
    """A solver whose error is no more than ours. Its first run finds the rtol for that."""
    found = [ours[kind]]

    def measure() -> Figures:
        figures = script(python, " ".join([line, kind, *map(repr, found)]))()
        found[1:] = [figures["rtol"]]
        return figures

    return measure
