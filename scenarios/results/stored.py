"""The version of a stored result, and the forms of its names and its numbers."""

import re
from collections.abc import Mapping
from math import isfinite
from typing import Any

import numpy as np

FORMAT = 1


def file_stems(names: Any) -> dict[str, str]:
    """A safe and distinct file name for each of the users' names."""
    stems: dict[str, str] = {}
    for name in names:
        stem = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:60].lstrip("-") or "_"
        while stem.casefold() in map(str.casefold, stems.values()):
            stem += "_"
        stems[name] = stem
    return stems


def strict(value: Any) -> Any:
    """Plain JSON types, with null for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        return strict(value.tolist())
    if isinstance(value, Mapping):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [strict(entry) for entry in value]
    return None if isinstance(value, float) and not isfinite(value) else value
