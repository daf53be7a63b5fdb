"""One running copy of an FMU."""

import weakref
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import chdir, suppress
from ctypes import byref
from functools import cache
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException

from ..plant import Array, PlantError
from .variables import Scalar

_MOST_EARLY_RETURNS = 10_000
_ENDED = "asked to end the simulation"

# What the call in progress has complained of. FMPy's proxy serves one logger in each process.
_complaints: deque[str] = deque(maxlen=3)


class Port:
    """Entries that are written or read together, in one call for each type."""

    def __init__(self, entries: Sequence[Scalar]) -> None:
        self._discrete = [(i, entry) for i, entry in enumerate(entries) if not entry.real]
        self._references: dict[str, list[int]] = {}
        # An array is passed whole, so the elements that nobody drives keep their start values.
        self._values: dict[str, list[float]] = {}
        firsts: dict[tuple[str, int], int] = {}
        for entry in entries:
            if (entry.kind, entry.reference) not in firsts:
                values = self._values.setdefault(entry.kind, [])
                firsts[entry.kind, entry.reference] = len(values)
                values += entry.starts if entry.real else map(int, entry.starts)
                self._references.setdefault(entry.kind, []).append(entry.reference)
        self._places = [(e.kind, firsts[e.kind, e.reference] + e.place) for e in entries]

    def write(self, unit: Any, values: Sequence[float]) -> None:
        typed = list(values)
        for i, entry in self._discrete:
            if misfit := entry.misfit(values[i]):
                raise PlantError(f"the FMU's {misfit}")
            typed[i] = int(values[i])
        for (kind, place), value in zip(self._places, typed, strict=True):
            self._values[kind][place] = value
        for kind, references in self._references.items():
            getattr(unit, f"set{kind}")(references, self._values[kind])

    def read(self, unit: Any) -> Array:
        found = {}
        for kind, references in self._references.items():
            count = [len(self._values[kind])] if isinstance(unit, fmi3.FMU3Slave) else []
            values = getattr(unit, f"get{kind}")(references, *count)
            found[kind] = list(map(bool, values)) if kind == "Boolean" else values
        return np.array([found[kind][place] for kind, place in self._places], dtype=float)


class Instance:
    """A `Simulator`. It initialises the unit at its first step, when the inputs are known."""

    def __init__(
        self,
        folder: str,
        description: Any,
        *,
        driven: Sequence[Scalar],
        read: Sequence[Scalar],
        parameters: Sequence[tuple[Scalar, float]],
        warn: Callable[[str], None],
    ) -> None:
        self._fmi2 = description.fmiVersion == "2.0"
        self._driven, self._read = Port(driven), Port(read)
        self._parameters, self._warn = parameters, warn
        self._time, self._initialised = 0.0, False
        self._unit = unit = _instantiate(folder, description, self._fmi2)
        # The library stays loaded: unloading it would crash the FMU's other instances.
        free = unit.fmi2FreeInstance if self._fmi2 else unit.fmi3FreeInstance
        self._free = weakref.finalize(self, free, unit.component)

    def __call__(self, u: Array, load: Array, dt: float) -> Array:
        values = [*u.tolist(), *load.tolist()]
        _complaints.clear()
        try:
            if not self._initialised:
                self._initialise(values)
            self._driven.write(self._unit, values)
            self._step(dt)
            outputs = self._read.read(self._unit)
        except FMICallException as error:
            if error.status == fmi2.fmi2Fatal:
                self._free.detach()  # The standard allows no further call.
            raise self._failure(self._cause(error, dt)) from None
        if _complaints:
            self._warn(_complaints[0])
        return outputs

    def _initialise(self, values: list[float]) -> None:
        entries = [entry for entry, _ in self._parameters]
        Port(entries).write(self._unit, [value for _, value in self._parameters])
        if self._fmi2:
            self._unit.setupExperiment(startTime=0.0)
        self._unit.enterInitializationMode()
        self._driven.write(self._unit, values)
        self._unit.exitInitializationMode()
        self._initialised = True

    def _step(self, dt: float) -> None:
        """Go on after each early return, or the outputs would belong to an earlier time."""
        end, left = self._time + dt, dt
        for _ in range(_MOST_EARLY_RETURNS):
            outcome = self._unit.doStep(self._time, left)
            _, terminate, early, reached = (False, False, False, end) if self._fmi2 else outcome
            if terminate:
                raise self._failure(_ENDED)
            if not early or end - reached <= 1e-9 * dt:
                self._time = end
                return
            if not reached >= self._time:
                break
            self._time, left = reached, end - reached
        raise self._failure("keeps returning early, and never completes its step")

    def _cause(self, error: Any, dt: float) -> str:
        if error.status != fmi2.fmi2Discard or not error.function.endswith("DoStep"):
            return f"reported an error: {str(error).rstrip('.')}"
        # A unit need not answer this question.
        with suppress(FMICallException):
            if self._fmi2 and self._unit.getBooleanStatus(fmi2.fmi2Terminated):
                return _ENDED
        return f"discarded a step of {dt:g} s, which a shorter period may cure"

    def _failure(self, cause: str) -> PlantError:
        return PlantError(f"the FMU {cause} (its own clock reads {self._time:g} s){_quoted()}")


def _instantiate(folder: str, description: Any, is_fmi2: bool) -> Any:
    _complaints.clear()
    try:
        # FMPy stays in the library's folder if it cannot load it.
        with chdir(Path.cwd()):
            unit = (fmi2.FMU2Slave if is_fmi2 else fmi3.FMU3Slave)(
                guid=description.guid,
                modelIdentifier=description.coSimulation.modelIdentifier,
                unzipDirectory=folder,
            )
        if is_fmi2:
            # PythonFMU tells of an exception only if logging is on, and in text that is no format.
            python = (description.generationTool or "").startswith("PythonFMU")
            unit.instantiate(callbacks=_fmi2_callbacks(formats=not python), loggingOn=python)
        else:
            unit.instantiate(logMessage=_log)
    except Exception as error:  # FMPy raises plain exceptions.
        raise PlantError(f"the FMU could not be started: {error}{_quoted()}") from None
    return unit


def _log(*arguments: Any) -> None:
    """In place of FMPy's logger, which prints to standard output, where JSON may be going."""
    *_, status, _, message = arguments
    if status >= fmi2.fmi2Warning and message:
        _complaints.append(message.decode(errors="replace").strip())


def _quoted() -> str:
    return f". It says: {' '.join(_complaints)}" if _complaints else ""


@cache
def _fmi2_callbacks(formats: bool) -> Any:
    """Kept for good, since the proxy would go on calling a logger that has been freed."""
    callbacks = fmi2.fmi2CallbackFunctions(
        fmi2.fmi2CallbackLoggerTYPE(_log),
        fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc),
        fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free),
    )
    if formats:
        # The proxy fills in a message's printf arguments. FMPy has none for some platforms.
        with suppress(OSError):
            from fmpy.logging import addLoggerProxy

            addLoggerProxy(byref(callbacks))
    return callbacks
