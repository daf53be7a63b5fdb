"""pandas objects among a scenario's keys: labels are matched, and time series become profiles."""

import re
import sys
from collections.abc import Callable, Mapping, Sequence
from hashlib import sha256
from typing import Any

import numpy as np

from ...controller.labels import AXES, Labels, called
from ...controller.names import listing
from ..data.folder import Folder
from .errors import ScenarioError

Names = Callable[[str], Sequence[str]]
"""The names of the plant's "inputs", "outputs" or "loads"; none while they are unknown."""

_IN, _OUT, _LOADS, _ENTRIES = "inputs", "outputs", "loads", "entries"
_SIGNALS = {
    key: AXES[key][0]
    for key in ("u_ref", "r", "u_min", "u_max", "y_ref", "q", "y_min", "y_max", "load")
}
_CHANNELS = {"output": _OUT, "command": _IN, "gradient": _IN, "plant": _LOADS}
_FAULTS = {"quantised": _OUT, "dead-band": _IN}
_UNIT = r"(?i:m?s|sec(ond)?s?|min(ute)?s?|h(ou)?r?s?|d(ay)?s?)"
_TIME = re.compile(
    rf"(t|(?i:time(stamp)?|date(time)?|elapsed|(second|minute|hour|day)s?))([\W_]+{_UNIT}\W?)?"
)
_STAMP = re.compile(r"\d+[-/:.]\d+[-/:.]\d|\d+:\d\d")


