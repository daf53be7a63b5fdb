"""Where on a loop each of its disturbances acts, and whether it can."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple, get_args
from zlib import crc32

from ...controller.arrays import norm
from ..spec.disturbances import Channel, Disturbance, OpenLoop, Orbit, ProfileDisturbance, Site
from ..spec.errors import at
from .loop import Loop


class Placed(NamedTuple):
    spec: Disturbance
    touched: list[int]
    site: Site


def placed(loop: Loop) -> Iterator[Placed]:
    """Each disturbance, with draws of its own that adding another does not change."""
    seen: Counter[tuple[str, str]] = Counter()
    for spec in loop.disturbances:
        names = loop.entry_names(spec.on)
        touched = spec.touched(names)
        seen[spec.on, spec.type] += 1
        purpose = (
            get_args(Channel).index(spec.on),
            crc32(spec.type.encode()),
            seen[spec.on, spec.type],
        )
        rng = loop.stream(*purpose)
        yield Placed(
            spec, touched, Site([names[i] for i in touched], loop.duration, loop.task.read, rng)
        )


def check_disturbances(loop: Loop) -> list[str]:
    """Raise ScenarioError for one that cannot act on this loop. Return any warnings."""
    warnings, each = [], placed(loop)
    for i in range(len(loop.disturbances)):
        with at(key := f"disturbances[{i}]"):
            spec, _, site = next(each)
            if spec.on == "gradient" and loop.traits.feedback == "value":
                raise ValueError("on: extremum seeking measures no gradient; disturb the `output`")
            if isinstance(spec, OpenLoop):
                spec.waveform(site)
            if isinstance(spec, Orbit):
                spec.axes(site.read, loop.scale)
            if (
                isinstance(spec, ProfileDisturbance)
                and (peak := norm(spec.series(site).values).max()) > spec.bound
            ):
                warnings.append(f"{key} reaches {peak:g}, and is cut to its bound {spec.bound:g}")
    return warnings
