"""What the plant tells an optimizer once a period."""

from collections.abc import Mapping

from msgspec import Struct

from .arrays import Array, transposed_times
from .errors import FieldError

GAP = 10.5
"""After this many periods without a sample, an optimizer starts again from rest."""

READINGS = ("gradient", "inputs", "outputs", "output_gradient", "sensitivity", "loads", "missing")
"""The arrays of a sample, which a message has under the same names."""


class Sample(Struct, frozen=True):
    """One measurement. Which fields are needed depends on the optimizer's settings.

    Attributes:
        elapsed: plant seconds since the last sample that the optimizer saw; infinite at first.
        gradient: the cost's gradient; or only ∇ᵤΦ, if `output_gradient` is given.
        inputs: the command that was in force when the sample was taken.
        outputs: y.
        output_gradient: ∇ᵧΦ, which the optimizer multiplies by its own sensitivity.
        cost: Φ, for extremum seeking.
        sensitivity: H at the operating point, in place of the one in the settings.
        summed: the switching function, summed over the nodes that share the plant.
        errors: perturbations of the optimizer itself, by channel, for robustness tests.
        restart: to start from rest, however little time has passed.
        loads: the measured ones, with NaN for any that is lost; then what is relayed to nodes.
        missing: 1 for each output that has no reading. Its last good one then stands in `outputs`.
    """

    elapsed: Array | float
    gradient: Array | None = None
    inputs: Array | None = None
    outputs: Array | None = None
    output_gradient: Array | None = None
    cost: Array | None = None
    sensitivity: Array | None = None
    summed: Array | None = None
    errors: Mapping[str, Array] | None = None
    restart: bool = False
    loads: Array | None = None
    missing: Array | None = None

    def total_gradient(self, fixed: Array | None) -> Array:
        """∇ᵤΦ + Hᵀ∇ᵧΦ, given the H in the settings."""
        gradient = needed(self.gradient, "gradient", "each step")
        if self.output_gradient is None:
            return gradient
        return gradient + transposed_times(self.sensitivity_or(fixed), self.output_gradient)

    def sensitivity_or(self, fixed: Array | None) -> Array:
        """Its own H, or else the one in the settings."""
        given = fixed if self.sensitivity is None else self.sensitivity
        return needed(given, "sensitivity", "the outputs' part in the gradient")


def needed(field: Array | None, name: str, purpose: str) -> Array:
    if field is None:
        raise FieldError(name, f"is needed for {purpose}")
    return field
