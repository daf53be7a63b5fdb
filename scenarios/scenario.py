"""A scenario: checked, built, and ready to run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from ..controller.names import listing
from ..controller.settings import Settings
from .builtin import locate
from .data.folder import MAX_SCENARIO_BYTES, Folder, read_limited
from .data.tables.text import parse_toml
from .design.plan import Plan
from .design.task.variable_names import frames_for
from .results.reports.tables import printable
from .spec.errors import ScenarioError, at
from .spec.plants import plant_table
from .spec.validation import plain


class Scenario:
    """A plant, a cost, and the optimizers to compare on them. Raises ScenarioError for bad input.

    The keywords are the keys of a scenario file (docs/scenarios.md), with dicts for tables. Arrays
    and pandas objects serve as lists, and those with a time index as profiles. `plant` may be a
    python-control or SciPy system or a class, `model` a linear system, `objective` a function of
    (u, y), and an `algorithm` a subclass of `Algorithm`. Paths start from the working folder.

    Attributes:
        name: what its results are called.
        warnings: where it is valid, but unlikely to do what its author meant.
    """

    def __init__(self, **keys: Any) -> None:
        for key in ("plant", "model"):
            if keys.get(key) is not None and not isinstance(keys[key], Mapping | str):
                with at(key):
                    keys[key] = plant_table(keys[key], keys.get("period", 1.0))
        if callable(keys.get("objective")):
            keys["objective"] = {"type": "python", "source": keys["objective"]}
        folder = Folder(Path.cwd())
        frames = frames_for({}, keys, folder)
        self._hold(Plan("scenario", plain(frames.resolved(keys)), folder), frames.notes)

    def __repr__(self) -> str:
        document, plant = self._plan.document, self._plan.task.plant
        parts = [
            f"{document.duration:g} s, sampled every {document.period:g} s",
            f"inputs {listing([each.name for each in plant.inputs])}",
            f"outputs {listing([each.name for each in plant.outputs])}",
            f"optimizers {listing(list(self._plan.loops))}",
            *[f"{len(self.warnings)} in .warnings"] * bool(self.warnings),
        ]
        return printable(f"<Scenario {self.name!r}: {'; '.join(parts)}>")

    @classmethod
    def load(cls, source: str | Path) -> Self:
        """The scenario in a TOML file, or the built-in of that name."""
        path = locate(source)
        try:
            data = read_limited(path, MAX_SCENARIO_BYTES)
        except ValueError as error:
            raise ScenarioError(str(error)) from None
        try:
            return cls.__new__(cls)._hold(Plan(path.stem, parse_toml(data), Folder(path.parent)))
        except ValueError as error:
            raise ScenarioError(f"{source}: {error}") from error.__cause__

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with other values for some keys, such as {"network.delay": 0.2}."""
        plan = plan_of(self)
        frames = frames_for(plan.keys, changes, plan.folder)
        changed = plan.changed(frames.resolved(changes))
        return type(self).__new__(type(self))._hold(changed, frames.notes)

    def settings(self, optimizer: str | None = None) -> Settings:
        """An optimizer, by default the first, as `flowjump.bridge.Client` takes it."""
        return self._plan.loop(optimizer).named_settings

    def _hold(self, plan: Plan, notes: Sequence[str] = ()) -> Self:
        self._plan, self.name = plan, plan.name
        self.warnings = [*dict.fromkeys(notes), *plan.warnings]
        return self


def plan_of(scenario: Scenario | str | Path) -> Plan:
    """The inside of a scenario, a file or a built-in. It is promised to no user."""
    if not isinstance(scenario, Scenario):
        scenario = Scenario.load(scenario)
    # A user may have set these two since.
    scenario._plan.name, scenario._plan.warnings = scenario.name, scenario.warnings
    return scenario._plan
