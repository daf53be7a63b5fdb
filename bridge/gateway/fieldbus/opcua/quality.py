"""Whether an OPC UA server stands by a value, as its status code and its time stamp tell."""

from datetime import UTC, datetime, timedelta
from typing import Any

from asyncua import ua

# Clocks that are in order may differ by this much.
_SKEW = timedelta(seconds=10)
# The lower half of a status code holds flags, such as the limit bits.
_CODE = 0xFFFF0000
# The Good codes that do not come with the process's own value, by how their names begin.
_NOT_MEASURED = {
    "GoodLocalOverride": "is forced",
    "GoodEdited": "is forced",
    "GoodFaultStateActive": "is a substitute",
    "GoodNoData": "has no data",
}


def content(value: ua.DataValue) -> Any:
    return value.Value.Value if value.Value else None


def name_of(status: ua.StatusCode | None) -> str:
    return ua.StatusCode(ua.UInt32(status.value & _CODE)).name if status else "Good"


def is_initialised(value: ua.DataValue) -> bool:
    """Whether something has given the node a number, if only by force."""
    good = not value.StatusCode or value.StatusCode.is_good()
    number = isinstance(content(value), int | float)
    return good and number and name_of(value.StatusCode) != "GoodNoData"


def disowned(value: ua.DataValue, server_time: datetime) -> str | None:
    """Why it cannot be believed, whatever its age."""
    quality = name_of(value.StatusCode)
    if value.StatusCode and not value.StatusCode.is_good():
        return f"has the quality {quality}"
    for start, meaning in _NOT_MEASURED.items():
        if quality.startswith(start):
            return f"{meaning}: it has the quality {quality}"
    if not isinstance(content(value), int | float):
        return "holds no number"
    # A source may keep better time than its server.
    latest, stamp = max(server_time, datetime.now(UTC)), value.SourceTimestamp
    if stamp and stamp > latest + _SKEW:
        return "has a time stamp from the future: set the clock of its source"
    return None
