"""An algorithm of your own. `flowjump run examples/own_algorithm.toml` uses it."""

from flowjump.controller import Algorithm, Measurement, Rates, State


class PeriodicStop(Algorithm, frozen=True):
    """A heavy ball that is stopped every `interval` seconds."""

    damping: float = 0.2
    interval: float = 2.0

    def flow(self, z: State, m: Measurement) -> Rates:
        return Rates(x=z.v, v=-self.damping * z.v - m.gradient)

    def guard(self, z: State, m: Measurement):
        return z.clock - self.interval

    def jump(self, z: State, m: Measurement) -> State:
        return State.at_rest(z.x)
