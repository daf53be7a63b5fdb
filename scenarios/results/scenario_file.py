"""A scenario written out again, complete, with the files that it needs."""

from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any

import msgspec
import tomli_w

from ..design.loop import Loop
from ..design.plan import Plan
from ..spec.schema import FORMAT
from ..spec.validation import plain


def input_files(plan: Plan) -> dict[str, bytes]:
    return {copy: plan.folder.used[name] for name, copy in _copies(plan).items()}


def as_toml(plan: Plan, loops: Sequence[Loop], heading: str, expect: Any = None) -> bytes:
    """A scenario file that runs these loops, which share all but their optimizers."""
    loop, given = loops[0], plan.keys
    keys = {
        "format": FORMAT,
        **given,
        "duration": given["duration"] if loop.steps == plan.document.steps else loop.duration,
        "seed": loop.seed,
        "u0": loop.settings.u0,
        "mismatch": _tables(loop.task.mismatch),
        "gradient": _tables(plan.gradient),
        "optimizers": {each.name: _optimizer(each) for each in loops},
        "disturbances": _tables(loop.disturbances) or None,
        "faults": _tables(loop.faults) or None,
        "network": _tables(loop.network) or None,
        "supervision": given["supervision"] if loop.supervision else None,
        "expect": expect,
    }
    if plan.filter is not None:
        keys["model"] = given["model"] | {"filter": plan.filter}
    if loop.task.origin != plan.task.origin:
        key = plan.document.plant_key
        keys[key] = keys.get(key, {"type": "static"}) | {"load": loop.task.load.at(0.0)}
        keys["objective"] = given["objective"] | {k: s.at(0.0) for k, s in loop.task.terms.items()}
        if moving := plan.task.moving_bounds:
            keys["limits"] = given["limits"] | {k: getattr(loop.task, k) for k in moving}
    text = tomli_w.dumps(_rewritten(plain(keys), _copies(plan)))
    return f"# {heading}\n{text}".encode()


def _tables(value: Any) -> Any:
    return msgspec.to_builtins(value)


def _optimizer(loop: Loop) -> dict[str, Any]:
    start = loop.settings.start
    # Frozen at a time without output limits, a loop has no use for its multipliers.
    idle = () if loop.task.limits_outputs else ("penalty", "dual_step")
    table = {key: value for key, value in loop.derivation.table.items() if key not in idle}
    if "nodes" in table:
        # It must replay where those nodes and their keys are not.
        wiring = ("endpoint", "key", "server_key")
        table["nodes"] = [{k: v for k, v in n.items() if k not in wiring} for n in table["nodes"]]
    return table | ({"start": msgspec.structs.asdict(start)} if start else {})


def _copies(plan: Plan) -> dict[str, str]:
    """Where in a result folder each file that the scenario names is kept."""
    copies: dict[str, str] = {}
    for i, name in enumerate(sorted(plan.folder.used)):
        base = PurePosixPath(name.replace("\\", "/")).name
        taken = f"inputs/{base}".casefold() in map(str.casefold, copies.values())
        copies[name] = f"inputs/{i}/{base}" if taken else f"inputs/{base}"
    return copies


def _rewritten(value: Any, copies: dict[str, str]) -> Any:
    if isinstance(value, dict):
        return {key: _rewritten(entry, copies) for key, entry in value.items()}
    if isinstance(value, list):
        return [entry if type(entry) is float else _rewritten(entry, copies) for entry in value]
    if isinstance(value, str):
        file, colon, name = value.rpartition(":")
        return copies.get(value) or (copies[file] + colon + name if file in copies else value)
    if isinstance(value, int | float):
        return value
    return (
        f"<{getattr(value, '__name__', type(value).__name__)}, a Python object that no file holds>"
    )
