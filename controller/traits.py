"""What the code around an optimizer may ask about it, without knowing its layers."""

from typing import Literal

from msgspec import Struct

from .arrays import Array


class Traits(Struct, frozen=True, kw_only=True):
    """The defaults describe a bare algorithm. `layers.traits_of` lets each layer amend them.

    Attributes:
        feedback: what is measured of the cost: its "gradient", formed with a known H; its
            "partials" ∇ᵤΦ and ∇ᵧΦ, since H is estimated; or only its "value".
        needs_inputs: it relates the outputs to the inputs that the plant really had.
        needs_outputs: each sample must hold y.
        dither: the amplitude of its test steps, for each input.
        persistent: the dither never ends.
        cycle: the dither's period, in samples.
        predicts: the algorithm sees a prediction of the steady state, in place of the measurement.
        filter: the time constant, in seconds, of the filter on that prediction's innovation.
        coast: for each output, the seconds for which its model may stand in for a reading.
        loads: how many loads each sample must hold: those that are measured, or relayed.
        overdrive: about how many times as far as at rest it moves the inputs in answer to an
            error, to speed up the outputs. It is 0 for a loop that plans no such moves.
        learns: it corrects its model's gains while it runs.
        preconditions: the algorithm sees a cost with μ = L = 1, in place of the real one.
        dualises: it meets output limits through multipliers.
        joint: it is shared by nodes of which each takes the step for all inputs.
        linear: its layers are linear and time-invariant, while no input limit is active.
        history: the size of its tables of past moves, which dead times make long.
        growth: how many numbers its state may come to hold beyond those that it starts with.
    """

    feedback: Literal["gradient", "partials", "value"] = "gradient"
    needs_inputs: bool = False
    needs_outputs: bool = False
    dither: Array | None = None
    persistent: bool = False
    cycle: int = 1
    predicts: bool = False
    filter: float = 0.0
    coast: Array | None = None
    loads: int = 0
    overdrive: float = 0.0
    learns: bool = False
    preconditions: bool = False
    dualises: bool = False
    joint: bool = False
    linear: bool = True
    history: int = 0
    growth: int = 0

    @property
    def estimates(self) -> bool:
        """Whether it learns H, or the gradient itself, from the plant."""
        return self.feedback != "gradient"
