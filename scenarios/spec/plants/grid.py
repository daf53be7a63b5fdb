"""Distribution grids."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta

from ....controller.algorithm import NonNegative, Positive
from ....plants.plant import Plant
from ...data.tables.text import decode
from ..errors import extra
from ..values import Spec
from .base import PlantSpec, Setup


class GeneratorsSpec(Spec, frozen=True, kw_only=True):
    buses: list[int]
    p_mw: Positive


class GridSpec(PlantSpec, frozen=True, kw_only=True, tag="grid"):
    """A pandapower network, by name or from a JSON file."""

    network: str
    arguments: Mapping[str, Any] = {}
    load_scaling: NonNegative | None = None
    generation_scaling: NonNegative | None = None
    slack_voltage: Positive | None = None
    add_generators: list[GeneratorsSpec] = []
    power_factor: Annotated[float, Meta(gt=0, le=1)] = 0.9
    curtailment: bool = False
    max_line_loading: Positive | None = None
    max_transformer_loading: Positive | None = None
    inverter_rating: Positive | None = None

    def build(self, setup: Setup) -> Plant:
        with extra("grid"):
            from ....plants.grid import network
            from ....plants.grid.generators import overruled_marks
            from ....plants.grid.plant import Grid

        if self.network.isidentifier():
            net = network.named_network(self.network, self.arguments)
        else:
            text = decode(setup.read.file("network", self.network))
            net = network.saved_network(text, Path(self.network))
        if self.load_scaling is not None:
            network.set_scaling(net, network.DEMAND, self.load_scaling)
        if self.generation_scaling is not None:
            network.set_scaling(net, network.GENERATION, self.generation_scaling)
        if self.slack_voltage is not None:
            network.set_slack_voltage(net, self.slack_voltage)
        remarks = overruled_marks(net.sgen) if self.add_generators else ()
        for group in self.add_generators:
            network.add_generators(net, group.buses, group.p_mw)
        grid = Grid(
            net,
            power_factor=self.power_factor,
            curtailment=self.curtailment,
            max_line_loading=self.max_line_loading,
            max_transformer_loading=self.max_transformer_loading,
            inverter_rating=self.inverter_rating,
        )
        grid.remarks += remarks
        return grid
