"""Where each node of a loop is reached, and with which keys."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from ..bridge.protocol.security import read_pair, read_public
from .design.loop import Loop
from .design.plan import Plan
from .spec.errors import ScenarioError, at
from .spec.schema import NodeSpec
from .spec.validation import convert

T = TypeVar("T", bound=Path | str)

Endpoints = str | Sequence[str] | None
KeyFiles = Path | str | Sequence[Path | str] | None


class RunningNode(NamedTuple):
    """A running node, and the files of the keys that it needs."""

    endpoint: str
    key: Path | str | None
    server_key: Path | str | None


def remotes(
    plan: Plan, loops: Sequence[Loop], connect: Endpoints, key: KeyFiles, server_key: KeyFiles
) -> dict[str, list[RunningNode | None]]:
    """For each loop's nodes, with None for one that has no endpoint.

    The arguments take the place of the scenario's `endpoint`, `key` and `server_key`. Each is one
    value for all nodes, or one for each.
    """
    count = max(len(loop.parts) for loop in loops)
    given = list(
        zip(
            _for_each(count, "connect", connect),
            _for_each(count, "key", key),
            _for_each(count, "server_key", server_key),
            strict=True,
        )
    )
    found = {
        loop.name: [_remote(plan, loop, i, *given[i]) for i in range(len(loop.parts))]
        for loop in loops
    }
    for loop in loops:
        # One `connect` for all says in so many words that they are to share a process.
        if len(_listed(connect)) != 1:
            _refuse_duplicates(loop, found[loop.name], "connect" if connect else None)
    used = [remote for each in found.values() for remote in each if remote]
    if key and used and not any(remote.key for remote in used):
        raise ScenarioError("CURVE needs both this client's key and the node's public key")
    return found


def specs_of(plan: Plan, loop: Loop) -> list[NodeSpec]:
    """The tables of a loop's `nodes`, or one that stands for its only node."""
    tables = plan.document.optimizers[loop.name].get("nodes")
    return convert(tables or [{"inputs": loop.entry_names("command")}], list[NodeSpec])


def _remote(
    plan: Plan,
    loop: Loop,
    index: int,
    endpoint: str | None,
    key: Path | str | None,
    server_key: Path | str | None,
) -> RunningNode | None:
    spec, place = specs_of(plan, loop)[index], f"optimizers.{loop.name}.nodes[{index}]"
    if (endpoint := spec.endpoint if endpoint is None else endpoint) is None:
        return None
    # Not through `folder.read`, which would copy a key into the result.
    if spec.server_key and not server_key:
        with at(f"{place}.server_key"):
            read_public(server_key := plan.folder.locate(spec.server_key))
    if spec.key and not key:
        with at(f"{place}.key"):
            read_pair(key := plan.folder.locate(spec.key))
    if spec.key and not server_key:
        raise ScenarioError(
            f"{place}.server_key: is missing, and `key` needs the node's public key"
        )
    if spec.server_key and not key:
        raise ScenarioError(f"{place}.key: is missing; give your own .key_secret here or as --key")
    # A key for all nodes is not meant for one that has no keys.
    return RunningNode(endpoint, key if server_key else None, server_key)


def _refuse_duplicates(
    loop: Loop, nodes: Sequence[RunningNode | None], argument: str | None
) -> None:
    first: dict[str, int] = {}
    for i, node in enumerate(nodes):
        if node is None:
            continue
        address = node.endpoint.replace("//localhost:", "//127.0.0.1:")
        if (other := first.setdefault(address, i)) != i:
            raise ScenarioError(
                f"{argument or f'optimizers.{loop.name}.nodes[{i}].endpoint'}: nodes {other + 1} "
                f"and {i + 1} are both at {node.endpoint}. Give each its own, or give --connect "
                "once to run them all in one process"
            )


def _listed(given: T | Sequence[T] | None) -> list[T]:
    return [given] if isinstance(given, Path | str) else list(given or ())


def _for_each(count: int, name: str, given: T | Sequence[T] | None) -> Sequence[T | None]:
    if not (values := _listed(given)):
        return [None] * count
    if len(values) not in (1, count):
        cure = (
            f"once for all {count} nodes, or once for each" if count > 1 else "once: one node runs"
        )
        raise ScenarioError(f"{name}: is given {len(values)} times. Give it {cure}")
    return values * (count // len(values))
