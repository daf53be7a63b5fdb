"""AC power flows: power-grid-model where it is right for the network, else pandapower."""

import copy
import io
from contextlib import redirect_stdout
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandapower
from power_grid_model import ComponentType, DatasetType, PowerGridModel, initialize_array
from power_grid_model.errors import PowerGridError

from ..plant import Array, PlantError
from .network import quietly

_DIVERGED = "the power flow did not converge: the grid cannot carry this load and generation"


class Flows(NamedTuple):
    """Bus voltages in p.u., and line and transformer currents in % of their rating, by case."""

    voltages: Array
    lines: Array
    transformers: Array


class PowerFlow(Protocol):
    def __call__(self, p_mw: Array, q_mvar: Array, demand: float) -> Flows:
        """Solve one case for each row of the generators' powers, with all loads scaled."""


class Pandapower:
    def __init__(self, net: Any) -> None:
        self._net = copy.deepcopy(net)
        self._scaling = net.load.scaling.to_numpy()

    def __call__(self, p_mw: Array, q_mvar: Array, demand: float) -> Flows:
        net, cases = self._net, []
        net.load["scaling"] = demand * self._scaling
        for net.sgen["p_mw"], net.sgen["q_mvar"] in zip(p_mw, q_mvar, strict=True):
            try:
                with quietly():
                    pandapower.runpp(net, numba=False, tolerance_mva=1e-9)
            except pandapower.LoadflowNotConverged:
                raise PlantError(_DIVERGED) from None
            tables = net.res_bus.vm_pu, net.res_line.loading_percent, net.res_trafo.loading_percent
            cases.append([table.to_numpy(float, copy=True) for table in tables])
        return Flows(*(np.array(part) for part in zip(*cases, strict=True)))


class GridModel:
    def __init__(self, net: Any) -> None:
        from power_grid_model_io.converters import PandaPowerConverter

        # The converter logs to standard output, which may be carrying JSON.
        with quietly(), redirect_stdout(io.StringIO()):
            data, _ = PandaPowerConverter(system_frequency=net.f_hz).load_input_data(net)
        data[ComponentType.source]["sk"] = 1e20  # pandapower's slack is ideal.
        self._data, self._frequency = data, net.f_hz
        self._model = PowerGridModel(data, net.f_hz)
        self._buses, self._generators, self._demand = len(net.bus), len(net.sgen), 1.0
        trafo = net.trafo
        rating = (trafo.sn_mva * trafo.parallel * trafo.df).to_numpy(float) * 1e3 / np.sqrt(3)
        self._amperes = [rating / kv.to_numpy(float) for kv in (trafo.vn_hv_kv, trafo.vn_lv_kv)]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_model"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _demand=1.0)
        self._model = PowerGridModel(self._data, self._frequency)

    def __call__(self, p_mw: Array, q_mvar: Array, demand: float) -> Flows:
        self._scale_loads(demand)
        update = initialize_array(DatasetType.update, ComponentType.sym_gen, p_mw.shape)
        update["id"] = self._data[ComponentType.sym_gen]["id"][: self._generators]
        update["p_specified"], update["q_specified"] = 1e6 * p_mw, 1e6 * q_mvar
        wanted = {
            ComponentType.node: ["u_pu"],
            ComponentType.line: ["loading"],
            ComponentType.transformer: ["i_from", "i_to"],
        }
        try:
            result = self._model.calculate_power_flow(
                update_data={ComponentType.sym_gen: update},
                error_tolerance=1e-10,
                output_component_types=wanted,
            )
        except PowerGridError:
            raise PlantError(_DIVERGED) from None
        none = np.zeros((len(p_mw), 0))
        ends = result.get(ComponentType.transformer, {"i_from": none, "i_to": none})
        return Flows(
            result[ComponentType.node]["u_pu"][:, : self._buses],
            100 * result.get(ComponentType.line, {"loading": none})["loading"],
            100 * np.maximum(ends["i_from"] / self._amperes[0], ends["i_to"] / self._amperes[1]),
        )

    def _scale_loads(self, demand: float) -> None:
        if demand == self._demand or ComponentType.sym_load not in self._data:
            return
        loads = self._data[ComponentType.sym_load]
        update = initialize_array(DatasetType.update, ComponentType.sym_load, len(loads))
        update["id"] = loads["id"]
        for power in ("p_specified", "q_specified"):
            update[power] = demand * loads[power]
        self._model.update(update_data={ComponentType.sym_load: update})
        self._demand = demand


def fastest_power_flow(net: Any, p_mw: Array) -> tuple[PowerFlow, Flows]:
    """A solver for the network, and pandapower's own answer at these generator powers.

    The converter drops some elements without a word, so only agreement shows that it may be used.
    """
    case = (p_mw[None], 0 * p_mw[None], 1.0)
    reference = Pandapower(net)
    expected = reference(*case)
    try:
        fast = GridModel(net)
        pairs = zip(fast(*case), expected, (2e-5, 0.2, 0.2), strict=True)
        # NaN marks what is out of service, and never counts as a difference.
        agrees = not any(np.any(np.abs(ours - theirs) > slack) for ours, theirs, slack in pairs)
    except (NotImplementedError, RuntimeError, ValueError, KeyError, IndexError):
        agrees = False
    return (fast if agrees else reference), expected
