"""From plain tables to the schema's types, with errors that name the key and suggest a cure."""

import re
from collections.abc import Hashable, Mapping
from functools import cache
from math import isfinite, isnan
from pathlib import PurePath
from typing import Any, TypeVar, cast

import msgspec
import numpy as np
from msgspec import inspect

from ...controller.names import unknown
from .errors import ScenarioError

T = TypeVar("T")

_MAY_BE_INFINITE = re.compile(
    r"model\.coast|limits\.\w+(\.\w+)?(\[|$)|expect\.|.*outages\[\d+\]\[1\]|faults\[\d+\]\.end"
)
_WORDS = {
    "`float`": "a number",
    "`int`": "a whole number",
    "`str`": "text",
    "`bool`": "true or false",
    "`array`": "a list",
    "`object`": "a table",
    "Expected": "must be",
    ", got": ", not",
}


def plain(value: Any) -> Any:
    """Python's arrays, tuples and paths as the lists and text that a TOML file would give."""
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [entry if type(entry) is float else plain(entry) for entry in value]
    return str(value) if isinstance(value, PurePath) else value


def convert(value: Any, kind: type[T], key: str = "") -> T:
    _check(value, _described(cast(Hashable, kind)), key)
    try:
        return msgspec.convert(value, kind)
    except msgspec.ValidationError as error:
        cause, _, place = str(error).partition(" - at `$")
        raise _error(key + place.rstrip("`"), cause) from None


@cache
def _described(kind: Any) -> inspect.Type:
    return inspect.type_info(kind)


def _check(value: Any, kind: inspect.Type, key: str) -> None:
    """Find what msgspec would pass, or would refuse without naming the key or the choices."""
    options = _options(kind)
    if isinstance(value, float) and not isfinite(value):
        if isnan(value) or not _MAY_BE_INFINITE.match(key):
            raise _error(key, f"must be a finite number, not {value}")
    elif isinstance(value, str):
        choices = [v for o in options if isinstance(o, inspect.LiteralType) for v in o.values]
        if choices and isinstance(choices[0], str) and value not in choices:
            raise _error(key, unknown("value", value, map(str, choices)))
    elif isinstance(value, list):
        item = next((o.item_type for o in options if isinstance(o, inspect.ListType)), kind)
        for i, entry in enumerate(value):
            if not (type(entry) is float and isfinite(entry)):
                _check(entry, item, f"{key}[{i}]")
    elif isinstance(value, dict):
        _check_table(value, options, key)


def _check_table(table: dict[str, Any], options: list[inspect.Type], key: str) -> None:
    if structs := [o for o in options if isinstance(o, inspect.StructType)]:
        _check_struct(table, structs, key)
    elif isinstance(options[0], inspect.DictType):
        _check_mapping(table, options[0], key)


def _check_struct(table: dict[str, Any], structs: list[inspect.StructType], key: str) -> None:
    struct = _chosen(table, structs, key)
    fields = {field.name: field for field in struct.fields}
    for name, value in table.items():
        if name in fields:
            _check(value, fields[name].type, f"{key}.{name}".lstrip("."))
        elif name != struct.tag_field:
            raise _error(key, unknown("key", str(name), fields))
    for name, field in fields.items():
        if field.required and name not in table:
            raise _error(f"{key}.{name}", "is missing")


def _check_mapping(table: dict[str, Any], mapping: inspect.DictType, key: str) -> None:
    """msgspec's own errors leave out the names in a mapping."""
    for name, value in table.items():
        _check(name, mapping.key_type, key)
        if isinstance(mapping.value_type, inspect.StructType):
            convert(value, mapping.value_type.cls, f"{key}.{name}")
        elif isinstance(mapping.value_type, inspect.DictType) and not isinstance(value, dict):
            raise _error(f"{key}.{name}", f"must be a table, under a heading [{key}.NAME]")
        else:
            _check(value, mapping.value_type, f"{key}.{name}")


def _chosen(
    table: dict[str, Any], structs: list[inspect.StructType], key: str
) -> inspect.StructType:
    if structs[0].tag_field is None:
        return structs[0]
    by_type = {str(struct.tag): struct for struct in structs}
    if "type" not in table:
        raise _error(f"{key}.type", f"is missing; choose from {', '.join(by_type)}")
    if str(table["type"]) not in by_type:
        raise _error(f"{key}.type", unknown("type", str(table["type"]), by_type))
    return by_type[table["type"]]


def _options(kind: inspect.Type) -> list[inspect.Type]:
    if isinstance(kind, inspect.Metadata):
        return _options(kind.type)
    if isinstance(kind, inspect.UnionType):
        return [option for member in kind.types for option in _options(member)]
    return [kind]


def in_words(cause: str) -> str:
    """msgspec's message in the terms of a TOML file."""
    cause = re.sub(
        r"`([\w |]+)`",
        lambda m: " or ".join(f"`{t}`" for t in m[1].split(" | ") if t != "null"),
        cause,
    )
    for jargon, words in _WORDS.items():
        cause = cause.replace(jargon, words)
    return cause


def _error(key: str, cause: str) -> ScenarioError:
    key = key.lstrip(".")
    return ScenarioError(f"{key}: {in_words(cause)}" if key else in_words(cause))
