"""Users' own Python code, named as FILE.py:NAME by a scenario or an operator, never by a peer."""

import sys
import traceback
from collections.abc import Callable, Iterable
from functools import cache
from hashlib import sha256
from operator import attrgetter
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from ..controller.algorithm import Algorithm
from ..controller.algorithms import ALGORITHMS
from ..controller.names import unknown

_SOURCES: dict[str, tuple[Path, bytes]] = {}


def split(source: str) -> tuple[str, str]:
    file, _, name = source.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise ValueError(f"{source!r} is not of the form FILE.py:NAME")
    return file, name


def load(source: str) -> Any:
    file, name = split(source)
    path = Path(file).resolve()
    if not path.is_file():
        raise ValueError(f"there is no file {file}")
    module = _run(path, path.read_bytes())
    if not hasattr(module, name):
        public = (key for key in vars(module) if not key.startswith("_"))
        raise ValueError(f"{path.name}: {unknown('name', name, public)}")
    return getattr(module, name)


def load_algorithm(source: str) -> type[Algorithm]:
    kind = load(source)
    if not (isinstance(kind, type) and issubclass(kind, Algorithm)):
        raise ValueError(f"{source} is not a subclass of flowjump.controller.Algorithm")
    return kind


def catalogue(sources: Iterable[str]) -> dict[str, type[Algorithm]]:
    """The built-in algorithms, and those in the sources, each under its class's name."""
    return ALGORITHMS | {kind.__name__: kind for kind in map(load_algorithm, sources)}


def recipe(value: Any) -> tuple[Callable[..., Any], tuple[Path, bytes, str]] | None:
    """How a worker makes a class or function from a user's file, which it cannot import."""
    if not isinstance(value, type | FunctionType) or "<" in value.__qualname__:
        return None
    source = _SOURCES.get(value.__module__)
    return source and (_remade, (*source, value.__qualname__))


def _remade(path: Path, code: bytes, name: str) -> Any:
    return attrgetter(name)(_run(path, code))


def origin(error: BaseException) -> str | None:
    """The place in a user's file where an exception arose, if it did."""
    files = {str(path) for path, _ in _SOURCES.values()}
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in files]
    return f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else None


def describe(error: BaseException) -> str:
    place = origin(error)
    return f"{type(error).__name__}: {error}" + (f" ({place})" if place else "")


@cache
def _run(path: Path, code: bytes) -> ModuleType:
    # A private name, so that a file called controller.py or numpy.py shadows nothing.
    module = ModuleType("flowjump_user_" + sha256(bytes(path) + code).hexdigest()[:16])
    module.__file__ = str(path)
    sys.modules[module.__name__], _SOURCES[module.__name__] = module, (path, code)
    # Last on the path, so that the file may import its neighbours.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        exec(compile(code, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise ValueError(f"{path.name} could not be run: {describe(error)}") from None
    return module
