"""A grid whose generators' reactive power, and curtailment, are the inputs."""

import copy
from typing import Any

import numpy as np

from ..plant import Array, Memoryless, Variable
from .power_flow import GridModel, fastest_power_flow


class Grid(Memoryless):
    """The outputs are the bus voltages, then each loading that has a limit.

    The two loads are factors on all demand and on all available generation.
    """

    loads = (Variable("demand", nominal=1.0), Variable("solar", nominal=1.0))

    def __init__(
        self,
        net: Any,
        *,
        power_factor: float,
        curtailment: bool = False,
        max_line_loading: float | None = None,
        max_transformer_loading: float | None = None,
        inverter_rating: float | None = None,
    ) -> None:
        net = copy.deepcopy(net)
        net.sgen = net.sgen[net.sgen.in_service].copy()
        if net.sgen.empty:
            raise ValueError("network: has no static generator to control; use add_generators")
        self._peak = (net.sgen.p_mw * net.sgen.scaling).to_numpy(float)
        net.sgen["scaling"] = 1.0
        self._power_flow, found = fastest_power_flow(net, self._peak)
        self.modelled = isinstance(self._power_flow, GridModel)
        self._curtails, self._rates_inverters = curtailment, inverter_rating is not None

        generators = list(zip(net.sgen.index, np.abs(self._peak).tolist(), strict=True))
        share = float(np.tan(np.arccos(power_factor)))
        inputs = [Variable(f"q {i}", "Mvar", 0.0, -share * p, share * p) for i, p in generators]
        if curtailment:
            inputs += [Variable(f"curtail {i}", "MW", 0.0, 0.0, p) for i, p in generators]
        self.inputs = tuple(inputs)

        kinds = (
            ("bus", net.bus, "p.u.", np.inf),
            ("line", net.line, "%", max_line_loading),
            ("transformer", net.trafo, "%", max_transformer_loading),
        )
        self._shown, outputs = [], []
        for (name, table, unit, high), values in zip(kinds, found, strict=True):
            self._shown.append(np.isfinite(values[0]) & (high is not None))
            if high is not None:
                outputs += [
                    Variable(f"{name} {i}", unit, high=high) for i in table.index[self._shown[-1]]
                ]
        if inverter_rating is not None:
            outputs += [
                Variable(f"inverter {i}", "MVA", high=inverter_rating * p) for i, p in generators
            ]
        self.outputs = tuple(outputs)

    def steady_output(self, u: Array, load: Array) -> Array:
        y: Array = self._outputs(u[None], load)[0]
        return y

    def sensitivity(self, u: Array, load: Array) -> Array:
        # One batch of power flows. Voltages are so nearly linear that forward differences do.
        step = 1e-4 * np.abs(self._peak).max()
        y = self._outputs(np.vstack([u, u + step * np.eye(len(u))]), load)
        return np.ascontiguousarray((y[1:] - y[0]).T / step)

    def _outputs(self, u: Array, load: Array) -> Array:
        demand, solar = load
        q = u[:, : len(self._peak)]
        p = solar * self._peak + 0 * q
        if self._curtails:
            p = p - np.minimum(u[:, len(self._peak) :], np.maximum(p, 0.0))
        flows = self._power_flow(p, q, float(demand))
        parts = [values[:, shown] for values, shown in zip(flows, self._shown, strict=True)]
        return np.hstack([*parts, np.hypot(p, q)] if self._rates_inverters else parts)
