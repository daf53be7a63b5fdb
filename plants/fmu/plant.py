"""An FMU as a plant."""

import io
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
from numpy.typing import ArrayLike

from ..black_box.plant import BlackBox, Simulator
from ..plant import PlantError, Variable
from .instance import Instance
from .variables import NOT_NUMBERS, REAL, Catalogue, Scalar


class Fmu(BlackBox):
    """An FMU whose inputs, outputs, loads and parameters are chosen by name."""

    def __init__(
        self,
        archive: bytes,
        period: float,
        *,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        loads: Sequence[str] = (),
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        super().__init__(period)
        self._archive, self._description = archive, _description(archive)
        self._folder: str | None = None
        self._has_warned = False
        catalogue = Catalogue(self._description)
        disturbed = catalogue.find("loads", loads)
        steered = _inputs(catalogue, inputs, disturbed)
        self._driven = steered + disturbed
        _require_distinct(self._driven)
        self._read = catalogue.find(
            "outputs", _reals(catalogue, "output") if outputs is None else outputs
        )
        if not self._read:
            raise ValueError("outputs: name at least one; only real outputs are used by default")
        self._parameters = list(_parameters(catalogue, parameters or {}))
        self.inputs = tuple(entry.variable for entry in steered)
        self.loads = tuple(entry.variable for entry in disturbed)
        # A declared range describes the output's type. It is no limit to steer by.
        self.outputs = tuple(Variable(*entry.variable[:2]) for entry in self._read)
        self.remarks = (
            *_held_inputs(catalogue, disturbed),
            *(_unread_outputs(catalogue) if outputs is None else ()),
            *_out_of_range(self._parameters),
        )

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_folder": None}

    def simulator(self) -> Simulator:
        once = self._description.coSimulation.canBeInstantiatedOnlyOncePerProcess
        if self._folder is None or once:
            # A copy of the library is a library of its own, with its own globals.
            self._folder = tempfile.mkdtemp(prefix="flowjump-fmu-")
            weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
            fmpy.extract(io.BytesIO(self._archive), self._folder)
            if fmpy.platform not in fmpy.supported_platforms(Path(self._folder)):
                raise PlantError(f"the FMU has no binary for this platform, {fmpy.platform}")
        return Instance(
            self._folder,
            self._description,
            driven=self._driven,
            read=self._read,
            parameters=self._parameters,
            warn=self._warn,
        )

    def _warn(self, message: str) -> None:
        # Only the first, since a unit may complain at every step.
        if not self._has_warned:
            self._has_warned = True
            self.remarks += (f"the FMU warns: {message}",)


def _description(archive: bytes) -> Any:
    try:
        description = fmpy.read_model_description(io.BytesIO(archive), validate=False)
    except Exception as error:  # FMPy raises plain exceptions for a bad archive.
        raise ValueError(f"file: is not an FMU: {error}") from None
    if description.coSimulation is None or description.fmiVersion == "1.0":
        raise ValueError("file: must be an FMI 2 or 3 unit for co-simulation")
    return description


def _reals(catalogue: Catalogue, causality: str) -> list[str]:
    return [v.name for v in catalogue.declared(causality) if v.type in REAL]


def _inputs(catalogue: Catalogue, names: Sequence[str] | None, loads: list[Scalar]) -> list[Scalar]:
    if names is None:
        taken = {entry.address for entry in loads}
        reals = catalogue.find("inputs", _reals(catalogue, "input"))
        entries = [entry for entry in reals if entry.address not in taken]
    else:
        entries = catalogue.find("inputs", names)
    for entry in entries:
        if not entry.real:
            raise ValueError(
                f"inputs: {entry.name!r} takes only whole values, so no gradient can steer it. "
                "Leave it out to hold its start value, or list it in `loads` to set it"
            )
    if not entries:
        raise ValueError("inputs: the FMU needs at least one real input that is not a load")
    return entries


def _require_distinct(driven: list[Scalar]) -> None:
    seen: dict[object, Scalar] = {}
    for entry in driven:
        if (first := seen.setdefault(entry.address, entry)) is not entry:
            alias = "" if first.name == entry.name else f", once as {entry.name!r}"
            raise ValueError(f"inputs: {first.name!r} is among the inputs and loads twice{alias}")


def _parameters(
    catalogue: Catalogue, given: Mapping[str, ArrayLike]
) -> Iterator[tuple[Scalar, float]]:
    for name, value in given.items():
        entries = catalogue.find("parameters", [name])
        values = np.asarray(value, float)
        if values.ndim and values.size != len(entries):
            raise ValueError(
                f"parameters: {name!r} needs {len(entries)} values, but has {values.size}"
            )
        for entry, number in zip(entries, np.resize(values, len(entries)).tolist(), strict=True):
            if misfit := entry.misfit(number):
                raise ValueError(f"parameters: {misfit}")
            yield entry, number


def _held_inputs(catalogue: Catalogue, loads: list[Scalar]) -> Iterator[str]:
    taken = {entry.address for entry in loads}
    held = []
    for v in catalogue.declared("input"):
        if v.type in NOT_NUMBERS:
            held.append(v.name)
        elif v.type not in REAL:
            entries = (e for e in catalogue.find("inputs", [v.name]) if e.address not in taken)
            held += [f"{entry.name} = {entry.variable.nominal:g}" for entry in entries]
    if held:
        yield (
            "these inputs of the FMU are not real, so no gradient can steer them, and they keep "
            f"their start values: {', '.join(held)}. To set a number, list it in `loads`"
        )


def _unread_outputs(catalogue: Catalogue) -> Iterator[str]:
    if names := [v.name for v in catalogue.declared("output") if v.type not in REAL | NOT_NUMBERS]:
        yield (
            "these outputs of the FMU are not real, so they are read only if `outputs` lists "
            f"them: {', '.join(names)}"
        )


def _out_of_range(parameters: list[tuple[Scalar, float]]) -> Iterator[str]:
    for entry, value in parameters:
        low, high = entry.variable.low, entry.variable.high
        if not low <= value <= high:
            yield (
                f"the parameter {entry.name} = {value:g} lies outside the range that the FMU "
                f"declares, [{low:g}, {high:g}]"
            )
