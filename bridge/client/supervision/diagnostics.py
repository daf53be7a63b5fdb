"""What a supervisor is told of a period beside its measurement."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from ....controller.arrays import Array

LARGEST = 1e100
"""No reading is as large."""


class Diagnostics(NamedTuple):
    """Causes are by the input's index.

    Attributes:
        manual: true, or a mask, for the inputs that the operator has.
        trouble: why the measurement cannot be used.
        registers: what each command's register holds, or NaN if that is not known.
        unread: why an input is NaN.
        unreachable: why an input must not be written.
        complaint: a fault that stops nothing.
    """

    manual: Array | None = None
    trouble: str | None = None
    registers: Array | None = None
    unread: Mapping[int, str] = MappingProxyType({})
    unreachable: Mapping[int, str] = MappingProxyType({})
    complaint: str | None = None
