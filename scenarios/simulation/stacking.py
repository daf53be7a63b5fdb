"""Which loops can run as one batch, and their optimizers as one."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from msgspec.structs import asdict, replace

from ...bridge.protocol.messages import encode
from ...controller.algorithm import Algorithm
from ...controller.settings import PER_RUN, Settings, Start
from ..design.loop import Loop
from ..design.mismatch import Mismatched
from ..spec.disturbances import Orbit


def batch_key(loop: Loop) -> Hashable:
    """Equal for loops that differ only in numbers that a batch can hold as a column."""
    settings, plant = loop.settings, loop.task.plant
    start = settings.start and tuple(value is None for value in asdict(settings.start).values())
    words = {k: v for k, v in settings.parameters.items() if isinstance(v, str)}
    blank = {
        name: replace(own, **{field: 0.0})
        for name, field in PER_RUN.items()
        # A plan of several moves is made for one filter.
        if (own := getattr(settings, name)) and not loop.traits.overdrive
    }
    fixed = replace(settings, gain=1.0, u0=settings.u0[:0], parameters=words, start=None, **blank)
    inputs = repr([part.inputs for part in loop.parts])
    # An orbit asks for H as well, which would hasten its renewal for the whole batch.
    renews = loop.sensitivity is None and not loop.task.nominal_plant.batched
    return (
        id(loop.optimum),
        type(loop.algorithm),
        loop.steps,
        loop.sensitivity is None,
        renews and any(isinstance(spec, Orbit) for spec in loop.disturbances),
        inputs,
        repr([(fault.type, fault.entries) for fault in loop.faults]),
        isinstance(plant, Mismatched) and plant.shape,
        start,
        encode(fixed),
    )


def stacked(loops: Sequence[Loop]) -> tuple[Settings, Algorithm]:
    first, all_settings = loops[0], [loop.settings for loop in loops]
    if len(loops) == 1:
        return first.settings, first.algorithm
    parameters = {
        name: _column([getattr(loop.algorithm, name) for loop in loops])
        for name in first.algorithm.__struct_fields__
    }
    changes = {
        "u0": np.array([settings.u0 for settings in all_settings]),
        "gain": _column([settings.gain for settings in all_settings]),
    }
    if first.settings.start:
        fields = zip(
            *(asdict(settings.start or Start()).values() for settings in all_settings), strict=True
        )
        changes["start"] = Start(*(_column(list(values)) for values in fields))
    for name, field in PER_RUN.items():
        if own := getattr(first.settings, name):
            values = [getattr(getattr(settings, name), field) for settings in all_settings]
            changes[name] = replace(own, **{field: _column(values)})
    return replace(first.settings, **changes), replace(first.algorithm, **parameters)


def _column(values: list[Any]) -> Any:
    """One row a run, unless all runs agree."""
    if not isinstance(values[0], np.ndarray) and all(value == values[0] for value in values):
        return values[0]
    return np.array(values, dtype=float).reshape(len(values), -1)
