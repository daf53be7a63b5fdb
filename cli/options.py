"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

ScenarioName = Annotated[
    str, Argument(metavar="SCENARIO", help="A TOML file, or a built-in's name.")
]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="The result's folder. By default a new one in results/."),
]
Force = Annotated[bool, Option("--force", help="Replace an earlier result in that folder.")]
Json = Annotated[bool, Option("--json", help="Print one JSON document instead of a table.")]
NoReport = Annotated[
    bool, Option("--no-report", help="Skip report.html; `report` can add it later.")
]
Seed = Annotated[int | None, Option(min=0, metavar="N", help="Use this seed, not the scenario's.")]
Connect = Annotated[str, Option(metavar="ENDPOINT", help="The node, such as tcp://127.0.0.1:5555.")]
Key = Annotated[Path | None, Option(metavar="FILE", help="Your own .key_secret file.")]
ServerKey = Annotated[Path | None, Option(metavar="FILE", help="The node's public .key file.")]
_EACH = "Once for all nodes, or once for each."
Connects = Annotated[
    list[str] | None,
    Option(metavar="ENDPOINT", help=f"A running node, such as tcp://127.0.0.1:5555. {_EACH}"),
]
Keys = Annotated[
    list[Path] | None, Option(metavar="FILE", help=f"Your own .key_secret file. {_EACH}")
]
ServerKeys = Annotated[
    list[Path] | None, Option(metavar="FILE", help=f"The node's public .key file. {_EACH}")
]
Page = Annotated[
    str | None, Option(metavar="HOST:PORT", help="Serve a live page for operators here.")
]
Insecure = Annotated[bool, Option("--insecure", help="Let other machines in without keys.")]
Algorithms = Annotated[
    list[str] | None,
    Option(
        "--algorithm", metavar="FILE.py:CLASS", help="Load your own algorithm. May be repeated."
    ),
]

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5555"
