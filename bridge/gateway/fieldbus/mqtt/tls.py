"""The certificates of an encrypted connection to a broker."""

import ssl

from ..interface import Server


def tls_context(server: Server) -> ssl.SSLContext | None:
    if server.scheme != "mqtts":
        if server.login.certificate or server.login.server_certificate:
            raise ValueError("server: certificates need an address that starts with mqtts://")
        return None
    try:
        context = ssl.create_default_context(cafile=server.login.server_certificate)
    except ssl.SSLError:
        raise ValueError("server_certificate: is not a certificate in PEM form") from None
    try:
        if server.login.certificate:
            # Without a password, OpenSSL would stop to ask for one.
            context.load_cert_chain(server.login.certificate, server.login.private_key, password="")
    except ssl.SSLError:
        raise ValueError(
            "certificate: must be in PEM form, and belong to a private_key without a passphrase"
        ) from None
    return context
