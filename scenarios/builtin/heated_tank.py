"""The model in the `fmu` scenario. PythonFMU turns it into an FMI 2 unit."""

from math import exp
from typing import Any

from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real


class HeatedTank(Fmi2Slave):  # type: ignore[misc]
    """Water flows through a heated tank, and leaves it `rise` kelvin warmer."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.power, self.flow, self.mass, self.rise = 10.0, 0.5, 20.0, 0.0
        fixed = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        self.register_variable(Real("power", causality=Fmi2Causality.input))
        self.register_variable(Real("flow", causality=Fmi2Causality.input))
        self.register_variable(Real("mass", **fixed))
        self.register_variable(Real("rise", causality=Fmi2Causality.output))

    def do_step(self, current_time: float, step_size: float) -> bool:
        steady = self.power / (4.18 * self.flow)
        self.rise = steady + (self.rise - steady) * exp(-step_size * self.flow / self.mass)
        return True
