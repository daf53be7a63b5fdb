"""The process of a node that serves one simulation. Its arguments: ENDPOINT CORE [SOURCE...]."""

import os
import sys
import threading
from functools import partial

from .affinity import held_on
from .node.requests import Node
from .node.service.router import Router
from .sources import catalogue


def _exit_with_parent() -> None:
    # The pipe closes however the parent ends, even by SIGKILL.
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def main(endpoint: str, core: str, *sources: str) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    # Standard output tells the parent where to connect. What a user's code prints must not.
    announce = partial(os.write, os.dup(1))
    os.dup2(2, 1)
    node = Node(catalogue(sources))
    with held_on(int(core) if core.isdecimal() else None):
        router = Router(endpoint)
        announce(f"{router.endpoint}\n".encode())
        router.answer(node, threading.Event())


if __name__ == "__main__":
    main(*sys.argv[1:])
