"""Vectors, matrices and time-varying signals, in the forms that a scenario may give them."""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from copy import copy
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import numpy as np
from msgspec import Meta, Struct

from ...bridge import sources
from ...controller.arrays import Array
from ...controller.labels import AXES, Labels, split_unit
from ...controller.settings import MAX_DIMENSION
from ..data.folder import Folder
from ..data.matrix import LabelledMatrix, read_matrix
from ..data.profile import read_profile
from ..data.tables.table import DataTable
from .errors import under

T = TypeVar("T")

Vector = Annotated[
    float | list[float] | str,
    Meta(description="A list, one number for every entry, or a CSV, .xlsx, .npy or .mat file"),
]
Matrix = Annotated[
    float | list[float | list[float]] | str,
    Meta(description="Rows, a diagonal, a multiple of I, or a CSV, .xlsx, .npy or .mat file"),
]
Source = Annotated[Any, Meta(description="FILE.py:NAME", extra_json_schema={"type": "string"})]
Interpolation = Literal["hold", "linear"]


class Spec(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """A table in a scenario file."""


class Varying(Spec, frozen=True, kw_only=True):
    """A schedule (`times` and `values`), or a profile from a CSV or .xlsx `file`."""

    times: list[float] | None = None
    values: list[float | list[float]] | None = None
    file: str | None = None
    columns: list[str] | None = None
    interpolation: Interpolation | None = None


Signal = Vector | Varying


class Series(NamedTuple):
    """A vector as a function of time. It keeps its first and last values beyond its times."""

    times: Array
    values: Array
    linear: bool = False

    @classmethod
    def constant(cls, value: Array) -> "Series":
        return cls(np.zeros(1), value[None])

    @property
    def varies(self) -> bool:
        return len(self.times) > 1

    def at(self, t: Array | float) -> Array:
        if self.linear:
            return np.stack([np.interp(t, self.times, column) for column in self.values.T], -1)
        # k·period may round to just below a switching time that it should equal.
        latest = np.searchsorted(self.times, np.multiply(t, 1 + 1e-12), side="right") - 1
        held: Array = self.values[np.maximum(latest, 0)]
        return held


class Reader:
    """Turns a scenario's values into arrays and objects. Each error starts with the key."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._names: dict[str, list[str]] = {}
        self._labels = Labels()
        self._sizes: dict[str, int] = {}
        self._matched: set[str] = set()
        self._notes: dict[tuple[str, str, str], Sequence[str]] = {}

    def name(self, side: str, names: Sequence[str] | None) -> bool:
        """Match the headings of files to these "inputs", "outputs" or "loads" from now on.

        Returns whether a file has been read that should be read again with them.
        """
        bare = [split_unit(name)[0] for name in names or []]
        stale = side in self._matched and bare != self._names.get(side, [])
        self._names[side] = bare
        return stale

    def notes(self, keys: Mapping[str, Any]) -> list[str]:
        """What was guessed or left out in the files that these keys of a scenario name."""
        found = [(source, note) for source, notes in self._notes.items() for note in notes]
        named = set(_files_in(keys)) if found else set()
        texts = (f"in {file}: {note}" for (_, file, how), note in found if (file, how) in named)
        return list(dict.fromkeys(texts))

    def array(
        self,
        key: str,
        value: str | float | Sequence[float | list[float]],
        rows: int | None = None,
        axes: Sequence[str] = (),
    ) -> Array:
        """The numbers as they were written: with no, one or two axes.

        The number of `rows` that is expected tells a file's heading from its first row. `axes`
        stands in for the key's own.
        """
        with under(key):
            if isinstance(value, str):
                array = self._arranged(key, value, rows, axes or _axes(key))
            else:
                array = _from_lists(value)
        if array.size == 0 or array.ndim > 2:
            raise ValueError(f"{key}: must hold numbers along at most two axes")
        if np.isnan(array).any() or not (
            key.split(".values")[0].endswith(("_min", "_max", "rate", "rate_down", "coast"))
            or np.isfinite(array).all()
        ):
            raise ValueError(f"{key}: must hold finite numbers")
        return array

    def length(self, key: str, value: Signal | Matrix | None) -> int | None:
        """The size that a value shows, which a lone number does not."""
        size = None
        if isinstance(value, Varying):
            size = next((len(v) for v in value.values or [] if isinstance(v, list)), None)
        elif value is not None:
            with under(key):
                file = self._from_file(key, value) if isinstance(value, str) else None
            if file and file.counted:  # It is square or a vector, so its width is its size.
                size = file.values.shape[1]
            elif (array := file.values if file else self.array(key, value)).ndim:
                size = int(max(array.shape))
        if size and (side := _axes(key)[0]) in ("inputs", "outputs", "loads"):
            self._sizes.setdefault(side, size)
        return size

    def vector(self, key: str, value: Vector, size: int) -> Array:
        array = self.array(key, value, rows=1)
        if array.ndim == 0:
            return np.full(size, array)
        if array.size != size or size not in array.shape:
            raise ValueError(f"{key}: needs {size} entries, but has {_size(array)}")
        return array.ravel()

    def entries(self, key: str, value: Vector, names: Sequence[str]) -> Array:
        """A vector with a number for each of some variables."""
        own = copy(self)
        own._names = {"entries": list(names)}
        return own.vector(key, value, len(names))

    def optional_vector(self, key: str, value: Vector | None, size: int) -> Array | None:
        return None if value is None else self.vector(key, value, size)

    def matrix(self, key: str, value: Matrix, rows: int | None, columns: int | None) -> Array:
        """A dense matrix. A size that is None is taken from the value, or from the other size."""
        array = self.array(key, value, rows)
        if max(array.shape, default=0) > MAX_DIMENSION:
            raise ValueError(f"{key}: is larger than the limit of {MAX_DIMENSION} rows or columns")
        if isinstance(value, str) and array.shape in ((1, rows), (rows, 1)) and rows == columns:
            array = array.ravel()
        if array.ndim == 0:
            shape = (rows or columns or 1, columns or rows or 1)
            if shape[0] != shape[1] and array != 0:
                raise ValueError(f"{key}: must be {shape[0]}×{shape[1]}, so a number will not do")
            return array * np.eye(*shape)
        matrix = np.diag(array) if array.ndim == 1 else array
        if matrix.shape != (wanted := (rows or matrix.shape[0], columns or matrix.shape[1])):
            found = f"{_size(matrix)}{' (a flat list is a diagonal)' * (array.ndim == 1)}"
            raise ValueError(f"{key}: must be {wanted[0]}×{wanted[1]}, but is {found}")
        return matrix

    def series(self, key: str, value: Signal, names: Sequence[str]) -> Series:
        if not isinstance(value, Varying):
            return Series.constant(self.vector(key, value, len(names)))
        if value.file is not None and value.times is None and value.values is None:
            columns, linear = value.columns, value.interpolation != "hold"
            file, sheet = _file_and_part(value.file)
            with under(key):
                profile = self.folder.parsed(
                    file,
                    (*names, repr(columns), sheet, linear),
                    lambda data: read_profile(DataTable(data, sheet), names, columns, linear),
                )
            self._notes[f"{key} {names}", value.file, repr(columns)] = profile.notes
            return Series(profile.times, profile.values, linear)
        if (
            value.file
            or value.columns
            or not value.times
            or len(value.times) != len(value.values or [])
        ):
            raise ValueError(f"{key}: needs either a `file`, or `times` and as many `values`")
        if np.any(np.diff(value.times) <= 0):
            raise ValueError(f"{key}.times: must increase")
        rows = [
            self.vector(f"{key}.values[{i}]", row, len(names))
            for i, row in enumerate(value.values or [])
        ]
        return Series(np.array(value.times), np.array(rows), value.interpolation == "linear")

    def table(self, key: str, name: str, purpose: Hashable, take: Callable[[DataTable], T]) -> T:
        """What `take` makes of the table in a file. It is kept for each purpose."""
        file, sheet = _file_and_part(name)

        def parse(data: bytes) -> tuple[T, list[str]]:
            table = DataTable(data, sheet)
            return take(table), table.notes

        with under(key):
            taken, self._notes[key, name, repr(None)] = self.folder.parsed(
                file, (key, sheet, purpose), parse
            )
        return taken

    def file(self, key: str, name: str) -> bytes:
        with under(key):
            return self.folder.read(name)

    def code(self, key: str, source: Source) -> Any:
        """What FILE.py:NAME names. From Python the object itself may be given."""
        with under(key):
            return sources.load(self.folder.source(source)) if isinstance(source, str) else source

    def _arranged(self, key: str, value: str, rows: int | None, sides: Sequence[str]) -> Array:
        matrix, names = self._from_file(key, value), [self._names.get(side, []) for side in sides]
        if any(matrix.rows) or any(matrix.columns):
            self._matched.update(sides)
        with under(f"in {value}"):
            matrix = matrix.sized(rows or len(names[0]) or self._sizes.get(sides[0]))
            matrix = matrix.arranged(sides, names, self._labels)
        self._notes[key, value, repr(None)] = matrix.notes
        return matrix.values

    def _from_file(self, key: str, value: str) -> LabelledMatrix:
        if re.fullmatch(r"[-+ .]*\d[-+\d.,eE ]*", value):
            raise ValueError(f'"{value}" is text; write a number without quotes')
        file, part = _file_and_part(value)
        return self.folder.parsed(
            file, (part, key), lambda data: read_matrix(data, file, part, key)
        )


def _axes(key: str) -> tuple[str, ...]:
    """For a key such as "H", "start.velocity" or "plane[0]". A vector may be written either way."""
    name, row, _ = key.rpartition(".")[2].partition("[")
    axes = AXES.get(name, ("",))
    return axes if len(axes) == 2 and not row else (axes[-1], axes[-1])


def _file_and_part(name: str) -> tuple[str, str | None]:
    """FILE.mat:VARIABLE and FILE.xlsx:SHEET in two."""
    named = re.fullmatch(r"(?i)(.+\.(?:mat|xls[xm])):([^:/\\]+)", name)
    return (named[1], named[2]) if named else (name, None)


def _files_in(value: Any) -> Iterator[tuple[str, str]]:
    """Each text that may name a file, with the `columns` that are asked of it."""
    if isinstance(value, str):
        yield value, repr(None)
    elif isinstance(value, Mapping):
        if isinstance(value.get("file"), str):
            yield value["file"], repr(value.get("columns"))
        yield from _files_in([each for key, each in value.items() if key != "file"])
    elif isinstance(value, list):
        for each in value:
            if type(each) is not float:
                yield from _files_in(each)


def _from_lists(value: float | Sequence[float | list[float]]) -> Array:
    try:
        return np.array(value, dtype=float)
    except ValueError:
        raise ValueError("its rows differ in length") from None


def _size(array: Array) -> str:
    return "×".join(map(str, array.shape))
