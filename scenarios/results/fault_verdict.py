"""What a run's faults make of its verdict and its advice, which then names the fault."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ...controller.arrays import Array
from ...controller.names import listing
from ..design.fault_sites import sizes, touched
from ..design.loop import Loop
from ..design.noise import noise_levels
from ..spec.disturbances import Uniform
from ..spec.faults import DeadBand, Fault, Frozen, Quantised, Stuck, Timed
from .cures import calmer
from .verdict import Finding, Verdict

_NOUNS = {
    "quantised": "the quantised sensor",
    "frozen": "the frozen sensor",
    "dropout": "the dropout",
    "dead-band": "the dead band",
    "stuck": "the stuck actuator",
}


class Judgement(NamedTuple):
    verdict: Verdict
    advice: str | None
    warning: str | None = None


class _Reach(NamedTuple):
    """How far something could move each input and each output, in its own unit."""

    inputs: Array
    outputs: Array


def with_faults(loop: Loop, finding: Finding, usual: str | None, steps: int) -> Judgement:
    """For a run that took so many steps, given the advice that it would get without faults."""
    timed = [f for f in loop.faults if isinstance(f, Timed) and _acted(loop, f, steps)]
    # The latest to end comes first, and of those that never do, an actuator.
    timed.sort(key=lambda f: (-min(f.window(loop.period)[1], steps), not isinstance(f, Stuck)))
    latest = next((fault for fault in timed if _matters(loop, fault)), None)
    if latest and latest.window(loop.period)[1] >= steps:
        return _still_open(loop, finding, latest)
    if finding.verdict == "settled" or steps < loop.steps:
        return Judgement(finding.verdict, usual)
    if latest and latest.window(loop.period)[1] >= loop.tail_from:
        # So soon after it, wind-up looks like divergence, and a held command like rest.
        return Judgement(
            finding.verdict if finding.verdict in ("converging", "off-limits") else "unknown",
            f"The last tenth still shows {named(loop, latest)}, which ends at {latest.end:g} s: "
            f"run for about {2 * loop.duration:g} s.",
        )
    if not finding.culprit:
        return Judgement(finding.verdict, usual)
    if blamed := _blamed(loop, finding, usual):
        return blamed
    if latest and finding.verdict not in ("oscillating", "diverged"):
        usual = f"{usual} It may still be recovering from {named(loop, latest)}."
    return Judgement(finding.verdict, usual)


def _acted(loop: Loop, fault: Timed, steps: int) -> bool:
    first, last = fault.window(loop.period)
    return first < min(last, steps)


def _matters(loop: Loop, fault: Timed) -> bool:
    """A frozen sensor does not, if neither the cost nor a limit looks at its output."""
    if not isinstance(fault, Frozen) or loop.task.limited_outputs[touched(loop, fault)].any():
        return True
    noise = Uniform(on="output", entries=fault.entries, bound=1.0)
    return bool(_moved_by(loop, [noise]).inputs.any())


def _still_open(loop: Loop, finding: Finding, fault: Timed) -> Judgement:
    name, cure = named(loop, fault), "give that fault an earlier `end`"
    if finding.verdict == "diverged":
        return Judgement(
            "diverged", f"The command runs away under {name}: {cure}, or else {calmer(loop)}."
        )
    if finding.verdict == "off-limits":
        return Judgement(
            "off-limits", f"{finding.culprit} ends outside its limits under {name}: {cure}."
        )
    if finding.verdict == "settled" and not isinstance(fault, Stuck):
        return Judgement("settled", None, f"it ends under {name}, so no feedback holds it there")
    return Judgement("stuck", f"The run ends under {name}, which opens the loop: {cure}.")


def _blamed(loop: Loop, finding: Finding, usual: str | None) -> Judgement | None:
    """The quantiser or dead band that reaches furthest, if together they can break the band."""
    culprit, outside = finding.culprit, finding.verdict == "off-limits"
    entry = loop.entry_names("output" if outside else "command").index(culprit)
    faults = [fault for fault in loop.faults if isinstance(fault, Quantised | DeadBand)]
    each = (_reach(loop, fault) for fault in faults)
    reaches = np.array([(reach.outputs if outside else reach.inputs)[entry] for reach in each])
    if reaches.sum() <= finding.band:
        return None
    fault = faults[reaches.argmax()]
    name, error = named(loop, fault), f"{finding.error:.2g}"
    if finding.error > finding.band + finding.noise + reaches.sum():
        return Judgement(finding.verdict, f"{usual} Even then {name} may keep it from settling.")

    key = "resolution" if isinstance(fault, Quantised) else "width"
    cure = f"make its {key} {np.ceil(reaches.sum() / finding.band):.0f} times smaller"
    if outside:
        cause = f"{culprit} ends {error} outside its limits, which {name} can cause"
        return Judgement("off-limits", f"{cause}: {cure}.")
    if finding.hunts:
        slower = f", or {calmer(loop)}" if isinstance(fault, DeadBand) else ""
        cause = f"{culprit} hunts on {name}, up to {error} off its optimum"
        return Judgement("oscillating", f"{cause}: {cure}{slower}.")
    if finding.verdict == "converging":
        return Judgement("converging", f"{usual} If the error stays, {name} can cause it: {cure}.")
    cause = f"{culprit} is up to {error} off its optimum, which {name} can cause"
    return Judgement("stuck", f"{cause}: {cure}.")


def _reach(loop: Loop, fault: Quantised | DeadBand) -> _Reach:
    """It errs by at most half of its size in each entry, so it is taken for such noise."""
    own, names = sizes(loop, fault), np.array(loop.entry_names(fault.on))
    groups = {float(size): names[own == size].tolist() for size in np.unique(own[own > 0])}
    reach = _moved_by(
        loop,
        [
            Uniform(on=fault.on, entries=entries, bound=size / 2 * len(entries) ** 0.5)
            for size, entries in groups.items()
        ],
    )
    # An actuator may also lie anywhere in its band about the command.
    return reach._replace(inputs=reach.inputs + own) if isinstance(fault, DeadBand) else reach


def _moved_by(loop: Loop, noise: Sequence[Uniform]) -> _Reach:
    """Beyond what the loop's own dither does."""
    noisy, quiet = (noise_levels(replace(loop, disturbances=tuple(own))) for own in (noise, ()))
    return _Reach(noisy.inputs - quiet.inputs, noisy.outputs - quiet.outputs)


def named(loop: Loop, fault: Fault) -> str:
    shown = listing((loop.entry_names(fault.on)[i] for i in touched(loop, fault)), 3)
    place = next(i for i, own in enumerate(loop.faults) if own is fault)
    return f"{_NOUNS[fault.type]} of {shown} (faults[{place}])"
