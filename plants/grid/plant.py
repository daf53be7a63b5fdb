"""A grid whose generators' reactive power, and curtailment, are the inputs."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..plant import Array, Memoryless, Variable
from .generators import Generators
from .network import idle_taps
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
        generators = Generators(net.sgen, power_factor, use_ratings=inverter_rating is None)
        inputs = generators.reactive_inputs()
        self.inputs = tuple(inputs + generators.curtailment_inputs() if curtailment else inputs)
        self._peak, self._free = generators.peak, generators.free
        self._curtails, self._rates_inverters = curtailment, inverter_rating is not None
        # Where nothing generates, as at night, the reactive ranges give the scale.
        size = np.abs(self._peak).max() or max(v.high - v.low for v in inputs) or net.sn_mva
        self._step = 1e-4 * size

        net = copy.deepcopy(net)
        # The inputs keep these limits. pandapower may clip at them, which would hide a slope.
        kept = ["min_q_mvar", "max_q_mvar"]
        net.sgen = net.sgen[net.sgen.in_service].drop(columns=kept, errors="ignore")
        net.sgen["scaling"] = 1.0
        first_q = np.array([np.clip(v.nominal, v.low, v.high) for v in inputs])
        self._power_flow, found, why_slow = fastest_power_flow(net, self._peak, first_q)
        self.modelled = self.stackable = isinstance(self._power_flow, GridModel)
        self.remarks = (*generators.remarks, *why_slow, *_without_effect(net))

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
            outputs += generators.inverter_outputs(inverter_rating)
        self.outputs = tuple(outputs)

    def steady_output(self, u: Array, load: Array) -> Array:
        return self._stacked(u[..., None, :], load)[..., 0, :]

    def sensitivity(self, u: Array, load: Array) -> Array:
        # One batch of power flows. Voltages are so nearly linear that forward differences do.
        n = len(self.inputs)
        y = self._stacked(u[..., None, :] + self._step * np.eye(n + 1, n, k=-1), load)
        return np.ascontiguousarray((y[..., 1:, :] - y[..., :1, :]).mT / self._step)

    def _stacked(self, cases: Array, load: Array) -> Array:
        """The outputs in each run's cases. Runs under the same load go to the solver together."""
        if load.ndim == 1:
            y = self._outputs(cases.reshape(-1, cases.shape[-1]), load)
            return y.reshape(*cases.shape[:-1], -1)
        loads, which = np.unique(load, axis=0, return_inverse=True)
        y = np.empty((*cases.shape[:-1], len(self.outputs)))
        for group, shared in enumerate(loads):
            y[which == group] = self._stacked(cases[which == group], shared)
        return y

    def _outputs(self, u: Array, load: Array) -> Array:
        demand, solar = load
        q = u[:, : len(self._peak)]
        p = solar * self._peak + 0 * q
        if self._curtails:
            p = p - np.minimum(u[:, len(self._peak) :], np.maximum(p, 0.0))
        flows = self._power_flow(p, q, float(demand), float(solar))
        parts = [values[:, shown] for values, shown in zip(flows, self._shown, strict=True)]
        if self._rates_inverters:
            parts.append(np.hypot(p, q)[:, self._free])
        return np.hstack(parts)


def _without_effect(net: Any) -> Iterator[str]:
    if net.controller.in_service.any():
        yield "the network's own controllers do not run, so its taps and set-points stay as saved"
    if idle_taps(net.trafo) or idle_taps(net.trafo3w):
        yield (
            "a transformer's tap_pos has no effect, as in pandapower, since it has no "
            'tap_changer_type. To apply it, set that to "Ratio"'
        )
