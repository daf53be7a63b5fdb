"""Whether an OPC UA variable, or one element of it, can serve as a tag."""

from contextlib import suppress
from dataclasses import replace

from asyncua import ua
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaError

from ..interface import ONE_BIT, Tag, TagError
from ..raw_types import NUMBERS
from .quality import content, name_of

TYPES = {ua.VariantType(i): name for i, name in enumerate(NUMBERS, 1)}
"""OPC UA numbers its built-in types from 1, in the order of NUMBERS."""

_NO_SUCH_NODE = StatusCodes.BadNodeIdUnknown, StatusCodes.BadNodeIdInvalid


def node_of(tag: Tag) -> ua.NodeId:
    with suppress(UaError):
        node = ua.NodeId.from_string(tag.address)
        number = node.Identifier if isinstance(node.Identifier, int) else 0
        if 0 <= node.NamespaceIndex < 2**16 and 0 <= number < 2**32:
            return node
    raise TagError(tag, "must be a node id, such as ns=2;s=Oven.Heater or ns=2;i=7")


def require_access(tag: Tag, access: ua.DataValue) -> None:
    if access.StatusCode and access.StatusCode.value in _NO_SUCH_NODE:
        element = ". For one element of an array, give `index`" * tag.address.endswith("]")
        raise TagError(tag, f"is not on the server{element}")
    if not isinstance(level := content(access), int):
        raise TagError(tag, f"is not a variable ({name_of(access.StatusCode)})")
    right = ua.AccessLevel.CurrentWrite if tag.written else ua.AccessLevel.CurrentRead
    if not level >> right & 1:
        raise TagError(tag, f"may not be {'written' if tag.written else 'read'} by this user")


def type_of(tag: Tag, value: ua.DataValue, declared: ua.DataValue) -> ua.VariantType:
    """A value of bad quality has no type, and an abstract or derived one shows only in a value."""
    kind = value.Value.VariantType if value.Value else ua.VariantType.Null
    if kind == ua.VariantType.Null:
        ids = {ua.NodeId.from_string(f"i={each.value}"): each for each in TYPES}
        kind = ids.get(content(declared), kind)
        if kind == ua.VariantType.Null and not tag.written:
            return kind
    if kind not in TYPES:
        raise TagError(tag, "does not hold a single number")
    if TYPES[kind] == "bool" and not tag.may_be_a_bit:
        raise TagError(tag, ONE_BIT)
    if tag.type not in (None, TYPES[kind]):
        raise TagError(tag, f"has the type {TYPES[kind]} on the server, not {tag.type}")
    return kind


def require_index_range(tag: Tag, ranged: ua.DataValue) -> None:
    """A server that ignores the range would replace the whole array by the one element."""
    if isinstance(found := content(ranged), list) and len(found) == 1:
        return
    how = "ignores it" if isinstance(found, list) else f"answers {name_of(ranged.StatusCode)}"
    raise TagError(tag, f"can only be written through an index range, and the server {how}")


def element_of(tag: Tag, value: ua.DataValue) -> ua.DataValue:
    """The tag's own part of a node's value. Raises TagError if the value has another shape."""
    found, index = content(value), tag.element
    if found is None or not value.Value:
        return value
    if not isinstance(found, list):
        if index is not None:
            raise TagError(tag, "is no array: leave out `index`")
        return value
    if any(isinstance(each, list) for each in found[:1]):
        raise TagError(tag, "is an array of several dimensions, and `index` serves only one")
    if index is None:
        raise TagError(tag, "is an array: give the `index` of one element, counted from 0")
    if index >= len(found):
        raise TagError(tag, f"has {len(found)} elements, counted from 0, so no `index` {index}")
    return replace(value, Value=ua.Variant(found[index], value.Value.VariantType))
