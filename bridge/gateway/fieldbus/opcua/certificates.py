"""The certificates of a signed and encrypted OPC UA channel, from PEM or DER files."""

from pathlib import Path
from typing import NamedTuple, Self

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from ..interface import Credentials

_DER = serialization.Encoding.DER
_PEM_MARK = b"-----BEGIN"


class Identity(NamedTuple):
    """Our certificate, its key and the server's certificate, as DER, and our application URI.

    Attributes:
        has_key_usage: whether ours allows what OPC UA does with it. Only some servers insist.
    """

    own: bytes
    key: bytes
    server: bytes
    uri: str
    has_key_usage: bool

    @classmethod
    def of(cls, login: Credentials) -> Self | None:
        if not (login.certificate or login.server_certificate):
            return None
        if not (login.certificate and login.private_key and login.server_certificate):
            missing = "server_certificate" if login.certificate else "certificate"
            raise ValueError(f"{missing}: is missing, and an encrypted channel needs both sides'")
        own, key = (
            _certificate("certificate", login.certificate),
            _key(login.private_key),
        )
        if key.public_key() != own.public_key():
            raise ValueError("private_key: does not belong to the certificate")
        uris = [
            uri
            for extension in own.extensions
            if isinstance(extension.value, x509.SubjectAlternativeName)
            for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier)
        ]
        if not uris:
            raise ValueError("certificate: OPC UA needs a URI in its subjectAltName")
        return cls(
            own.public_bytes(_DER),
            key.private_bytes(
                _DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
            ),
            _certificate("server_certificate", login.server_certificate).public_bytes(_DER),
            uris[0],
            any(
                isinstance(usage := extension.value, x509.KeyUsage)
                and usage.digital_signature
                and usage.data_encipherment
                for extension in own.extensions
            ),
        )


def _certificate(place: str, path: Path) -> x509.Certificate:
    data = path.read_bytes()
    load = x509.load_pem_x509_certificate if _PEM_MARK in data else x509.load_der_x509_certificate
    try:
        return load(data)
    except ValueError:
        raise ValueError(f"{place}: {path} is not a certificate in PEM or DER form") from None


def _key(path: Path) -> RSAPrivateKey:
    data = path.read_bytes()
    pem = _PEM_MARK in data
    load = serialization.load_pem_private_key if pem else serialization.load_der_private_key
    try:
        key = load(data, password=None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, RSAPrivateKey):
        raise ValueError(f"private_key: {path} is not an RSA key without a passphrase")
    return key
