"""The benchmark plants that come with flowjump."""

from ....plants.gas_lift import GasLift
from ....plants.plant import Plant
from ....plants.quadruple_tank import QuadrupleTank, Setting
from ....plants.williams_otto import Prices, WilliamsOtto
from ..values import Vector
from .base import PlantSpec, Setup


class QuadrupleTankSpec(PlantSpec, frozen=True, kw_only=True, tag="quadruple-tank"):
    """Johansson's four tanks and two pumps."""

    setting: Setting = "minimum-phase"
    x0: Vector | None = None

    def build(self, setup: Setup) -> Plant:
        return QuadrupleTank(self.setting, setup.read.optional_vector("x0", self.x0, 4))


class WilliamsOttoSpec(PlantSpec, frozen=True, kw_only=True, tag="williams-otto"):
    """The Williams–Otto reactor. `prices` picks one of the two published profits."""

    prices: Prices = "unconstrained"
    x0: Vector | None = None

    def build(self, setup: Setup) -> Plant:
        return WilliamsOtto(self.prices, setup.read.optional_vector("x0", self.x0, 6))


class GasLiftSpec(PlantSpec, frozen=True, kw_only=True, tag="gas-lift"):
    """Five oil wells that share a supply of lift gas."""

    def build(self, setup: Setup) -> Plant:
        return GasLift()
