"""What a job produced, in memory and as a folder. docs/results.md describes the format."""

import json
import os
import platform
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from zipfile import BadZipFile

import numpy as np

from ...controller.arrays import Array
from ..spec.errors import ScenarioError
from .export import as_frame
from .stored import FORMAT, file_stems, strict

if TYPE_CHECKING:
    import matplotlib.figure
    import pandas

_LIBRARIES = ("flowjump", "numpy", "scipy", "control", "simpy", "pyzmq", "msgspec", "daqp")
_UNREADABLE = OSError, ValueError, LookupError, TypeError, AttributeError, EOFError, BadZipFile


class Result:
    """The outcome of a job such as `run`, `stress` or `compare`. Printing it shows a table.

    Attributes:
        summary: what `--json` prints. Each optimizer's metrics are in summary["runs"][NAME].
        trajectories: for each optimizer, arrays by name: t, u, y, error, cost and more.
    """

    def __init__(
        self,
        summary: Mapping[str, Any],
        trajectories: Mapping[str, Mapping[str, Array]],
        files: Mapping[str, bytes],
    ) -> None:
        self.summary: dict[str, Any] = strict({"format": FORMAT, **summary})
        self.trajectories = {name: dict(arrays) for name, arrays in trajectories.items()}
        self._files = dict(files)
        for name, stem in file_stems(self.trajectories).items():
            self.summary["runs"][name]["trajectory"] = f"trajectories/{stem}.npz"

    def __str__(self) -> str:
        from .reports import comparison_text, fit_text, tables, tuning_text

        own = {
            "tune": tuning_text.as_text,
            "compare": comparison_text.as_text,
            "fit": fit_text.as_text,
        }
        return own.get(self.summary["kind"], tables.as_text)(self.summary)

    def __repr__(self) -> str:
        from .reports.tables import one_line

        return one_line(self.summary)

    def _repr_html_(self) -> str:
        from .reports import comparison_text, fit_text, tables, tuning_text
        from .reports.html import document, title_of, users_text

        own: dict[str, Any] = {
            "tune": tuning_text.tuning_blocks,
            "compare": comparison_text.comparison_blocks,
            "fit": fit_text.overview,
        }
        summary, blocks = self.summary, own.get(self.summary["kind"], tables.digest)(self.summary)
        return document(title_of(summary), blocks, users_text(summary), fragment=True)

    def plot(self) -> "matplotlib.figure.Figure":
        """The report's plots in one figure. A notebook shows it as the value of a cell."""
        from .reports.page import plot

        return plot(self.summary, self.trajectories)

    def to_pandas(self, name: str | None = None) -> "pandas.DataFrame":
        """One optimizer's trajectory, indexed by time in seconds. It needs pandas.

        From `stress` it is the error's envelope, and from `sweep` one row for each run.

        Args:
            name: the optimizer, which may be left out if there is only one.
        """
        return as_frame(self.summary, self.trajectories, name)

    def save(self, folder: Path | str, *, force: bool = False, report: bool = True) -> Path:
        """Write a new folder, all at once or not at all. `force` replaces an earlier result."""
        folder = Path(folder)
        require_free(folder, force)
        target = folder.resolve()
        with tempfile.TemporaryDirectory(prefix=f".{target.name}-", dir=target.parent) as scratch:
            draft, earlier = Path(scratch, "new"), Path(scratch, "old")
            self._write(draft, report)
            require_free(folder, force)
            if target.exists():
                target.rename(earlier)
            try:
                draft.rename(target)
            except BaseException:
                if earlier.exists():
                    earlier.rename(target)
                raise
        return folder

    @classmethod
    def load(cls, folder: Path | str) -> Self:
        """The result in a folder that `save`, or the command line, wrote."""
        folder = Path(folder)
        try:
            summary = json.loads((folder / "summary.json").read_bytes())
            if summary["format"] != FORMAT:
                raise ValueError(
                    f"it has format {summary['format']}, and this release reads {FORMAT}"
                )
            stored = [name for name, run in summary["runs"].items() if "trajectory" in run]
            trajectories = {}
            for name, stem in file_stems(stored).items():
                with np.load(folder / "trajectories" / f"{stem}.npz", allow_pickle=False) as arrays:
                    trajectories[name] = {key: arrays[key] for key in arrays if key != "format"}
            others = [folder / "versions.json", *folder.glob("*.toml"), *folder.glob("*.csv")]
            others += [path for path in folder.glob("inputs/**/*") if path.is_file()]
            files = {
                p.relative_to(folder).as_posix(): p.read_bytes() for p in others if p.is_file()
            }
        except _UNREADABLE as error:
            raise ScenarioError(f"{folder} holds no readable flowjump result: {error}") from None
        return cls(summary, trajectories, files)

    def _write(self, folder: Path, report: bool) -> None:
        files = {"versions.json": _versions(), **self._files, "summary.json": self.json().encode()}
        if report:
            files["report.html"] = self.html().encode()
        for name, data in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(data)
        for name, arrays in self.trajectories.items():
            path = folder / self.summary["runs"][name]["trajectory"]
            path.parent.mkdir(exist_ok=True)
            np.savez(path, allow_pickle=False, format=np.array(FORMAT), **arrays)

    def json(self) -> str:
        """The summary as strict JSON."""
        return json.dumps(self.summary, indent=2, allow_nan=False) + "\n"

    def html(self) -> str:
        """The report: one page that needs no other file."""
        from .reports.page import render

        return render(self.summary, self.trajectories)


def require_free(folder: Path, force: bool) -> None:
    """Raise ScenarioError unless a result may be written here. Asked before any long work."""
    try:
        if Path.cwd().is_relative_to(folder.resolve()):
            raise ScenarioError(f"{folder} holds the working folder; name a new one for the result")
        if folder.exists() and any(folder.iterdir()):
            if not all((folder / name).is_file() for name in ("summary.json", "versions.json")):
                raise ScenarioError(f"{folder} holds other files, and is never replaced")
            if not force:
                raise ScenarioError(f"{folder} holds an earlier result; --force would replace it")
        folder.resolve().parent.mkdir(parents=True, exist_ok=True)
        shutil.rmtree(tempfile.mkdtemp(dir=folder.resolve().parent))
    except OSError as error:
        raise ScenarioError(f"cannot write to {folder}: {error.strerror}") from None


def write_atomically(path: Path, data: bytes) -> None:
    draft = path.with_name(f".{path.name}-{os.getpid()}")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _versions() -> bytes:
    from importlib.metadata import version

    found = {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
    return json.dumps({"format": FORMAT, **found}, indent=2).encode() + b"\n"
