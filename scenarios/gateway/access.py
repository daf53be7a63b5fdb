"""A gateway file's server, and how to log in to it. No message repeats what may be a password."""

import os
from importlib import import_module
from pathlib import Path
from urllib.parse import urlsplit

from ...bridge.fieldbus.interface import Fieldbus, Server
from ..spec.errors import extra, under
from ..spec.files.folder import read_limited
from ..spec.files.text import UNREADABLE, decode
from .schema import GatewayFile

# For each scheme: the module, the class and the usual port.
_PROTOCOLS = {
    "modbus": ("modbus", "Modbus", 502),
    "opc.tcp": ("opcua", "OpcUa", 4840),
    "mqtt": ("mqtt", "Mqtt", 1883),
    "mqtts": ("mqtt", "Mqtt", 8883),
}
_MAX_SECRET_BYTES = 2**20
# In seconds, since a network's own delays do not shrink with the period.
_LEAST_AGE = 2.0


def protocol_of(server: Server) -> type[Fieldbus]:
    module, name, _ = _PROTOCOLS[server.scheme]
    with extra("gateway"):
        found: type[Fieldbus] = getattr(
            import_module(f"...bridge.fieldbus.{module}", __package__), name
        )
    return found


def server_of(file: GatewayFile, folder: Path, period: float) -> Server:
    with under("server"):
        scheme, host, port, path = _address(file.server)
    if bool(file.certificate) != bool(file.private_key):
        raise ValueError("certificate and private_key go together")
    return Server(
        f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}{path}",
        scheme,
        host,
        port,
        max(3 * period, _LEAST_AGE),
        file.username,
        _password(file, folder),
        *(
            _existing(file, key, folder)
            for key in ("certificate", "private_key", "server_certificate")
        ),
    )


def located(name: str, folder: Path) -> Path:
    return folder / Path(name.replace("\\", "/")).expanduser()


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


def _password(file: GatewayFile, folder: Path) -> str | None:
    if file.password_env and file.password_file:
        raise ValueError("password_file: give either this or password_env")
    if (file.password_env or file.password_file) and not file.username:
        raise ValueError("username: is missing, and a password needs one")
    if file.password_env:
        if not (password := os.environ.get(file.password_env)):
            raise ValueError(
                "password_env: the environment variable of this name is unset or empty"
            )
        return password
    if file.password_file:
        try:
            text = decode(read_limited(located(file.password_file, folder), _MAX_SECRET_BYTES))
        except ValueError:
            raise ValueError("password_file: there is no readable text file of this name") from None
        password = text.strip("\n")
        if not password or "\n" in password or UNREADABLE in password:
            raise ValueError("password_file: must hold one line, in UTF-8")
        return password
    return None


def _existing(file: GatewayFile, key: str, folder: Path) -> Path | None:
    if (name := getattr(file, key)) is None:
        return None
    with under(key):
        if "PRIVATE KEY" in name:
            raise ValueError("must be the name of a file, not its content")
        read_limited(path := located(name, folder), _MAX_SECRET_BYTES)
    return path
