"""The payloads of MQTT messages: numbers, alone or inside JSON, and availabilities."""

import json
import re
from collections.abc import Mapping
from typing import Any

from ..interface import Reading, Tag

_DECIMAL = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_POSITIONS = {"true": 1, "on": 1, "false": 0, "off": 0}
# Tasmota and Zigbee2MQTT, Shelly, and Homie.
_ONLINE = ("online", "true", "ready", "1")
_BY_POSITION = "Give the element's position in `key`, counted from 0 and without quotes"


def encoded(values: Mapping[Tag, float]) -> str:
    """The one message for the tags of a topic."""
    root: dict[str | int, Any] = {}
    for tag, raw in values.items():
        *path, last = "", *tag.key
        table = root
        for step in path:
            table = table.setdefault(step, {})
        table[last] = bool(raw) if tag.type == "bool" else raw
    return json.dumps(root[""])


def decoded(payload: bytes) -> object:
    """Its JSON with every number as a float, or else its text."""
    text = payload.decode("utf-8-sig", "replace")
    try:
        return json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        return text


def reading_of(content: object, tag: Tag) -> Reading | None:
    """None for an object without the key, since many devices send only what has changed."""
    for step in tag.key:
        if isinstance(step, int):
            if not (isinstance(content, list) and step < len(content)):
                return Reading(trouble=f"holds no JSON array with an element {step}")
            content = content[step]
        elif isinstance(content, dict):
            if step not in content:
                return None
            content = content[step]
        else:
            hint = f", but an array. {_BY_POSITION}" * isinstance(content, list)
            return Reading(trouble=f"holds no JSON object with the key {step!r}{hint}")
    if isinstance(content, float):
        return Reading(content)
    word = _word(content)
    if tag.role == "switch" and word in _POSITIONS:
        return Reading(_POSITIONS[word])
    if _DECIMAL.fullmatch(word):
        return Reading(float(word))
    return Reading(trouble=_instead_of_a_number(content))


def says_online(content: object) -> bool:
    state = content.get("state") if isinstance(content, dict) else content
    return state == 1 or _word(state) in _ONLINE


def _instead_of_a_number(content: object) -> str:
    if isinstance(content, dict):
        return "holds a JSON object: give the `key` of the number in it"
    if isinstance(content, list):
        return f"holds a JSON array. {_BY_POSITION}"
    # A unit is not dropped, since a device may go from W to kW.
    if _DECIMAL.match(_word(content)):
        return "holds text after its number: have it sent without a unit, and with a decimal point"
    return "holds no number"


def _word(content: object) -> str:
    return str(content).strip().lower() if isinstance(content, str | bool) else ""
