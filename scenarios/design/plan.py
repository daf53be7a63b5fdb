"""All that is worked out about a scenario before anything runs."""

from collections.abc import Mapping
from math import log
from typing import Any

import numpy as np

from ...controller.names import unknown
from ...plants.progress import stage
from ..data.folder import Folder
from ..spec.errors import ScenarioError, at
from ..spec.keys import Keys, changed, checked
from ..spec.model import SeparateModel
from ..spec.plants.base import Labelled
from ..spec.schema import Document, Fixed
from ..spec.values import Reader
from .analysis.constants import Analysis
from .derivation.designer import Basis, design
from .derivation.gradient_source import GradientSource
from .derivation.internal_model import ModelDesign
from .disturbance_sites import check_disturbances
from .fault_sites import check_faults
from .loop import Loop
from .mismatch import mismatched
from .nodes import longest_round_trip
from .scenario_warnings import extrapolation, hint_at_a_model, scenario_warnings, too_short
from .task.control_task import ControlTask

# Beside the plant, the keys on which the control task depends.
_TASK_KEYS = ("objective", "limits", "u0", "period")


class Plan:
    """What a `Scenario` holds, and what every job works from.

    Attributes:
        keys: the scenario as its author wrote it.
        document: the same, checked and typed.
        folder: where its files are, and those that it has read.
        analysis, known: of the task on the true plant, and on the one that the optimizers know.
        model: its [model], if it has one.
        gradient: its [gradient] table, with the omitted values derived.
        loops: one for each optimizer, by name.
    """

    @stage("studying the plant")
    @np.errstate(all="ignore")
    def __init__(self, name: str, keys: Keys, folder: Folder, like: "Plan | None" = None) -> None:
        """What is costly to work out is taken from a plan `like` this one, where it is the same."""
        self.name, self.keys, self.folder = name, keys, folder
        self.document = document = checked(keys)
        if like and not self._shares(like, "plant", document.plant_key, *_TASK_KEYS):
            like = None
        self.analysis: Analysis = like.analysis if like else Analysis(_task(document, folder))
        self.task = self.analysis.task
        self.known: Analysis = like.known if like and self._shares(like, "model") else self._known()
        with at("gradient"):
            gradient = GradientSource.of(document, self.known)
        self.gradient = gradient.table
        self.model: ModelDesign | None = None
        noise = ["disturbances"] * bool(document.model and document.model.overdrive)
        if (
            like
            and like.model
            and self._shares(like, "model", "gradient", "network", "duration", *noise)
        ):
            before, now = map(like.model.any_preconditions, (like.document, document))
            same = before == now and like.model.round_trip == longest_round_trip(document)
            self.model = like.model if same else None
        if document.model and not self.model:
            self.model = ModelDesign(document.model, document, self.known, gradient)
        basis = Basis(document, self.analysis, self.known, gradient, self.model)
        self.loops = {name: design(basis, name, own) for name, own in document.optimizers.items()}
        self.warnings = self._warnings()
        if document.mismatch:
            with at("mismatch"):
                self.loops = mismatched(self.loops, document.mismatch, self.model)

    def loop(self, optimizer: str | None = None) -> Loop:
        """An optimizer's loop; by default the first one's."""
        if optimizer is None:
            return next(iter(self.loops.values()))
        if optimizer not in self.loops:
            raise ScenarioError(unknown("optimizer", optimizer, self.loops))
        return self.loops[optimizer]

    @property
    def filter(self) -> float | None:
        """The time constant of the predictors' filter, if any optimizer has one."""
        each = (loop.traits for loop in self.loops.values())
        return next((traits.filter for traits in each if traits.predicts), None)

    def changed(self, changes: Mapping[str, Any]) -> "Plan":
        return Plan(self.name, changed(self.keys, changes), self.folder, like=self)

    def _shares(self, other: "Plan", *keys: str) -> bool:
        return all(self.keys.get(key) is other.keys.get(key) for key in keys)

    def _known(self) -> Analysis:
        model = self.document.model
        if isinstance(model, SeparateModel) and self.document.plant is not model:
            return Analysis(self.task.on_model(model, self.document.period))
        return self.analysis

    def _settling_time(self) -> float:
        """The plant's, as far as the design has had to find it out."""
        task, period = self.task, self.document.period
        if self.model is None:
            lags = [loop.problem.lag - loop.network.lag(period) for loop in self.loops.values()]
            return 0.0 if self.loop().traits.estimates else log(100) * max(lags)
        if self.known is self.analysis or not task.plant.linear:
            return self.model.settling_time
        return period * self.analysis.step_response(task.u0, period).sampled().settling_samples()

    def _warnings(self) -> list[str]:
        found, predicts = check_disturbances(self.loop()), self.filter is not None
        found += check_faults(self.loop())
        found += self.task.read.notes(self.keys)
        found += scenario_warnings(self.analysis, self.document.duration, scaled=predicts)
        found += too_short(self._settling_time(), self.document.duration)
        found += self.task.plant.remarks
        if self.known is not self.analysis:
            found += [f"model: {remark}" for remark in self.known.task.plant.remarks]
        learns = any(loop.traits.learns for loop in self.loops.values())
        for key in (
            ("learn", "overdrive", "measured", "coast") if self.model and not predicts else ()
        ):
            if self.model and getattr(self.model.spec, key):
                raise ScenarioError(f"model.{key}: needs the predictor, which `predict` turns off")
        if self.model:
            with at("model.tested"):
                found += extrapolation(
                    self.known, self.model.spec, self.document.duration, self.loops.values()
                )
        cure = "learn = true in [model]" if predicts else '[gradient] type = "least-squares"'
        if self.document.gradient is None and isinstance(self.gradient, Fixed):
            held = "the sensitivity is held at its value at u0. If the plant is far from linear"
            found += [f"{held}, set {cure}"] * (not learns)
        elif self.document.gradient is None and not self.known.task.plant.modelled:
            found.append(
                "the sensitivity changes too much to be held, so it is measured afresh on spare "
                f"copies of the plant. A real one has none: use {cure}"
            )
        if self.model is None:
            return [*found, *hint_at_a_model(self.loops.values())]
        return found + self.model.warnings if predicts else found


def _task(document: Document, folder: Folder) -> ControlTask:
    """Headings in files are matched to the plant's names, which only the built plant may know."""
    read, sides = Reader(folder), ("inputs", "outputs", "loads")
    if isinstance(document.plant, Labelled):
        read.name("inputs", document.plant.inputs)
        read.name("outputs", document.plant.outputs)
    task = ControlTask(document, read)
    stale = [read.name(side, [v.name for v in getattr(task.plant, side)]) for side in sides]
    return ControlTask(document, read) if any(stale) else task
