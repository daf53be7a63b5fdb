"""The folder of a scenario, and the files in it that the scenario uses."""

import sys
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

from ...bridge import sources

T = TypeVar("T")

MAX_SCENARIO_BYTES = 8 * 2**20
MAX_DATA_BYTES = 64 * 2**20


def read_limited(path: Path, limit: int) -> bytes:
    try:
        if not path.is_file():
            raise ValueError(
                f"{path} is not a file" if path.exists() else f"there is no file {path}"
            )
        if path.stat().st_size > limit:
            raise ValueError(f"{path} is larger than the limit of {limit // 2**20} MiB")
        return path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None


class Folder:
    """Keeps what it has read, so that results can include it, and workers need no access."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.used: dict[str, bytes] = {}
        self._parsed: dict[Hashable, Any] = {}

    def read(self, name: str) -> bytes:
        if name not in self.used:
            self.used[name] = read_limited(self.locate(name), MAX_DATA_BYTES)
        return self.used[name]

    def parsed(self, name: str, purpose: Hashable, parse: Callable[[bytes], T]) -> T:
        if (name, purpose) not in self._parsed:
            data = self.read(name)
            try:
                self._parsed[name, purpose] = parse(data)
            except ValueError as error:
                raise ValueError(f"in {name}: {error}") from None
        result: T = self._parsed[name, purpose]
        return result

    def source(self, source: str) -> str:
        """FILE.py:NAME, with the file's full path."""
        file, name = sources.split(source)
        self.read(file)
        return f"{self.locate(file)}:{name}"

    def imported(self) -> dict[str, bytes]:
        """The modules that the scenario's Python files have imported from beside them."""
        homes = {self.locate(name).resolve().parent for name in self.used if name.endswith(".py")}
        stems = [home / name.replace(".", "/") for home in homes for name in list(sys.modules)]
        files = [Path(f"{stem}{ending}") for stem in stems for ending in (".py", "/__init__.py")]
        return {str(file): file.read_bytes() for file in sorted(files) if file.is_file()}

    def locate(self, name: str) -> Path:
        # Scenarios travel between Windows and other systems.
        return self.path / Path(name.replace("\\", "/")).expanduser()
