"""Finding a pandapower network, and setting it up for a study."""

import inspect
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import pandapower
import pandapower.networks

from .generators import controllable

# Wards stand for a neighbouring grid, and storage follows its own schedule. Neither is demand.
DEMAND = ("load", "asymmetric_load", "motor", "load_dc")
GENERATION = ("sgen", "asymmetric_sgen")


@contextmanager
def quietly() -> Iterator[None]:
    """Silence pandapower's advice about numba and old data formats, which users cannot act on."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def named_network(name: str, arguments: Mapping[str, Any]) -> Any:
    makers = {
        key: maker
        for key, maker in vars(pandapower.networks).items()
        if inspect.isfunction(maker) and maker.__module__.startswith("pandapower.networks")
    }
    if name not in makers:
        hint = "".join(f"; did you mean {m!r}?" for m in get_close_matches(name, makers, n=1))
        raise ValueError(f"network: pandapower.networks has no {name!r}{hint}")
    try:
        with quietly():
            return _checked(makers[name](**arguments))
    except (TypeError, ValueError, UserWarning) as error:
        raise ValueError(f"network: {name} failed: {error}") from None


def saved_network(text: str, path: Path) -> Any:
    try:
        with quietly():
            return _checked(pandapower.from_json_string(text, convert=True))
    except Exception as error:  # pandapower raises anything, even warnings, for a bad file.
        raise ValueError(f"network: {path.name} is not a pandapower JSON file: {error}") from None


def set_scaling(net: Any, tables: tuple[str, ...], scaling: float) -> None:
    for table in tables:
        if table in net:
            net[table]["scaling"] = scaling


def set_slack_voltage(net: Any, vm_pu: float) -> None:
    net.ext_grid["vm_pu"] = vm_pu
    net.gen.loc[net.gen.slack.astype(bool), "vm_pu"] = vm_pu


def add_generators(net: Any, buses: list[int], p_mw: float) -> None:
    # Marking the new ones must not change what the others' marks mean.
    net.sgen["controllable"] = controllable(net.sgen)
    for bus in buses:
        if bus not in net.bus.index:
            raise ValueError(f"add_generators: the network has no bus with the index {bus}")
        pandapower.create_sgen(net, bus, p_mw=p_mw, controllable=True)


def idle_taps(transformers: Any) -> list[int]:
    """Those whose tap is off neutral, but has no `tap_changer_type`, so pandapower ignores it."""
    if "tap_changer_type" not in transformers:
        return []
    steps = (transformers.tap_pos - transformers.tap_neutral).astype(float)
    idle = (steps.abs() > 0) & transformers.tap_changer_type.isna()
    if "tap_dependency_table" in transformers:  # Such a table acts whatever the type.
        idle &= ~transformers.tap_dependency_table.isin([True])
    return list(transformers.index[idle])


def _checked(net: Any) -> Any:
    if not isinstance(net, pandapower.pandapowerNet):
        raise TypeError("it holds no network")
    return net
