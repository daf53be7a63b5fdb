"""The step sizes and hold times of a better test, from what this log showed."""

from collections.abc import Sequence

from .estimation.evidence import WEAK
from .experiment import Experiment
from .output_model import OutputModel
from .printed import rounded

# A step should move an output by so many times its scatter, and be held for so many time constants.
_CLEAR, _SETTLED = 10.0, 4.0
# By how much to go beyond a test that showed nothing.
_BOLDER = 3.0


def next_step(
    record: Experiment, outputs: Sequence[OutputModel], source: int
) -> dict[str, float | None]:
    """`step` in the input's unit and `hold` in seconds. Each is None if the log gives no hint."""
    kept = [(each, output) for output in outputs for each in output.couplings if each.effect]
    own = [(output.couplings[source], output) for output in outputs]
    own = [(each, output) for each, output in own if each.effect and each.gain]
    strong = [
        (each, output)
        for each, output in own
        if each.effect * WEAK >= max(other.effect for other in output.couplings)
    ]
    span = float(record.spans[source])
    # A step that stands out in the cleanest log must still get past a valve's dead band.
    steps = [max(_CLEAR * o.scatter / abs(each.gain), span / 10) for each, o in strong or own]
    step = min(max(steps) if strong else min(steps, default=_BOLDER * span), _BOLDER * span)
    holds = [each.path.delay + _SETTLED * each.path.slowest for each, _ in strong or own or kept]
    return {
        "step": rounded(step, 2) or None,
        "hold": rounded(max(*holds, 5 * record.step), 2) if holds else None,
    }
