"""The command in a process of its own, forked from one that has done the slow imports already."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from flowjump.cli import main

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        "flowjump.cli",
        "flowjump.scenarios",
        "matplotlib.backends.backend_svg",
        "matplotlib.figure",
        "scipy.integrate",
        "scipy.optimize",
    ]
)


def forked(command, timeout):
    """As `subprocess.run` would, with the output captured as text."""
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("stdout", "stderr")]
        process = _FORKS.Process(target=_run, args=(command, dict(os.environ), files))
        process.start()
        try:
            process.join(timeout)
            if process.exitcode is None:
                raise subprocess.TimeoutExpired(command, timeout)
        finally:
            process.kill()
        printed = (file.read_text() for file in files)
        return subprocess.CompletedProcess(command, process.exitcode, *printed)


def _run(command, environment, files):
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(files, 1):
        with path.open("ab") as file:
            os.dup2(file.fileno(), descriptor)
    sys.argv = command
    main()
