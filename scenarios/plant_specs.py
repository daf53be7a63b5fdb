"""The [plant] table."""

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from msgspec import Meta

from ..bridge import sources
from ..controller.algorithm import NonNegative, Positive
from ..controller.arrays import Array
from ..plants import python_control
from ..plants.linear import Static, realise
from ..plants.plant import Plant, Variable
from ..plants.quadruple_tank import QuadrupleTank, Setting
from ..plants.user_class import UserPlant
from ..plants.williams_otto import Prices, WilliamsOtto
from .errors import extra, under
from .files.text import decode
from .values import Matrix, Reader, Signal, Spec, Vector

Source = Annotated[Any, Meta(description="FILE.py:NAME", extra_json_schema={"type": "string"})]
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


class StaticSpec(Labelled, frozen=True, kw_only=True, tag="static"):
    """y = Hu + offset."""

    H: Matrix = 1.0
    offset: Vector = 0.0

    def build(self, setup: Setup) -> Plant:
        size = None
        if isinstance(self.H, float):
            size = setup.inputs or setup.read.length("offset", self.offset) or setup.outputs
        H = setup.read.matrix("H", self.H, size, size)
        return self.labelled(Static(H, setup.read.vector("offset", self.offset, len(H))))


class StateSpaceSpec(Labelled, frozen=True, kw_only=True, tag="state-space"):
    """ẋ = Ax + Bu + E·load and y = Cx + Du; discrete, if it has a sample time dt."""

    A: Matrix
    B: Matrix
    C: Matrix = 1.0
    D: Matrix = 0.0
    E: Matrix | None = None
    x0: Vector | None = None
    dt: Positive | None = None

    def build(self, setup: Setup) -> Plant:
        read = setup.read
        states = read.length("A", self.A)
        if states is None:
            rows = None if isinstance(self.B, float) else len(read.array("B", self.B))
            states = rows or read.length("x0", self.x0) or setup.inputs or setup.outputs or 1
        A = read.matrix("A", self.A, states, states)
        B, C = read.matrix("B", self.B, states, None), read.matrix("C", self.C, None, states)
        for key, value, meant in (("B", self.B, "[[0], [1]]"), ("C", self.C, "[[1, 0]]")):
            if isinstance(value, list) and 0 in value:
                raise ValueError(
                    f"{key}: a flat list is a diagonal matrix, which a zero makes unlikely to be "
                    f"meant. Write its rows, as in {meant}"
                )
        D = read.matrix("D", self.D, len(C), B.shape[1])
        E = None if self.E is None else read.matrix("E", self.E, states, None)
        x0 = _initial_state(read, self.x0, states)
        plant = python_control.linear_plant(A, B, C, D, E=E, x0=x0, dt=self.dt, period=setup.period)
        return self.labelled(plant)


class TransferFunctionSpec(Labelled, frozen=True, kw_only=True, tag="transfer-function"):
    """Coefficients from the highest power down, or a matrix of such lists: [output][input]."""

    num: float | list[float | list[list[float]]]
    den: list[float | list[list[float]]]
    dt: Positive | None = None

    def build(self, setup: Setup) -> Plant:
        num, den = _polynomials("num", self.num), _polynomials("den", self.den)
        if len(den) == len(den[0]) == 1:
            den = [den[0] * len(num[0])] * len(num)
        if (len(num), len(num[0])) != (len(den), len(den[0])):
            raise ValueError("den: must be one polynomial, or a matrix of the same shape as num")
        plant = python_control.linear_plant(*realise(num, den), dt=self.dt, period=setup.period)
        return self.labelled(plant)


class PythonSpec(Labelled, frozen=True, kw_only=True, tag="python"):
    """A class, a python-control system, or a function that returns one, from a user's file."""

    source: Source
    arguments: Mapping[str, Any] = {}
    x0: Vector | None = None

    def build(self, setup: Setup) -> Plant:
        found = loaded(setup.read, "source", self.source)
        if python_control.is_system(found) or isinstance(found, Plant):
            made = found
        elif callable(found):
            made = found(**self.arguments)
        else:
            raise ValueError("source: must be a class, a function or a python-control system")
        x0 = None if self.x0 is None else setup.read.array("x0", self.x0).ravel()
        if python_control.is_system(made):
            return self.labelled(python_control.from_control(made, setup.period, x0))
        if x0 is not None:
            raise ValueError("x0: a class sets its own first state; pass it in `arguments`")
        if isinstance(made, Plant):
            return self.labelled(made)
        count = len(self.inputs) if self.inputs else setup.inputs
        return UserPlant(partial(found, **self.arguments), setup.period, count)


class QuadrupleTankSpec(PlantSpec, frozen=True, kw_only=True, tag="quadruple-tank"):
    """Johansson's four tanks and two pumps."""

    setting: Setting = "minimum-phase"
    x0: Vector | None = None

    def build(self, setup: Setup) -> Plant:
        return QuadrupleTank(self.setting, _initial_state(setup.read, self.x0, 4))


