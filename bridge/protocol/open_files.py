"""Room for many connections. Most systems start a process with 1,024 open files, and allow more."""

import sys
from contextlib import suppress


def allow_files(count: int) -> None:
    """Raise this process's soft limit to the count, as far as its hard limit lets it."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            with suppress(ValueError, OSError):
                wanted = min(count, hard) if hard >= 0 else count
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
