"""From pandapower's tables to power-grid-model's."""

import copy
import io
from contextlib import redirect_stdout
from typing import Any, NamedTuple

import numpy as np
import pandapower
from numpy.typing import NDArray
from power_grid_model import ComponentType

from .network import idle_taps, quietly

_TERMINALS = {"node", "from_node", "to_node", "node_1", "node_2", "node_3"}


class Converted(NamedTuple):
    """A network as power-grid-model's input.

    Attributes:
        nodes: the node that has each bus's voltage.
        scaled: the loads and asymmetric generators, which `demand` and `solar` scale.
    """

    data: Any
    nodes: NDArray[np.intp]
    scaled: dict[Any, Any]


def convert(net: Any) -> Converted:
    from power_grid_model_io.converters import PandaPowerConverter

    net = copy.deepcopy(net)
    rewritten = [
        _storage_as_wards(net),
        _centre_idle_taps(net),
        _drop_incomplete_vector_groups(net),
    ]
    # The converter logs to standard output, which may be carrying JSON.
    with quietly(), redirect_stdout(io.StringIO()):
        data, origins = PandaPowerConverter(system_frequency=net.f_hz).load_input_data(net)
    data[ComponentType.source]["sk"] = 1e20  # pandapower's slack is ideal.
    # Fusing would suit every network, but would change the bits of the others' saved scenarios.
    nodes = _fuse_links(data) if any(rewritten) else np.arange(len(net.bus))
    # The converter files wards among the loads.
    scaled = {
        kind: data[kind][[origins[i]["id_reference"]["table"] != "ward" for i in data[kind]["id"]]]
        for kind in (ComponentType.sym_load, ComponentType.asym_load, ComponentType.asym_gen)
        if kind in data
    }
    return Converted(data, nodes, scaled)


def _storage_as_wards(net: Any) -> bool:
    """The converter refuses storage. In a power flow it draws a constant power, as a ward can."""
    units, net.storage = net.storage, net.storage.iloc[:0]
    if len(units):
        p, q = (units[power] * units.scaling for power in ("p_mw", "q_mvar"))
        pandapower.create_wards(net, units.bus, p, q, 0.0, 0.0, in_service=units.in_service)
    return not units.empty


def _centre_idle_taps(net: Any) -> bool:
    """The converter would apply the taps that pandapower ignores."""
    idle = [(table, idle_taps(table)) for table in (net.trafo, net.trafo3w)]
    for table, rows in idle:
        table.loc[rows, "tap_pos"] = table.tap_neutral[rows]
    return any(len(rows) for _, rows in idle)


def _drop_incomplete_vector_groups(net: Any) -> bool:
    """The converter fails on them, though they play no part in a balanced power flow."""
    tables = [
        table
        for table in (net.trafo, net.trafo3w)
        if not all(isinstance(group, str) for group in table.get("vector_group", ()))
    ]
    for table in tables:
        del table["vector_group"]
    return bool(tables)


def _fuse_links(data: Any) -> NDArray[np.intp]:
    """Make one node of buses that closed switches join, as pandapower does.

    A link's huge admittance leaves too much rounding in the voltages for a finite difference.
    """
    nodes = np.arange(len(data[ComponentType.node]))
    for link in data.pop(ComponentType.link, ()):
        if link["from_status"]:
            nodes[nodes == nodes[link["to_node"]]] = nodes[link["from_node"]]
    for rows in data.values():
        for terminal in _TERMINALS.intersection(rows.dtype.names):
            rows[terminal] = nodes[rows[terminal]]
    return nodes