def is_pandas(value: Any) -> bool:
    """A Series or a DataFrame. Whoever has one has imported pandas already."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


class Frames:
    """Replaces pandas objects by what a scenario file would hold.

    Attributes:
        notes: where labels had to be ignored.
    """

    def __init__(self, folder: Folder, names: Names, keys: Mapping[str, Any]) -> None:
        """`keys` are those of the scenario that is being changed, if one is."""
        self._folder, self._names, self._keys = folder, names, keys
        self._labels = Labels()
        self.notes: list[str] = []

    def resolved(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """The same for keys, or for paths such as "limits.u_max"."""
        found = {}
        for key, value in changes.items():
            path = key.replace("[", ".").replace("]", "").split(".")
            found[key] = self._walk(value, path, _table_at(self._keys, path[:-1]))
        return found

    def _walk(self, value: Any, path: list[str], table: Mapping[str, Any]) -> Any:
        if path[1:2] == ["arguments"]:  # They go to the user's own class.
            return value
        if isinstance(value, Mapping):
            table = _with_labels(value) if path in (["plant"], ["model"]) else value
            return {key: self._walk(each, [*path, str(key)], table) for key, each in table.items()}
        if isinstance(value, list | tuple):
            return [
                each if type(each) is float else self._walk(each, [*path, str(i)], table)
                for i, each in enumerate(value)
            ]
        if not is_pandas(value):
            return _listed(value) if type(value).__module__.startswith("pandas.core") else value
        try:
            return self._converted(value, path, table)
        except ScenarioError:
            raise
        except ValueError as error:
            raise ScenarioError(f"{'.'.join(path)}: {error}") from None

    def _converted(self, value: Any, path: list[str], table: Mapping[str, Any]) -> Any:
        *above, key = (step for step in path if not step.isdecimal())
        if any(index.nlevels > 1 for index in value.axes):
            raise ValueError("has a MultiIndex; keep only the level that holds names or times")
        is_row, signal = path[-1].isdecimal(), _SIGNALS.get(above[-1]) if above else None
        if key == "data":
            return self._stored(key, value.to_csv(index=False))
        if key == "file" and (signal or path[0] == "disturbances"):
            side = "" if table.get("columns") else signal or _ENTRIES
            return self._profile(value, side, path, table)
        if key in _SIGNALS and not is_row and self._over_time(value, _SIGNALS[key]):
            return {"file": self._profile(value, _SIGNALS[key], path, table)}
        axes = AXES.get(f"{path[0]}.{key}") or AXES.get(key, ())
        if key == "values" and signal:
            axes = ("", signal)
        if not axes:
            return _listed(value)
        if value.ndim == 2 and len(axes) == 1 and 1 in value.shape:
            by_rows = len(value) > 1 or _labels(value.index) is not None
            value = value.iloc[:, 0] if by_rows and value.shape[1] == 1 else value.iloc[0]
        if len(axes) == 1 and _is_dated(value.index) and axes != AXES["b"]:
            raise ValueError("has a time index, but cannot change over time")
        for axis, side in enumerate(axes[-1:] if is_row else axes[: value.ndim]):
            value = self._aligned(value, axis, side, path, table)
        return _numbers(value).tolist()

    def _over_time(self, value: Any, side: str) -> bool:
        index = value.index
        if _is_dated(index) or _is_named_time(index) or index.dtype.kind == "f":
            return True
        if _labels(index) is not None:
            return False
        if value.ndim == 2 and (min(value.shape) > 1 or _time_column(value) is not None):
            return True
        if _is_counted(index):
            return False
        if len(index) == len(self._names(side)) > 1:
            raise ValueError(
                f"its index may be times, or stand for the {side}. Name the index "
                f'"time", or label the entries {listing(self._names(side))}'
            )
        return True

    def _profile(self, value: Any, side: str, path: list[str], table: Mapping[str, Any]) -> str:
        """A file in memory, so that it is read, and saved with a result, like any other."""
        frame = _indexed_by_time(value.to_frame() if value.ndim == 1 else value)
        if side and (names := self._entries(side, table)[1]):
            if value.ndim == 1 and not called(str(value.name), [[name] for name in names]):
                frame = frame.iloc[:, [0] * len(names)]
            else:
                frame = self._aligned(frame, 1, side, path, table)
            if frame.shape[1] != len(names):
                raise ValueError(f"needs a column for each of {listing(names)}")
            frame = type(frame)(_numbers(frame), frame.index, names)
            for row, column in np.argwhere(~np.isfinite(frame.to_numpy()))[:1]:
                raise ValueError(
                    f"has no finite number for {names[column]!r} at {frame.index.name} = "
                    f"{frame.index[row]}. Fill that in, or drop the row"
                )
        return self._stored(path[-2] if path[-1] == "file" else path[-1], frame.to_csv())

    def _stored(self, key: str, text: str) -> str:
        data = text.encode()
        name = f"{'profile' if key.isdecimal() else key}-{sha256(data).hexdigest()[:8]}.csv"
        self._folder.used[name] = data
        return name

    def _entries(self, side: str, table: Mapping[str, Any]) -> tuple[str, list[str]]:
        """The side and its names. A disturbance or a fault may be on some of them only."""
        if side != _ENTRIES:
            return side, list(self._names(side)) if side in (_IN, _OUT, _LOADS) else []
        side = _CHANNELS.get(str(table.get("on"))) or _FAULTS.get(str(table.get("type")), "")
        names, chosen = self._entries(side, table)[1], table.get("entries")
        if chosen is None or not names:
            return side, names
        # A fault's sizes are in the order of its `entries`, and a disturbance's in the plant's.
        return side, [n for n in names if n in list(chosen)] if "on" in table else list(chosen)

    def _aligned(
        self, value: Any, axis: int, side: str, path: list[str], table: Mapping[str, Any]
    ) -> Any:
        if not side or (labels := _labels(value.axes[axis])) is None:
            return value
        side, names = self._entries(side, table)
        other, headings = {_IN: _OUT, _OUT: _IN}.get(side), [[label] for label in labels]
        if names and other and not any(called(name, headings) for name in names):
            others = [[name] for name in self._names(other)]
            if all(called(label, others) for label in labels):
                raise ValueError(
                    f"its {('index', 'columns')[axis]} must name the {side} ({listing(names)}), "
                    f"not the {other}"
                )
        order, note = self._labels.order(side, names, headings)
        self.notes += [f"{'.'.join(path)}: {note}"] * bool(note)
        return value.take(order, axis=axis)


def _with_labels(plant: Mapping[str, Any]) -> Mapping[str, Any]:
    """A linear plant that does not name its variables takes the names from its matrices."""
    found: dict[str, Any] = {}
    for key in ("H", "B", "C", "D"):
        if is_pandas(matrix := plant.get(key, ())) and matrix.ndim == 2:
            for side, index in zip(AXES[key], matrix.axes, strict=True):
                if side != "states" and plant.get(side) is None and (labels := _labels(index)):
                    found.setdefault(side, labels)
    return {**plant, **found}


def _table_at(node: Any, path: list[str]) -> Mapping[str, Any]:
    for step in path:
        entries = dict(enumerate(node)) if isinstance(node, list) else node
        key = int(step) if isinstance(node, list) and step.isdecimal() else step
        node = entries.get(key) if isinstance(entries, dict) else None
    return node if isinstance(node, dict) else {}


def _labels(index: Any) -> list[str] | None:
    named = len(index) and all(isinstance(label, str) for label in index)
    return list(index) if named and not _is_dated(index) else None


def _is_dated(index: Any) -> bool:
    """Whether it holds dates, durations or times of day, as such or as text."""
    if index.dtype.kind in "biuf" or not len(index):
        return False
    return index.dtype.kind in "mM" or all(_STAMP.match(str(each)) for each in index[:3])


def _is_named_time(index: Any) -> bool:
    return bool(_TIME.fullmatch(str(index.name)) or re.fullmatch(_UNIT, str(index.name)))


def _is_counted(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _time_column(frame: Any) -> Any:
    kinds = frame.dtypes.items()
    return next((c for c, kind in kinds if kind.kind in "mM" or _TIME.fullmatch(str(c))), None)


def _indexed_by_time(frame: Any) -> Any:
    index = frame.index
    if index.dtype.kind in "iu" and not _is_named_time(index):
        if frame.shape[1] > 1 and (column := _time_column(frame)) is not None:
            frame = frame.set_index(column)
        elif _is_counted(index):
            raise ValueError('has no times. Make them its index, or a column named "time"')
    index = frame.index.to_timestamp() if hasattr(frame.index, "to_timestamp") else frame.index
    if index.dtype.kind in "mM":
        return frame.set_axis(_listed(index)).sort_index(kind="stable").rename_axis("time [s]")
    # The name may give the unit.
    name = str(index.name or "[s]" * (index.dtype.kind != "O"))
    return frame.rename_axis(name if _TIME.fullmatch(name) else f"time {name}".strip())


def _listed(value: Any) -> Any:
    """Dates count in seconds from the earliest, as they do in a file."""
    if (kind := getattr(getattr(value, "dtype", None), "kind", "O")) in "mM":
        since = value - value.min() if kind == "M" else value
        return np.asarray(since / np.timedelta64(1, "s")).tolist()
    return value.to_numpy().tolist() if hasattr(value, "to_numpy") else value


def _numbers(value: Any) -> Any:
    try:
        return value.astype(object).where(value.notna(), np.nan).to_numpy(dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"must hold only numbers ({error})") from None
