"""Which protocol a server's address names."""

import re
from importlib import import_module
from urllib.parse import urlsplit

from .interface import Credentials, Fieldbus, Role, Server, Tag
from .options import ServerOptions, TagOptions

# For each scheme: the package, the class and the usual port.
_PROTOCOLS = {
    "modbus": ("modbus", "Modbus", 502),
    "modbus-rtu+tcp": ("modbus", "Modbus", 502),
    "modbus-rtu": ("modbus", "SerialModbus", 0),
    "opc.tcp": ("opcua", "OpcUa", 4840),
    "mqtt": ("mqtt", "Mqtt", 1883),
    "mqtts": ("mqtt", "Mqtt", 8883),
}
_FORMS = (
    "must be modbus://HOST:PORT, modbus-rtu+tcp://HOST:PORT, modbus-rtu://DEVICE, "
    "opc.tcp://HOST:PORT/PATH, mqtt://HOST:PORT or mqtts://HOST:PORT"
)
_SERIAL = re.compile(r"modbus-rtu://(?:/(?:[^/?\0]+/)*([^/?\0]+)|(COM[0-9]+))", re.IGNORECASE)
# In seconds, since a network's own delays do not shrink with the period.
_LEAST_AGE = 2.0


def protocol_of(server: Server) -> type[Fieldbus]:
    module, name, _ = _PROTOCOLS[server.scheme]
    found: type[Fieldbus] = getattr(import_module(f".{module}.bus", __package__), name)
    return found


def server_at(url: str, period: float, credentials: Credentials, options: ServerOptions) -> Server:
    url = url.strip()
    address = _serial_address(url) if url.lower().startswith("modbus-rtu:") else _address(url)
    return Server(*address, max(3 * period, _LEAST_AGE), credentials, options)


def require_known(server: Server, options: ServerOptions | TagOptions, prefix: str) -> None:
    """The protocol must have a use for each option that is given."""
    kind = TagOptions if isinstance(options, TagOptions) else ServerOptions
    for key in kind.__struct_fields__:
        if getattr(options, key) is not None and key not in protocol_of(server).OPTIONS:
            raise ValueError(f"{prefix}{key}: means nothing to {server.scheme}://")


def tag_on(
    server: Server,
    place: str,
    role: Role,
    address: str,
    type: str | None,
    max_age: float | None,
    own: TagOptions,
) -> Tag:
    """With the server's options where the tag has none of its own."""
    require_known(server, own, f"{place}.")
    if own.write_only and role == "read-back":
        raise ValueError(f"{place}.write_only: the input needs a `read_back` that can be read")
    for key in ("write_only", "write_function"):
        if getattr(own, key) and role in ("output", "switch", "set-point"):
            raise ValueError(f"{place}.{key}: means nothing to a tag that is only read")
    return Tag(
        place,
        role,
        address,
        type,
        max_age,
        server.options.unit_id if own.unit_id is None else own.unit_id,
        own.word_order or server.options.word_order,
        (own.key,) if isinstance(own.key, str | int) else tuple(own.key or ()),
        own.availability,
        own.byte_order or server.options.byte_order,
        own.write_function or server.options.write_function,
        bool(own.write_only),
        own.scale_factor,
        own.bit,
        own.index,
    )


def _serial_address(url: str) -> tuple[str, str, str, int]:
    if not (found := _SERIAL.fullmatch(url)):
        raise ValueError(
            "must name a serial port, as in modbus-rtu:///dev/ttyUSB0 or modbus-rtu://COM3. "
            "For RTU over TCP, write modbus-rtu+tcp://HOST:PORT"
        )
    return f"modbus-rtu://{url.partition('://')[2]}", "modbus-rtu", found[1] or found[2], 0


def _address(url: str) -> tuple[str, str, str, int]:
    if "@" in url:
        raise ValueError(
            "must hold no user or password: give username, and password_env or password_file"
        )
    try:
        parts = urlsplit(url)
        port, host = parts.port, parts.hostname or ""
        host.encode("idna")
    except ValueError:
        raise ValueError(_FORMS) from None
    path = parts.path if parts.scheme == "opc.tcp" else ""
    extras = parts.query or parts.fragment or (parts.path not in (path, "/"))
    if parts.scheme not in _PROTOCOLS or not host or port == 0 or extras:
        raise ValueError(_FORMS)
    port = port or _PROTOCOLS[parts.scheme][2]
    url = f"{parts.scheme}://{f'[{host}]' if ':' in host else host}:{port}{path}"
    return url, parts.scheme, host, port
