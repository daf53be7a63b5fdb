"""From a gateway file, and the scenario that it names, to the plain settings of a gateway."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ..bridge.gateway.fieldbus.interface import Credentials
from ..bridge.gateway.fieldbus.protocols import server_at
from ..bridge.gateway.schema import FORMAT, GatewayFile
from ..bridge.gateway.task import Task
from ..bridge.gateway.wiring import Wiring
from ..controller.arrays import Array
from .builtin import builtins
from .data.folder import MAX_SCENARIO_BYTES, read_limited
from .data.text import UNREADABLE, decode, parse_toml
from .scenario import plan_of
from .simulation.plant_side.process import Sensitivity
from .spec.errors import ScenarioError, extra, under
from .spec.validation import convert

_MAX_SECRET_BYTES = 2**20


def load_gateway(path: Path) -> Wiring:
    data = read_limited(path, MAX_SCENARIO_BYTES)
    try:
        keys = parse_toml(data)
        if isinstance(found := keys.get("format", FORMAT), int) and found != FORMAT:
            raise ValueError(f"format: this release reads format {FORMAT}, not {found}")
        if "optimizers" in keys:
            raise ValueError("this is a scenario. Give the gateway file that names it")
        file = convert(keys, GatewayFile)
        task, credentials = _task(file, path.parent), _credentials(file, path.parent)
        with under("server"):
            server = server_at(file.server, task.settings.period, credentials, file)
        with extra("gateway"):
            return Wiring(path, file, server, task)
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
    held = "the scenario's schedules and profiles are held at their values for time zero"
    warnings = [*plan.warnings, *loop.derivation.warnings, *[held] * loop.task.varies]
    loop = loop.frozen(0.0)
    plant, (load, objective) = loop.task.plant, loop.task.at(0.0)
    sensitivity: Callable[[Array], Array] | None = None
    if loop.follows_plant:
        sensitivity = partial(Sensitivity([loop]).at, load=load)
    return Task(
        loop.name,
        type(loop.algorithm),
        loop.settings,
        [variable.name for variable in plant.inputs],
        [variable.name for variable in plant.outputs],
        [plant.loads[i].name for i in loop.measured],
        objective,
        sensitivity,
        loop.supervision.safe if loop.supervision else None,
        loop.supervision.grace if loop.supervision else None,
        warnings,
    )


def _credentials(file: GatewayFile, folder: Path) -> Credentials:
    """No message repeats what may be a password."""
    if bool(file.certificate) != bool(file.private_key):
        raise ValueError("certificate and private_key go together")
    keys = "certificate", "private_key", "server_certificate"
    files = (_existing(key, getattr(file, key), folder) for key in keys)
    return Credentials(file.username, _password(file, folder), *files)


def _password(file: GatewayFile, folder: Path) -> str | None:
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
