"""CURVE keys, and the rule that only a loopback address may go without them."""

import ipaddress
import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.utils import z85


class KeyPair(NamedTuple):
    public: bytes
    secret: bytes


class Access(NamedTuple):
    """A node's own keys, and the public keys of the clients that it admits."""

    keys: KeyPair
    allowed: frozenset[bytes]

    def callback(self, domain: str, key: bytes) -> bool:
        """Asked by pyzmq's authenticator for each new connection."""
        return key in self.allowed


def generate(stem: Path, public_folder: Path | None = None, keep: bool = False) -> list[Path]:
    """Write STEM.key and STEM.key_secret. An existing pair is kept or refused, never replaced."""
    from zmq.auth import create_certificates

    public, secret = (stem.with_name(stem.name + end) for end in (".key", ".key_secret"))
    if not (public.exists() or secret.exists()):
        stem.parent.mkdir(parents=True, exist_ok=True)
        # The secret must not be readable by others, even for a moment.
        mask = os.umask(0o077)
        try:
            create_certificates(stem.parent, stem.name)
        finally:
            os.umask(mask)
        public.chmod(0o644)
    elif not (keep and public.exists() and secret.exists()):
        raise ValueError(f"{secret if secret.exists() else public} exists, and is never replaced")
    if public_folder is None or public_folder.resolve() == public.parent.resolve():
        return [public, secret]
    copy = public_folder / public.name
    if copy.exists() and read_public(copy) != read_public(public):
        raise ValueError(f"{copy} holds another key, and is never replaced")
    public_folder.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(public, copy)
    return [public, secret, copy]


def read_public(path: Path | str) -> bytes:
    return _read(Path(path))[0]


def read_pair(path: Path | str) -> KeyPair:
    public, secret = _read(Path(path))
    if secret is None:
        raise ValueError(f"{path} holds only a public key; give the .key_secret file")
    if zmq.curve_public(secret) != public:
        raise ValueError(f"{path}: its public and secret keys do not belong together")
    return KeyPair(public, secret)


def read_allowed(paths: Iterable[Path]) -> frozenset[bytes]:
    """The keys in these files, and in the .key files of these folders."""
    files = [file for path in paths for file in (path.glob("*.key") if path.is_dir() else [path])]
    if not files:
        raise ValueError("--allow names no .key file, so no client could connect")
    return frozenset(read_public(file) for file in files)


def _read(path: Path) -> tuple[bytes, bytes | None]:
    from zmq.auth import load_certificate

    if not path.is_file():
        raise ValueError(f"there is no key file {path}")
    try:
        public, secret = load_certificate(path)
        if all(len(z85.decode(key)) == 32 for key in (public, secret or public)):
            return public, secret
    except (ValueError, KeyError, IndexError):
        pass
    raise ValueError(f"{path} is not a key file; `flowjump keygen` makes them")


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach a node that is bound here."""
    scheme, _, address = endpoint.partition("://")
    return scheme in ("ipc", "inproc") or (
        scheme == "tcp" and is_loopback(address.rpartition(":")[0])
    )
