"""The commands, and how a failure becomes a message and an exit status."""

import io
import signal
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from . import fit, gateway, lab, service, simulate, theory, workspace
from .output import ExitStatus, complain

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

_COMMANDS: dict[str, Callable[..., None]] = {
    "fit": fit.fit,
    "run": simulate.run,
    "solve": simulate.solve,
    "stress": lab.stress,
    "sweep": lab.sweep,
    "compare": lab.compare,
    "tune": theory.tune,
    "certify": theory.certify,
    "reproduce": theory.reproduce,
    "serve": service.serve,
    "plant": simulate.plant,
    "gateway": gateway.gateway,
    "status": service.status,
    "keygen": service.keygen,
    "replay": service.replay,
    "new": workspace.new,
    "list": workspace.list_,
    "report": workspace.report,
    "export": workspace.export,
    "schema": workspace.schema,
}
for name, command in _COMMANDS.items():
    app.command(name)(command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("flowjump"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Feedback optimization with hybrid accelerated methods: simulate, stress, deploy.

    Exit status: 0 done; 1 an expectation failed; 2 bad input; 3 a peer or the plant failed.
    """


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # TOML and JSON are UTF-8, but Windows gives files and pipes its code page.
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    # Being told to stop is treated like Ctrl-C: the results so far are kept.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="flowjump")
    except Exception as error:
        from ..bridge.node.storage.store import StoreError
        from ..bridge.protocol.messages import PeerError
        from ..plants.plant import PlantError

        if isinstance(error, ValueError | StoreError):
            complain(str(error), ExitStatus.BAD_INPUT)
        if isinstance(error, PeerError):
            complain(str(error), ExitStatus.PEER_FAILED)
        if isinstance(error, PlantError):
            complain(f"the plant failed: {error}", ExitStatus.PEER_FAILED)
        if isinstance(error, OSError):
            complain(
                f"{error.filename or 'input or output'}: {error.strerror or error}",
                ExitStatus.BAD_INPUT,
            )
        raise
