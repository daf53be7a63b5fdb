import ast
import importlib
import inspect
import re
import subprocess
import sys
import tomllib
from collections import Counter, defaultdict
from graphlib import TopologicalSorter

import pytest

from support import ROOT

MAY_IMPORT = {
    "cli": {"scenarios", "bridge", "controller", "plants"},
    "scenarios": {"bridge", "controller", "plants"},
    "bridge": {"controller"},
    "controller": set(),
    "plants": set(),
}
FOLDERS = [
    path.parent.relative_to(ROOT).parts
    for package in MAY_IMPORT
    for path in sorted((ROOT / package).rglob("__init__.py"))
]
PUBLIC = [
    "scenarios",
    "bridge",
    "controller",
    "controller.hybrid",
    "controller.certificates",
    "plants",
]


def imported_by(path):
    """The parts of each name that a file imports, with relative ones resolved."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = path.relative_to(ROOT).parts[: -node.level] if node.level else ()
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


def imports(package):
    return {name[0] for path in (ROOT / package).rglob("*.py") for name in imported_by(path)}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    assert imports(package) & {*MAY_IMPORT, "flowjump"} <= MAY_IMPORT[package] | {package}


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: "/".join(folder))
def test_imports_run_one_way_between_a_folders_files_and_rooms(folder):
    depth, imported = len(folder), defaultdict(set)
    for path in ROOT.joinpath(*folder).rglob("*.py"):
        entry = path.relative_to(ROOT).with_suffix("").parts[depth]
        inside = (name[depth] for name in imported_by(path) if tuple(name[:depth]) == folder)
        imported[entry] |= set(inside) - {entry}
    TopologicalSorter(imported).prepare()


def test_neither_end_of_the_wire_imports_the_other():
    for end, other in ("client", "node"), ("node", "client"):
        names = [
            name for path in (ROOT / "bridge" / end).rglob("*.py") for name in imported_by(path)
        ]
        assert ["bridge", other] not in [name[:2] for name in names]


def test_the_controller_is_mathematics_only():
    assert not imports("controller") & {"zmq", "simpy", "socket", "sqlite3", "pathlib", "os"}


def test_the_bridge_cannot_unpickle():
    assert not imports("bridge") & {"pickle", "cloudpickle", "marshal"}


def test_every_subpackage_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {".".join(["flowjump", *folder]) for folder in FOLDERS}


@pytest.mark.parametrize(
    ("module", "absent"),
    [
        ("cli", {"numpy", "zmq", "rich"}),
        ("scenarios", {"control", "scipy", "matplotlib", "pandapower", "cvxpy"}),
    ],
)
def test_heavy_libraries_load_at_first_use(module, absent):
    code = f"import sys, flowjump.{module}; print(*sys.modules)"
    assert not absent & set(
        subprocess.check_output([sys.executable, "-c", code], text=True).split()
    )


@pytest.mark.parametrize("package", PUBLIC)
def test_public_names_and_their_arguments_are_documented(package):
    module = importlib.import_module(f"flowjump.{package}")
    manual = (ROOT / "docs/python.md").read_text("utf-8")
    row = next(line for line in manual.splitlines() if line.startswith(f"| `flowjump.{package}` "))
    for name in module.__all__:
        assert f"`{name}`" in row
        if inspect.isfunction(value := getattr(module, name)):
            assert [
                arg for arg in inspect.signature(value).parameters if f"{arg}:" not in value.__doc__
            ] == []


def test_no_two_classes_share_a_name():
    sources = (path for package in MAY_IMPORT for path in (ROOT / package).rglob("*.py"))
    nodes = (node for path in sources for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_only_the_controller_looks_at_a_layers_settings():
    peeking = re.compile(r"settings\.(estimator|model|multipliers)\b|isinstance\(.*\bQuadratic\b")
    sources = (
        path for package in ("bridge", "scenarios") for path in (ROOT / package).rglob("*.py")
    )
    assert [path.name for path in sources if peeking.search(path.read_text("utf-8"))] == []


def test_the_architectures_paths_exist():
    named = re.findall(
        r"`((?:\w+/)+(?:\w+\.py)?)`", (ROOT / "docs/architecture.md").read_text("utf-8")
    )
    assert len(named) > 30
    roots = [ROOT, *(ROOT.joinpath(*folder) for folder in FOLDERS)]
    assert [path for path in named if not any((root / path).exists() for root in roots)] == []
