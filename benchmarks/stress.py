"""The processor time of `stress` beside that of an earlier commit, which shares its core."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
EARLIER = "40c2040"
SCENARIOS = ("column-profit", "grid", "resets")
JOB = """
import json, sys, time
from flowjump.scenarios import stress
runs = stress(sys.argv[1], workers=1).summary["runs"]
margins = {
    f"{name} {key}": margin["passed"]
    for name, run in runs.items()
    for key, margin in run["margins"].items()
}
print(json.dumps([time.process_time(), margins]))
"""


def started(folder: Path, scenario: str) -> subprocess.Popen[bytes]:
    """With the package that lies in this folder."""
    env = os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", JOB, scenario]
    return subprocess.Popen(command, cwd=folder, env=env, stdout=subprocess.PIPE)


def main() -> None:
    # Two busy cores slow each other down, which would count against the one that finishes first.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as scratch:
        old, new = Path(scratch, "old"), Path(scratch, "new")
        for folder in old, new:
            folder.mkdir()
        archive = ["git", "-C", ROOT, "archive", "--prefix=flowjump/", EARLIER]
        files = subprocess.run(archive, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", old], input=files, check=True)
        (new / "flowjump").symlink_to(ROOT)
        print(f"| scenario | now | {EARLIER} | ratio | margins that differ by over 2% |")
        print("| --- | --- | --- | --- | --- |")
        for scenario in SCENARIOS:
            jobs = [started(folder, scenario) for folder in (new, old)]
            (now, ours), (then, theirs) = (json.loads(job.communicate()[0]) for job in jobs)
            differ = [
                f"{key}: {ours[key]:.3g}, was {was:.3g}"
                for key, was in theirs.items()
                if abs(ours[key] - was) > 0.02 * was
            ]
            cells = f"`{scenario}`", f"{now:.0f} s", f"{then:.0f} s", f"{then / now:.1f}"
            print(f"| {' | '.join(cells)} | {'; '.join(differ) or 'none'} |", flush=True)


if __name__ == "__main__":
    main()
