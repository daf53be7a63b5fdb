"""The command line: argument parsing and printing, nothing else.

Each command imports what it needs when it runs, so that `--help` stays quick.
"""

from .app import main

__all__ = ["main"]
