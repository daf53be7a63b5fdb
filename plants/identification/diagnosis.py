"""What the log could not show, and where it looks unlike a stable linear plant."""

from collections.abc import Iterator, Sequence

import numpy as np

from .experiment import Experiment
from .output_model import OutputModel
from .selection import WEAK
from .uncertainty import REACH, gain_errors

# An uncertainty, a curvature, and an error beside the output's spread, that deserve a word.
_VAGUE, _BENT, _POOR, _WANDERING = 0.5, 0.15, 0.5, 0.1


def diagnose(record: Experiment, outputs: Sequence[OutputModel]) -> list[str]:
    notes = list(_of_inputs(record, outputs))
    for i, output in enumerate(outputs):
        notes += _of_couplings(record, outputs, i)
        # What a lag misses of an integrator passes for all sorts of other things.
        if not any(each.too_slow for each in output.couplings):
            notes += _of_errors(record, i, output)
    return notes


def _of_inputs(record: Experiment, outputs: Sequence[OutputModel]) -> Iterator[str]:
    gain_shares = REACH * gain_errors(record, outputs)
    tied: set[int] = set()
    for j, name in enumerate(record.names[: record.count]):
        if j in tied:
            continue
        if j not in record.moved:
            yield f"{name} was not moved, so its gains are unknown and stand as 0. Step it"
        elif partners := record.partners(j):
            tied.update(partners)
            yield (
                f"{name} was moved only together with "
                f"{' and '.join(record.names[k] for k in partners)}, so the log can hardly tell "
                "their effects apart. Step one at a time"
            )
        elif not any(output.couplings[j].lag for output in outputs):
            yield (
                f"{name} was not moved enough to show in any output, so its gains stand as 0. "
                "Step it further, or for longer"
            )
        elif (share := gain_shares[:, j].max()) > _VAGUE and all(
            output.curvature < _BENT and not output.couplings[j].too_slow for output in outputs
        ):
            yield (
                f"{name} was not moved enough: its gains may be wrong by {min(share, 1):.0%} or "
                "more. Step it further, more often, or for longer"
            )


def _of_couplings(record: Experiment, outputs: Sequence[OutputModel], i: int) -> Iterator[str]:
    name, output = record.names[record.count + i], outputs[i]
    effects = np.abs([each.gain for each in output.couplings]) * record.spans
    if not effects.any():
        yield f"{name} shows no answer to any input, so its gains stand as 0"
        return
    for j in record.moved:
        each, source = output.couplings[j], record.names[j]
        if each.lag is None:
            note = f"the log shows no effect of {source} on {name}, so that coupling is dropped"
            if REACH * each.gain_error * record.spans[j] * WEAK > effects.max():
                note += ". The log cannot rule out a strong one either"
            if any(other.couplings[j].lag for other in outputs):
                yield note
        elif each.too_slow:
            yield (
                f"{name} does not settle after {source} moves: it integrates, or the log is too "
                f"short. The time constant of {each.lag.time:.3g} s is about the longest that the "
                "log can show, and the true one and its gain may be far larger"
            )
        elif each.lag.time < record.step / 2 and effects[j] == effects.max():
            yield (
                f"{name} answers {source} faster than the log's step of {record.step:.3g} s, so "
                "its time constant is a guess. Log faster, if the loop is to be faster"
            )


def _of_errors(record: Experiment, i: int, output: OutputModel) -> Iterator[str]:
    name, unit = record.names[record.count + i], record.units[record.count + i]
    spread, unit = record.level(i)[1], f" {unit}" * bool(unit)
    for start in output.unsettled:
        if start == record.times[0]:
            yield f"{name} was not at rest when the log began, and the fit allows for that"
        else:
            yield f"{name} was disturbed in the gap before {start:g} s. The fit allows for that"
    if output.drift:
        yield (
            f"{name} drifts by {output.drift * np.ptp(record.times):.2g}{unit} over the log. "
            "The fit allows for that, and the offset is the one at the end"
        )
    if output.curvature > _BENT:
        yield (
            f"{name} looks nonlinear: its gains vary by about ±{output.curvature:.0%} over the "
            "range that was tested. Test closer to where the loop will work"
        )
    if not any(each.lag for each in output.couplings):
        return
    if output.wander > _WANDERING * spread:
        yield (
            f"the fit of {name} is poor: it strays from the data by {output.wander / spread:.0%} "
            "of their spread, besides the noise. An input may be missing, a disturbance at work, "
            "or the plant unlike a lag. See the plot"
        )
    elif output.rms > _POOR * spread:
        yield f"{name} is mostly noise: the error is {output.rms / spread:.0%} of its spread"
