"""Which protocol a server's address names."""

from importlib import import_module
from urllib.parse import urlsplit

from .interface import Credentials, Fieldbus, Role, Server, Tag
from .options import ServerOptions, TagOptions

# For each scheme: the package, the class and the usual port.
_PROTOCOLS = {
    "modbus": ("modbus", "Modbus", 502),
    "opc.tcp": ("opcua", "OpcUa", 4840),
    "mqtt": ("mqtt", "Mqtt", 1883),
    "mqtts": ("mqtt", "Mqtt", 8883),
}
# In seconds, since a network's own delays do not shrink with the period.
_LEAST_AGE = 2.0


def protocol_of(server: Server) -> type[Fieldbus]:
    module, name, _ = _PROTOCOLS[server.scheme]
    found: type[Fieldbus] = getattr(import_module(f".{module}.bus", __package__), name)
    return found


def server_at(url: str, period: float, credentials: Credentials, options: ServerOptions) -> Server:
    scheme, host, port, path = _address(url)
    url = f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}{path}"
    return Server(url, scheme, host, port, max(3 * period, _LEAST_AGE), credentials, options)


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
    return Tag(
        place,
        role,
        address,
        type,
        max_age,
        server.options.unit_id if own.unit_id is None else own.unit_id,
        own.word_order or server.options.word_order,
        (own.key,) if isinstance(own.key, str) else tuple(own.key or ()),
        own.availability,
    )


def _address(url: str) -> tuple[str, str, int, str]:
    if "@" in url:
        raise ValueError(
            "must hold no user or password: give username, and password_env or password_file"
        )
    form = "must be modbus://HOST:PORT, opc.tcp://HOST:PORT/PATH, mqtt://HOST:PORT or mqtts://HOST:PORT"
    try:
        parts = urlsplit(url.strip())
        port, host = parts.port, parts.hostname or ""
        host.encode("idna")
    except ValueError:
        raise ValueError(form) from None
    path = parts.path if parts.scheme == "opc.tcp" else ""
    extras = parts.query or parts.fragment or (parts.path not in (path, "/"))
    if parts.scheme not in _PROTOCOLS or not host or port == 0 or extras:
        raise ValueError(form)
    return parts.scheme, host, port or _PROTOCOLS[parts.scheme][2], path
