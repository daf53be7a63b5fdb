"""What the sockets of both ends need."""

import sys
from contextlib import suppress

import zmq.backend

send = zmq.backend.Socket.send
"""Without pyzmq's wrapper for options that we do not use, which costs as much as the send."""


def allow_files(count: int) -> None:
    """Raise this process's soft limit to the count, as far as it may. It is often 1,024."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            with suppress(ValueError, OSError):
                wanted = min(count, hard) if hard >= 0 else count
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
