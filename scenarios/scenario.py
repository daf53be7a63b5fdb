"""A scenario: checked, built, and ready to run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..controller.names import unknown
from ..controller.settings import Settings
from .adversary import check_disturbances
from .analysis import Analysis
from .design import Designer
from .doubts import doubts
from .errors import ScenarioError, at
from .files.folder import MAX_SCENARIO_BYTES, Folder, read_limited
from .files.text import parse_toml
from .plant_specs import plant_table
from .process import Process
from .schema import FORMAT, MAX_STEPS, Document, Fixed
from .validation import convert, plain
from .values import Reader

BUILTIN = Path(__file__).with_name("builtin")

# The keys on which the process, and all that is costly to work out about it, depends.
_PROCESS_KEYS = ("plant", "objective", "limits", "u0", "period")


class Scenario:
    """A plant, a cost, and the optimizers to compare on them. Raises ScenarioError for bad input.

    The keywords are the keys of a scenario file (docs/scenarios.md), with dicts for tables. Arrays
    serve as lists. `plant` may be a python-control system or a class, `objective` a function of
    (u, y), and an `algorithm` a subclass of `Algorithm`. Paths start from the working folder.
    """

    # Attributes with an underscore are shared within this package, but promised to no user.

    def __init__(self, **keys: Any) -> None:
        if "plant" in keys and not isinstance(keys["plant"], Mapping | str):
            with at("plant"):
                keys["plant"] = plant_table(keys["plant"], keys.get("period", 1.0))
        if callable(keys.get("objective")):
            keys["objective"] = {"type": "python", "source": keys["objective"]}
        self._build("scenario", plain(keys), Folder(Path.cwd()))

    @classmethod
    def load(cls, source: str | Path) -> Self:
        """The scenario in a TOML file, or the built-in of that name."""
        path = locate(source)
        try:
            data = read_limited(path, MAX_SCENARIO_BYTES)
        except ValueError as error:
            raise ScenarioError(str(error)) from None
        try:
            scenario = cls.__new__(cls)
            scenario._build(path.stem, parse_toml(data), Folder(path.parent))
        except ValueError as error:
            raise ScenarioError(f"{source}: {error}") from error.__cause__
        return scenario

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with other values for some keys, such as {"network.delay": 0.2}."""
        keys = self._keys
        for path, value in changes.items():
            keys = _changed(
                keys, path.replace("[", ".").replace("]", "").split("."), plain(value), path
            )
        scenario = type(self).__new__(type(self))
        same = all(keys.get(key) is self._keys.get(key) for key in _PROCESS_KEYS)
        scenario._build(self.name, keys, self._folder, self._analysed if same else None)
        return scenario

    def settings(self, optimizer: str | None = None) -> Settings:
        """An optimizer, by default the first, as `flowjump.bridge.Client` takes it."""
        return self._loops[self._chosen(optimizer)].settings

    def _chosen(self, optimizer: str | None) -> str:
        if optimizer is not None and optimizer not in self._loops:
            raise ScenarioError(unknown("optimizer", optimizer, self._loops))
        return next(iter(self._loops)) if optimizer is None else optimizer

    @np.errstate(all="ignore")
    def _build(
        self,
        name: str,
        keys: dict[str, Any],
        folder: Folder,
        analysed: tuple[Process, Analysis] | None = None,
    ) -> None:
        self.name, self._keys, self._folder = name, keys, folder
        self._document = document = _checked(keys)
        if analysed is None:
            process = Process(document, Reader(folder))
            analysed = process, Analysis(process)
        self._analysed = process, analysis = analysed
        designer = Designer(document, process, analysis)
        self._gradient, self._steps = designer.sensing.table, designer.steps
        self._loops = {
            name: designer.loop(name, table) for name, table in document.optimizers.items()
        }
        self.warnings = check_disturbances(next(iter(self._loops.values())))
        self.warnings += doubts(process, analysis, document.duration)
        if document.gradient is None and isinstance(self._gradient, Fixed):
            self.warnings.append(
                "the sensitivity is held at its value at u0. If the plant is far from linear, "
                'set [gradient] type = "least-squares"'
            )


def builtins() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUILTIN.glob("*.toml"))}


def copy_builtin(name: str, target: Path) -> list[Path]:
    """Write a built-in to the target, and the files that it reads beside it."""
    if name not in builtins():
        raise ScenarioError(unknown("built-in", name, builtins()))
    text = builtins()[name].read_bytes()
    needed = [path for path in BUILTIN.iterdir() if f'"{path.name}"'.encode() in text]
    copies = {target: text} | {target.with_name(path.name): path.read_bytes() for path in needed}
    for path in copies:
        if path.exists():
            raise ScenarioError(f"{path} exists, and is never replaced")
    target.parent.mkdir(parents=True, exist_ok=True)
    for path, data in copies.items():
        path.write_bytes(data)
    return list(copies)


def locate(source: str | Path) -> Path:
    path = Path(source)
    if path.is_file() or path.suffix or len(path.parts) != 1:
        return path
    if path.name not in builtins():
        raise ScenarioError(
            f"there is no such file, and {unknown('built-in', path.name, builtins())}"
        )
    return builtins()[path.name]


def _checked(keys: dict[str, Any]) -> Document:
    if isinstance(found := keys.get("format", FORMAT), int) and found != FORMAT:
        raise ScenarioError(f"format: this release reads format {FORMAT}, not {found}")
    document = convert(keys, Document)
    steps = document.duration / document.period
    if steps < 1:
        raise ScenarioError("period: is longer than the duration")
    if steps > MAX_STEPS:
        raise ScenarioError(f"duration: makes {steps:.3g} steps, beyond the limit of {MAX_STEPS:,}")
    with at("network"):
        document.network.check(document.period)
    for name, metrics in document.expect.items():
        if name not in document.optimizers:
            raise ScenarioError(f"expect: {unknown('optimizer', name, document.optimizers)}")
        for metric, (low, high) in ((key, (r.min, r.max)) for key, r in metrics.items()):
            if low is high is None or (low is not None and high is not None and low > high):
                raise ScenarioError(f"expect.{name}.{metric}: needs a min or a max, with min ≤ max")
    return document


def _changed(node: Any, path: list[str], value: Any, whole: str) -> Any:
    """A copy of the tables along the path only, so that unchanged ones stay the same objects."""
    if not path:
        return node if type(node) is type(value) and node == value else value
    if isinstance(node, dict):
        entry = _changed(node.get(path[0], {}), path[1:], value, whole)
        return node if entry is node.get(path[0]) else node | {path[0]: entry}
    if isinstance(node, list) and path[0].isdecimal() and (i := int(path[0])) < len(node):
        return [*node[:i], _changed(node[i], path[1:], value, whole), *node[i + 1 :]]
    raise ScenarioError(f"{whole}: the scenario has nothing called {path[0]!r} there")
