"""What the log could not show, and where it looks unlike a stable linear plant."""

from collections.abc import Iterator, Sequence

import numpy as np

from .estimation.evidence import WEAK
from .experiment import Experiment
from .feedback import ClosedLoop
from .output_model import OutputModel
from .printed import TransferPath
from .uncertainty import REACH, gain_errors

# An uncertainty, a curvature, and an error beside the output's spread, that deserve a word.
_VAGUE, _BENT, _POOR, _WANDERING = 0.5, 0.15, 0.5, 0.1


def diagnose(
    record: Experiment, outputs: Sequence[OutputModel], loops: Sequence[ClosedLoop]
) -> list[str]:
    notes = [_of_loop(record, loop) for loop in loops]
    if not all(loop.excited for loop in loops):
        return notes
    notes += _of_inputs(record, outputs)
    for i, output in enumerate(outputs):
        notes += _of_couplings(record, outputs, i)
        # What a lag misses of an integrator passes for all sorts of other things.
        if not any(each.too_slow for each in output.couplings):
            notes += _of_errors(record, i, output)
    return notes


def _of_loop(record: Experiment, loop: ClosedLoop) -> str:
    source, name = record.names[loop.source], record.names[record.count + loop.output]
    found = f"{source} answers {name}, as under feedback from a controller in automatic"
    if loop.excited:
        return f"{found}. The fit allows for that, and rests on the moves of the set-point"
    return (
        f"{found}, and its set-point moved too little. So this log cannot give a model: do not use "
        "the table, which may be the controller's inverse. Step the set-point, or put the "
        f"controller in manual and step {source}"
    )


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
        elif not any(output.couplings[j].effect for output in outputs):
            yield (
                f"{name} was not moved enough to show in any output, so its gains stand as 0. "
                "Step it further, or for longer"
            )
        elif (share := gain_shares[:, j].max()) > _VAGUE and not any(
            _vague_anyway(record, output, j) for output in outputs
        ):
            yield (
                f"{name} was not moved enough: its gains may be wrong by {min(share, 1):.0%} or "
                "more. Step it further, more often, or for longer"
            )


def _vague_anyway(record: Experiment, output: OutputModel, source: int) -> bool:
    """Whether a gain is vague for a reason that larger steps would not cure."""
    each = output.couplings[source]
    return output.curvature >= _BENT or each.too_slow or each.washes_out(record.spans[source])


def _of_couplings(record: Experiment, outputs: Sequence[OutputModel], i: int) -> Iterator[str]:
    name, output = record.names[record.count + i], outputs[i]
    effects = np.abs([each.gain for each in output.couplings]) * record.spans
    if not any(each.effect for each in output.couplings):
        yield f"{name} shows no answer to any input, so its gains stand as 0"
        return
    for j in record.moved:
        each, source = output.couplings[j], record.names[j]
        if not each.effect:
            note = f"the log shows no effect of {source} on {name}, so that coupling is dropped"
            if REACH * each.gain_error * record.spans[j] * WEAK > effects.max():
                note += ". The log cannot rule out a strong one either"
            if any(other.couplings[j].effect for other in outputs):
                yield note
        elif each.too_slow:
            yield (
                f"{name} does not settle after {source} moves: it integrates, or the log is too "
                f"short. The time constant of {each.path.slowest:.3g} s is about the longest that "
                "the log can show, and the true one and its gain may be far larger"
            )
        elif each.washes_out(record.spans[j]):
            yield (
                f"{name} answers {source} and then comes back, so {source} cannot steer it. A "
                f"controller may be holding {name}"
            )
        elif effects[j] == effects.max():
            yield from _of_speed(record, output.row.paths[j], j, name)


def _of_speed(record: Experiment, path: TransferPath, j: int, name: str) -> Iterator[str]:
    if 2 * abs(path.feedthrough) > abs(path.gain) and _restless(record, j):
        yield (
            f"{name} follows {record.names[j]} within the same row. If a controller was in "
            "automatic, that may be the controller's inverse and not the plant: test in manual"
        )
    elif path.slowest < record.step / 2:
        yield (
            f"{name} answers {record.names[j]} faster than the log's step of {record.step:.3g} s, "
            "so its time constant is a guess. Log faster, if the loop is to be faster"
        )


def _restless(record: Experiment, source: int) -> bool:
    """Whether an input moves in most rows, as a controller's does."""
    return 2 * len(record.moved[source].times) > float(record.clock[-1])


def _of_errors(record: Experiment, i: int, output: OutputModel) -> Iterator[str]:
    name, unit = record.names[record.count + i], record.units[record.count + i]
    spread, unit = record.level(i)[1], f" {unit}" * bool(unit)
    if record.times[0] in output.unsettled:
        yield f"{name} was not at rest when the log began, and the fit allows for that"
    if gaps := [f"{start:g} s" for start in output.unsettled if start > record.times[0]]:
        yield f"{name} was disturbed in the gap before {', '.join(gaps)}. The fit allows for that"
    if output.drift:
        yield (
            f"{name} drifts by {output.drift * np.ptp(record.times):.2g}{unit} over the log. The "
            "gains allow for that. The table has no drift, so it has the offset at the end, and "
            f"its error would be {output.scatter:.3g}{unit} without the drift"
        )
    if output.curvature > _BENT:
        yield (
            f"{name} looks nonlinear: its gains vary by about ±{output.curvature:.0%} over the "
            "range that was tested. Test closer to where the loop will work"
        )
    if not any(each.effect for each in output.couplings):
        return
    if output.wander > _WANDERING * spread:
        yield (
            f"the fit of {name} is poor: it strays from the data by {output.wander / spread:.0%} "
            "of their spread, besides the noise. An input may be missing, a disturbance at work, "
            "or the plant nonlinear. See the plot, and leave out any upset with --skip"
        )
    elif output.scatter > _POOR * spread:
        yield f"{name} is mostly noise: the error is {output.scatter / spread:.0%} of its spread"
