"""What the [plant] tables of every type share."""

import re
from typing import Annotated, NamedTuple

from msgspec import Meta

from ....plants.linear.loaded import Loaded
from ....plants.plant import Plant, Variable
from ..values import Reader, Signal, Spec

Labels = Annotated[list[str], Meta(description='Names, with any unit in brackets: "flow [l/s]"')]


class Setup(NamedTuple):
    """What a plant may need from the rest of the scenario. The sizes are those shown elsewhere."""

    read: Reader
    period: float
    inputs: int | None
    outputs: int | None


class PlantSpec(Spec, frozen=True, kw_only=True, tag_field="type"):
    load: Signal | None = None

    def build(self, setup: Setup) -> Plant:
        raise NotImplementedError


class Labelled(PlantSpec, frozen=True, kw_only=True):
    inputs: Labels | None = None
    outputs: Labels | None = None

    def labelled(self, plant: Plant) -> Plant:
        plant.inputs = _relabel("inputs", plant.inputs, self.inputs)
        plant.outputs = _relabel("outputs", plant.outputs, self.outputs)
        return plant


class Linear(Labelled, frozen=True, kw_only=True):
    loads: Labels | None = None

    def labelled(self, plant: Plant) -> Plant:
        plant.loads = _relabel("loads", plant.loads, self.loads)
        return super().labelled(plant)

    def split(self, plant: Plant) -> Plant:
        """With its last columns for any `loads`, and labelled."""
        if self.loads and len(self.loads) >= len(plant.inputs):
            raise ValueError(
                f"loads: names {len(self.loads)} of the plant's {len(plant.inputs)} columns, which "
                "leaves no input. Give each load a column of its own, after the inputs"
            )
        return self.labelled(Loaded(plant, len(self.loads)) if self.loads else plant)


def _relabel(
    key: str, variables: tuple[Variable, ...], labels: list[str] | None
) -> tuple[Variable, ...]:
    if labels is None:
        return variables
    if len(labels) != len(variables):
        raise ValueError(f"{key}: names {len(labels)}, but the plant has {len(variables)}")
    renamed = []
    for variable, label in zip(variables, labels, strict=True):
        with_unit = re.fullmatch(r"(.+?)\s+\[(.*)\]", label)
        name, unit = with_unit.groups() if with_unit else (label, variable.unit)
        renamed.append(variable._replace(name=name, unit=unit))
    return tuple(renamed)
