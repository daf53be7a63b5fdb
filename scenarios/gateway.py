"""From a gateway file, and the scenario that it names, to the plain settings of a gateway."""

import os
from functools import partial
from itertools import compress
from pathlib import Path

import numpy as np

from ..bridge.gateway.fieldbus.interface import Credentials, Server
from ..bridge.gateway.fieldbus.protocols import require_known, server_at
from ..bridge.gateway.schedule import ScenarioClock
from ..bridge.gateway.schema import FORMAT, GatewayFile, ServerSpec
from ..bridge.gateway.task import Goal, Task
from ..bridge.gateway.wiring import Wiring, server_place
from .builtin import builtins
from .data.folder import MAX_SCENARIO_BYTES, read_limited
from .data.tables.text import UNREADABLE, decode, parse_toml
from .design.loop import Loop
from .scenario import plan_of
from .simulation.plant_side.sensitivity import Sensitivity
from .spec.errors import ScenarioError, at, extra, under
from .spec.validation import convert

_MAX_SECRET_BYTES = 2**20
_HELD = (
    "the scenario's schedules and profiles are held at their values for time zero. "
    'To follow them, say when that is: [schedule] start = "00:00"'
)


def load_gateway(path: Path) -> Wiring:
    data = read_limited(path, MAX_SCENARIO_BYTES)
    try:
        keys = parse_toml(data)
        if isinstance(found := keys.get("format", FORMAT), int) and found != FORMAT:
            raise ValueError(f"format: this release reads format {FORMAT}, not {found}")
        if "optimizers" in keys:
            raise ValueError("this is a scenario. Give the gateway file that names it")
        file = convert(keys, GatewayFile)
        task = _task(file, path.parent)
        servers = _servers(file, task.settings.period, path.parent)
        with extra("gateway"):
            return Wiring(path, file, servers, task, _clock(file, task))
    except ValueError as error:
        raise ScenarioError(f"{path}: {error}") from None


def _task(file: GatewayFile, folder: Path) -> Task:
    path = _located(file.scenario, folder).absolute()
    with under("scenario"):
        plan = plan_of(path if path.exists() else builtins().get(file.scenario, path))
    with under("optimizer"):
        loop = plan.loop(file.optimizer)
        if len(loop.parts) > 1:
            raise ValueError(f"{loop.name!r} has several nodes, and a gateway talks to one")
    warnings, still = [*plan.warnings, *loop.derivation.warnings], loop.frozen(0.0)
    if file.schedule is None:
        warnings += [_HELD] * loop.task.varies
        loop = still
    task = loop.task
    return Task(
        loop.name,
        type(loop.algorithm),
        still.named_settings,
        [variable.name for variable in task.plant.inputs],
        [variable.name for variable in task.plant.outputs],
        [task.plant.loads[i].name for i in loop.measured],
        partial(_goal, loop, Sensitivity([loop]) if loop.follows_plant else None),
        {key: float(each.times[-1]) for key, each in task.conditions.items() if each.varies},
        (task.u_min, task.u_max),
        [variable.name for variable in compress(task.plant.outputs, task.limited_outputs)],
        loop.supervision.safe if loop.supervision else None,
        loop.supervision.grace if loop.supervision else None,
        warnings,
    )


def _goal(loop: Loop, sensitivity: Sensitivity | None, t: float) -> Goal:
    task, (load, objective) = loop.task, loop.task.at(t)
    bounds = task.bounds(t)._asdict() | task.held_bounds(np.array(t), loop.period)
    return Goal(objective, bounds, partial(sensitivity.at, load=load) if sensitivity else None)


def _clock(file: GatewayFile, task: Task) -> ScenarioClock | None:
    if file.schedule is None:
        return None
    if not task.ends:
        raise ValueError("schedule: the scenario has no schedule or profile to follow")
    with at("schedule"):
        (clock := ScenarioClock.of(file.schedule)).require_room(task.ends)
    return clock


def _servers(file: GatewayFile, period: float, folder: Path) -> dict[str | None, Server]:
    specs: dict[str | None, ServerSpec] = dict(file.servers.items())
    if file.server is not None or not specs:
        specs = {None: file, **specs}
    else:
        for key in ServerSpec.__struct_fields__:
            if key != "refresh" and getattr(file, key) is not None:
                raise ValueError(f"{key}: belongs in the [servers.NAME] table that it is meant for")
    servers = {}
    for name, spec in specs.items():
        with at(server_place(name).rstrip(".")), extra("gateway"):
            if spec.server is None:
                raise ValueError("server: is missing; give its address, such as modbus://HOST:PORT")
            credentials = _credentials(spec, folder)
            with under("server"):
                servers[name] = server_at(spec.server, period, credentials, spec)
            require_known(servers[name], spec, "")
    return servers


def _credentials(file: ServerSpec, folder: Path) -> Credentials:
    """No message repeats what may be a password."""
    if bool(file.certificate) != bool(file.private_key):
        raise ValueError("certificate and private_key go together")
    keys = "certificate", "private_key", "server_certificate"
    files = (_existing(key, getattr(file, key), folder) for key in keys)
    return Credentials(file.username, _password(file, folder), *files)


def _password(file: ServerSpec, folder: Path) -> str | None:
    if file.password_env and file.password_file:
        raise ValueError("password_file: give either this or password_env")
    if (file.password_env or file.password_file) and not file.username:
        raise ValueError("username: is missing, and a password needs one")
    if file.password_env:
        if not (password := os.environ.get(file.password_env)):
            raise ValueError(
                "password_env: the environment variable of this name is unset or empty"
            )
        return password
    if file.password_file:
        try:
            text = decode(read_limited(_located(file.password_file, folder), _MAX_SECRET_BYTES))
        except ValueError:
            raise ValueError("password_file: there is no readable text file of this name") from None
        password = text.strip("\n")
        if not password or "\n" in password or UNREADABLE in password:
            raise ValueError("password_file: must hold one line, in UTF-8")
        return password
    return None


def _existing(key: str, name: str | None, folder: Path) -> Path | None:
    if name is None:
        return None
    with under(key):
        if "PRIVATE KEY" in name:
            raise ValueError("must be the name of a file, not its content")
        read_limited(path := _located(name, folder), _MAX_SECRET_BYTES)
    return path


def _located(name: str, folder: Path) -> Path:
    return folder / Path(name.replace("\\", "/")).expanduser()
