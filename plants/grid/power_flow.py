"""AC power flows: power-grid-model where it is right for the network, else pandapower."""

import copy
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandapower
from power_grid_model import ComponentType, DatasetType, PowerGridModel, initialize_array
from power_grid_model.errors import PowerGridError

from ..plant import Array, PlantError
from .conversion import convert
from .network import DEMAND, quietly

_DIVERGED = "the power flow did not converge: the grid cannot carry this load and generation"
# By how much the solvers may differ: in p.u., and in points of loading.
_TOLERANCES = {"bus's voltage": 2e-5, "line's loading": 0.2, "transformer's loading": 0.2}


class Flows(NamedTuple):
    """Bus voltages in p.u., and line and transformer currents in % of their rating, by case."""

    voltages: Array
    lines: Array
    transformers: Array


class PowerFlow(Protocol):
    def __call__(self, p_mw: Array, q_mvar: Array, demand: float, solar: float) -> Flows:
        """Solve one case for each row of the generators' powers.

        `demand` scales all loads, and `solar` the asymmetric generators, which have no rows.
        """


class Pandapower:
    def __init__(self, net: Any) -> None:
        self._net = copy.deepcopy(net)
        self._scaling = {
            table: net[table].scaling.to_numpy(float)
            for table in (*DEMAND, "asymmetric_sgen")
            if len(net.get(table, ()))
        }

    def __call__(self, p_mw: Array, q_mvar: Array, demand: float, solar: float) -> Flows:
        net, cases = self._net, []
        for table, scaling in self._scaling.items():
            net[table]["scaling"] = (demand if table in DEMAND else solar) * scaling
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
    """power-grid-model's solver.

    Attributes:
        fallback: takes the cases that it cannot solve. Closed switches between buses can keep it
            from converging on a sound grid.
    """

    fallback: PowerFlow | None = None

    def __init__(self, net: Any) -> None:
        self._data, self._nodes, self._scaled = convert(net)
        self._model = PowerGridModel(self._data, net.f_hz)
        self._frequency, self._generators, self._factors = net.f_hz, len(net.sgen), (1.0, 1.0)
        trafo = net.trafo
        rating = (trafo.sn_mva * trafo.parallel * trafo.df).to_numpy(float) * 1e3 / np.sqrt(3)
        self._amperes = [rating / kv.to_numpy(float) for kv in (trafo.vn_hv_kv, trafo.vn_lv_kv)]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_model"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _factors=(1.0, 1.0))
        self._model = PowerGridModel(self._data, self._frequency)

    def __call__(self, p_mw: Array, q_mvar: Array, demand: float, solar: float) -> Flows:
        self._scale(demand, solar)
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
            if self.fallback is None:
                raise PlantError("its iteration does not converge") from None
            if len(p_mw) == 1:
                return self.fallback(p_mw, q_mvar, demand, solar)
            # A case must get the same answer whichever others come with it.
            each = (
                self(p[None], q[None], demand, solar) for p, q in zip(p_mw, q_mvar, strict=True)
            )
            return Flows(*map(np.concatenate, zip(*each, strict=True)))
        none = np.zeros((len(p_mw), 0))
        ends = result.get(ComponentType.transformer, {"i_from": none, "i_to": none})
        return Flows(
            result[ComponentType.node]["u_pu"][:, self._nodes],
            100 * result.get(ComponentType.line, {"loading": none})["loading"],
            100 * np.maximum(ends["i_from"] / self._amperes[0], ends["i_to"] / self._amperes[1]),
        )

    def _scale(self, demand: float, solar: float) -> None:
        if (demand, solar) == self._factors:
            return
        for kind, rows in self._scaled.items():
            update = initialize_array(DatasetType.update, kind, len(rows))
            update["id"] = rows["id"]
            for power in ("p_specified", "q_specified"):
                update[power] = (solar if kind == ComponentType.asym_gen else demand) * rows[power]
            self._model.update(update_data={kind: update})
        self._factors = demand, solar


def fastest_power_flow(
    net: Any, p_mw: Array, q_mvar: Array
) -> tuple[PowerFlow, Flows, tuple[str, ...]]:
    """A solver, pandapower's own answer at these powers, and a remark if the solver is slow.

    The converter drops some elements without a word, so only agreement shows that it may be used.
    """
    given = (p_mw[None], q_mvar[None], 1.0, 1.0)
    reference = Pandapower(net)
    expected = reference(*given)
    try:
        fast = GridModel(net)
        trouble = _difference(fast(*given), expected)
        fast.fallback = reference
        # A second case, with everything moved, shows what the first one hides by chance.
        moved = (p_mw[None] / 4, (q_mvar - np.abs(p_mw) / 8)[None], 0.5, 0.25)
        with suppress(PlantError):
            trouble = trouble or _difference(fast(*moved), reference(*moved))
    except Exception as error:  # The converter fails in many ways on what it does not know.
        trouble = f"cannot take this network ({_first_line(error)})"
    if trouble is None:
        return fast, expected, ()
    remark = f"power-grid-model {trouble}, so pandapower solves the power flow, far more slowly"
    return reference, expected, (remark,)


def _difference(ours: Flows, theirs: Flows) -> str | None:
    for a, b, (name, tolerance) in zip(ours, theirs, _TOLERANCES.items(), strict=True):
        # pandapower gives NaN for what is out of service, and that is never shown.
        gap = np.abs(a - b)[np.isfinite(b)].max(initial=0.0)
        if not gap <= tolerance:
            return f"differs from pandapower on this network, by {gap:.2g} in a {name}"
    return None


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".!") or type(error).__name__
