"""What the plant tells an optimizer once a period."""

from collections.abc import Mapping
from typing import NamedTuple

from .arrays import Array

Notes = dict[str, Array]
"""What the layers around an algorithm remember from one sample to the next.

A note that is absent counts as zero, so that runs in a batch can get their first sample apart.
"""


class Sample(NamedTuple):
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


def needed(field: Array | None, name: str, purpose: str) -> Array:
    if field is None:
        raise ValueError(f"{name}: is needed for {purpose}")
    return field
