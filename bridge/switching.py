"""Python's global lock, in a process whose steps run beside other threads."""

import sys


def switch_threads_often() -> None:
    """A step gives up the lock at each socket call, and by default would wait 5 ms to regain it."""
    sys.setswitchinterval(1e-4)