class WilliamsOttoSpec(PlantSpec, frozen=True, kw_only=True, tag="williams-otto"):
    """The Williams–Otto reactor. `prices` picks one of the two published profits."""

    prices: Prices = "unconstrained"
    x0: Vector | None = None

    def build(self, setup: Setup) -> Plant:
        return WilliamsOtto(self.prices, _initial_state(setup.read, self.x0, 6))


class Generators(Spec, frozen=True, kw_only=True):
    buses: list[int]
    p_mw: Positive


class GridSpec(PlantSpec, frozen=True, kw_only=True, tag="grid"):
    """A pandapower network, by name or from a JSON file."""

    network: str
    arguments: Mapping[str, Any] = {}
    load_scaling: NonNegative | None = None
    generation_scaling: NonNegative | None = None
    slack_voltage: Positive | None = None
    add_generators: list[Generators] = []
    power_factor: Annotated[float, Meta(gt=0, le=1)] = 0.9
    curtailment: bool = False
    max_line_loading: Positive | None = None
    max_transformer_loading: Positive | None = None
    inverter_rating: Positive | None = None

    def build(self, setup: Setup) -> Plant:
        with extra("grid"):
            from ..plants.grid import network
            from ..plants.grid.plant import Grid

        if self.network.isidentifier():
            net = network.named_network(self.network, self.arguments)
        else:
            text = decode(_file(setup.read, "network", self.network))
            net = network.saved_network(text, Path(self.network))
        for table, column, value in (
            (net.load, "scaling", self.load_scaling),
            (net.sgen, "scaling", self.generation_scaling),
            (net.ext_grid, "vm_pu", self.slack_voltage),
        ):
            if value is not None:
                table[column] = value
        for group in self.add_generators:
            network.add_generators(net, group.buses, group.p_mw)
        return Grid(
            net,
            power_factor=self.power_factor,
            curtailment=self.curtailment,
            max_line_loading=self.max_line_loading,
            max_transformer_loading=self.max_transformer_loading,
            inverter_rating=self.inverter_rating,
        )


class FmuSpec(PlantSpec, frozen=True, kw_only=True, tag="fmu"):
    """An FMI 2 or 3 co-simulation unit. By default all its real inputs and outputs are used."""

    file: str
    inputs: list[str] | None = None
    outputs: list[str] | None = None
    loads: list[str] = []
    parameters: Mapping[str, float] = {}

    def build(self, setup: Setup) -> Plant:
        with extra("fmi"):
            from ..plants import fmu

        archive = _file(setup.read, "file", self.file)
        return fmu.Fmu(
            fmu.from_script(archive, Path(self.file).name)
            if self.file.endswith(".py")
            else archive,
            setup.period,
            inputs=self.inputs,
            outputs=self.outputs,
            loads=self.loads,
            parameters=self.parameters,
        )


AnyPlant = (
    StaticSpec
    | StateSpaceSpec
    | TransferFunctionSpec
    | PythonSpec
    | QuadrupleTankSpec
    | WilliamsOttoSpec
    | GridSpec
    | FmuSpec
)


def plant_table(plant: Any, period: float) -> dict[str, Any]:
    """The table for a Python object. A linear system becomes its matrices, which can be saved."""
    linear = python_control.matrices(plant) if python_control.is_system(plant) else None
    if not (callable(plant) or isinstance(plant, Plant)):
        raise ValueError(
            f"must be a table, a python-control system or a class, not a {type(plant).__name__} "
            "object. Each run makes an instance of its own"
        )
    if linear is None:
        return {"type": "python", "source": plant}
    labels = {"inputs": plant.input_labels, "outputs": plant.output_labels}
    if len(linear[0]) == 0:
        return {"type": "static", "H": linear[3], **labels}
    dt = python_control.sample_time(plant, period)
    return {"type": "state-space", **dict(zip("ABCD", linear, strict=True)), "dt": dt, **labels}


def loaded(read: Reader, key: str, source: Any) -> Any:
    """What FILE.py:NAME names. From Python the object itself may be given."""
    with under(key):
        return sources.load(read.folder.source(source)) if isinstance(source, str) else source


def _file(read: Reader, key: str, name: str) -> bytes:
    with under(key):
        return read.folder.read(name)


def _initial_state(read: Reader, x0: Vector | None, size: int) -> Array | None:
    return None if x0 is None else read.vector("x0", x0, size)


def _polynomials(key: str, value: Any) -> list[list[Any]]:
    entries = value if isinstance(value, list) else [value]
    if entries and all(np.isscalar(entry) for entry in entries):
        return [[entries]]
    if {len(row) if isinstance(row, list) else 0 for row in entries} in ({0}, set()) or any(
        not isinstance(row, list) or len(row) != len(entries[0]) for row in entries
    ):
        raise ValueError(f"{key}: must be a list of coefficients, or equally long rows of them")
    return entries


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
