"""A plant and a cost of your own. `flowjump run examples/own_plant.toml` uses them."""

import numpy as np


class Fermenter:
    """A chemostat with Monod kinetics. Its productivity peaks just below wash-out."""

    inputs = {"dilution": "1/h"}
    outputs = {"biomass": "g/l"}

    def __init__(self, feed: float) -> None:
        self.feed, self.biomass = feed, 1.0

    def step(self, u: np.ndarray, dt: float) -> list[float]:
        for _ in range(10):
            substrate = self.feed - 2 * self.biomass
            growth = 0.5 * substrate / (2.0 + substrate)
            self.biomass += dt / 36_000 * (growth - u[0]) * self.biomass
        return [self.biomass]


def productivity(u: np.ndarray, y: np.ndarray) -> float:
    return u[0] * y[0]
