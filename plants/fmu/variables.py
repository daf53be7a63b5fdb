"""The numbers in a model description, found by name."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np

from ..plant import Variable

REAL = {"Real", "Float32", "Float64"}
NOT_NUMBERS = {"String", "Binary", "Clock"}
# Tools write "no limit" as the largest number of some type, of which Float32's is the least.
_NO_LIMIT = 1e38
# The causality of what each key of a scenario lists, and what to call it.
_KEYS = {
    "inputs": ("input", "real input"),
    "loads": ("input", "input"),
    "outputs": (None, "variable"),
    "parameters": ("parameter", "parameter"),
}


class Scalar(NamedTuple):
    """One number: a scalar variable, or an element of an array.

    Attributes:
        kind: the type in the names of the functions that get and set it.
        starts, place: the start values of the whole variable, and its place among them.
        choices: the values that a Boolean or an enumeration can take.
    """

    variable: Variable
    kind: str
    reference: int
    starts: tuple[float, ...]
    place: int
    choices: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def real(self) -> bool:
        return self.kind in REAL

    @property
    def address(self) -> tuple[str, int, int]:
        """The same for all names of one number."""
        return self.kind, self.reference, self.place

    def misfit(self, value: float) -> str | None:
        """Why it cannot take this value, which C would truncate or wrap without a word."""
        if self.real:
            return None
        if self.choices:
            fits, wanted = value in self.choices, f"one of {list(self.choices)}"
        else:
            widest = np.iinfo("int32" if self.kind == "Integer" else self.kind.lower())
            low, high = max(self.variable.low, widest.min), min(self.variable.high, widest.max)
            fits = low <= value <= high and value == int(value)
            wanted = f"a whole number from {int(low)} to {int(high)}"
        return None if fits else f"{self.name!r} must be {wanted}, not {value:g}"


class Catalogue:
    """An array's elements count from 1, as in `A[1,2]`, and its name stands for them all."""

    def __init__(self, description: Any) -> None:
        self._variables = {variable.name: variable for variable in description.modelVariables}
        self._enumeration = "Integer" if description.fmiVersion == "2.0" else "Int64"

    def declared(self, causality: str) -> list[Any]:
        """FMPy's variables, without the second names that FMI 3 may give them."""
        found = (v for v in self._variables.values() if v.causality == causality)
        return [v for v in found if getattr(v, "alias", None) is None]

    def find(self, key: str, names: Sequence[str]) -> list[Scalar]:
        """The entries of the names that a scenario lists under this key."""
        try:
            return [entry for name in names for entry in self._named(name, *_KEYS[key])]
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None

    def _named(self, name: str, causality: str | None, noun: str) -> list[Scalar]:
        if name in self._variables:
            return self._entries(self._variables[name], causality)
        # FMI 2 has no arrays, so tools export each element as a variable.
        element = re.compile(re.escape(name) + r"\[[\d, ]+\]")
        if parts := [v for v in self._variables.values() if element.fullmatch(v.name)]:
            parts.sort(key=lambda v: [int(i) for i in re.findall(r"\d+", v.name)])
            return [entry for part in parts for entry in self._entries(part, causality)]
        whole, bracket, index = name.rpartition("[")
        if whole not in self._variables or not self._variables[whole].shape:
            raise ValueError(f"the FMU has no {noun} {name!r}; {self._hint(name, causality)}")
        entries = self._entries(self._variables[whole], causality)
        if found := [e for e in entries if e.name == whole + bracket + index.replace(" ", "")]:
            return found
        span = f"run from {entries[0].name} to {entries[-1].name}" if entries else "are none"
        raise ValueError(f"the FMU has no {name!r}; the elements of {whole!r} {span}")

    def _hint(self, name: str, causality: str | None) -> str:
        known = [v.name for v in self._variables.values() if causality in (None, v.causality)]
        close = get_close_matches(name, known, n=1)
        return f"did you mean {close[0]!r}?" if close else f"it has {known[:20]}"

    def _entries(self, v: Any, causality: str | None) -> list[Scalar]:
        if causality not in (None, v.causality):
            raise ValueError(f"{v.name!r} has the causality {v.causality!r}, not {causality!r}")
        if v.type in NOT_NUMBERS:
            raise ValueError(f"{v.name!r} is a {v.type}, not a number")
        kind = self._enumeration if v.type == "Enumeration" else v.type
        names = [v.name + _subscript(index) for index in np.ndindex(*v.shape)]
        starts, choices = _starts(v, len(names)), _choices(v)
        unit, limits = _inherited(v, "unit") or "", (_limit(v, "min", -1), _limit(v, "max", 1))
        return [
            Scalar(Variable(name, unit, start, *limits), kind, v.valueReference, starts, i, choices)
            for i, (name, start) in enumerate(zip(names, starts, strict=True))
        ]


def _subscript(index: tuple[int, ...]) -> str:
    return f"[{','.join(str(i + 1) for i in index)}]" if index else ""


def _inherited(variable: Any, attribute: str) -> str | None:
    """A variable's own attribute, or else that of its declared type."""
    own: str | None = getattr(variable, attribute)
    return own or getattr(variable.declaredType, attribute, None)


def _limit(variable: Any, attribute: str, side: int) -> float:
    limit = float(_inherited(variable, attribute) or side * np.inf)
    return limit if abs(limit) < _NO_LIMIT else side * np.inf


def _starts(variable: Any, size: int) -> tuple[float, ...]:
    words = (variable.start or "0").lower().split()
    starts = tuple(float({"true": "1", "false": "0"}.get(word, word)) for word in words)
    if len(starts) not in (1, size):
        raise ValueError(f"{variable.name!r} has {size} elements, but {len(starts)} start values")
    return starts if len(starts) == size else starts * size


def _choices(variable: Any) -> tuple[int, ...]:
    if variable.type == "Boolean":
        return (0, 1)
    return tuple(int(item.value) for item in getattr(variable.declaredType, "items", ()))
