"""FMI 2 and 3 co-simulation units, through FMPy. Needs the `fmi` extra."""

import io
import shutil
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
from fmpy.fmi1 import FMICallException
from fmpy.simulation import instantiate_fmu

from .black_box import BlackBox, Simulator
from .plant import Array, PlantError, Variable


class Fmu(BlackBox):
    """An FMU whose real-valued inputs, outputs, loads and parameters are chosen by name."""

    def __init__(
        self,
        archive: bytes,
        period: float,
        *,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        loads: Sequence[str] = (),
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(period)
        self._archive = archive
        self._folder: str | None = None
        try:
            self._description = fmpy.read_model_description(io.BytesIO(archive), validate=False)
        except Exception as error:  # FMPy raises plain exceptions for a bad archive.
            raise ValueError(f"file: is not an FMU: {error}") from None
        if self._description.coSimulation is None or self._description.fmiVersion == "1.0":
            raise ValueError("file: must be an FMI 2 or 3 unit for co-simulation")
        self._real = {
            variable.name: variable
            for variable in self._description.modelVariables
            if variable.type in ("Real", "Float64") and not variable.dimensions
        }
        if inputs is None:
            inputs = [name for name in self._named("input") if name not in loads]
        self.inputs = self._variables("inputs", inputs, "input")
        self.loads = self._variables("loads", loads, "input")
        outputs = self._named("output") if outputs is None else outputs
        # A declared range describes the output's type. It is no limit to steer by.
        self.outputs = tuple(Variable(*v[:2]) for v in self._variables("outputs", outputs))
        self._parameters = dict(parameters or {})
        self._variables("parameters", list(self._parameters), "parameter")
        if not (self.inputs and self.outputs):
            raise ValueError("the FMU needs at least one real input and one real output")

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
        return _Instance(
            instantiate_fmu(self._folder, self._description, "CoSimulation"),
            self._description.fmiVersion,
            driven=self._references([v.name for v in self.inputs + self.loads]),
            read=self._references([v.name for v in self.outputs]),
            parameters=(self._references(list(self._parameters)), list(self._parameters.values())),
        )

    def _named(self, causality: str) -> list[str]:
        return [name for name, variable in self._real.items() if variable.causality == causality]

    def _references(self, names: Sequence[str]) -> list[int]:
        return [self._real[name].valueReference for name in names]

    def _variables(
        self, key: str, names: Sequence[str], causality: str | None = None
    ) -> tuple[Variable, ...]:
        known = self._named(causality) if causality else list(self._real)
        for name in names:
            if name not in known:
                close = get_close_matches(name, known, n=1)
                hint = f"did you mean {close[0]!r}?" if close else f"it has {known[:20]}"
                raise ValueError(
                    f"{key}: the FMU has no real {causality or 'variable'} {name!r}; {hint}"
                )
        return tuple(
            Variable(
                v.name,
                v.unit or "",
                float(v.start or 0),
                float(v.min or "-inf"),
                float(v.max or "inf"),
            )
            for v in (self._real[name] for name in names)
        )


def from_script(script: bytes, name: str) -> bytes:
    """The FMU that PythonFMU builds from a model in Python, with no compiler."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(script)
        command = [sys.executable, "-P", "-m", "pythonfmu", "build", "--file", name]
        built = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        for archive in Path(folder).glob("*.fmu"):
            return archive.read_bytes()
    raise ValueError(f"file: PythonFMU could not build it: {built.stderr.strip()[-300:]}")


class _Instance:
    def __init__(
        self,
        unit: Any,
        version: str,
        driven: list[int],
        read: list[int],
        parameters: tuple[list[int], list[float]],
    ) -> None:
        self._unit, self._driven, self._read = unit, driven, read
        self._fmi2 = version.startswith("2")
        self._set = unit.setReal if self._fmi2 else unit.setFloat64
        self._get = unit.getReal if self._fmi2 else unit.getFloat64
        self._time: float | None = None
        # The library stays loaded: unloading it would crash the FMU's other instances.
        free = unit.fmi2FreeInstance if self._fmi2 else unit.fmi3FreeInstance
        weakref.finalize(self, free, unit.component)
        if parameters[0]:
            self._set(*parameters)

    def __call__(self, u: Array, load: Array, dt: float) -> Array:
        values = [*u.tolist(), *load.tolist()]
        try:
            if self._time is None:
                self._initialise(values)
                self._time = 0.0
            self._set(self._driven, values)
            outcome = self._unit.doStep(self._time, dt)
            if outcome and outcome[1]:
                raise PlantError("the FMU asked to end the simulation")
            self._time += dt
            return np.array(self._get(self._read))
        except FMICallException as error:
            raise PlantError(f"the FMU reported an error: {error}") from None

    def _initialise(self, values: list[float]) -> None:
        if self._fmi2:
            self._unit.setupExperiment(startTime=0.0)
        self._unit.enterInitializationMode()
        self._set(self._driven, values)
        self._unit.exitInitializationMode()
