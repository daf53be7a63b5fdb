"""When a scenario's links are down for long enough to matter."""

from typing import NamedTuple

from ...controller.sample import GAP
from ..spec.network import Network
from .loop import Loop


class Outage(NamedTuple):
    """Of the links of some `nodes`, which count from zero. It ends with the run at the latest."""

    nodes: tuple[int, ...]
    start: float
    end: float


def lasting_outages(loop: Loop) -> list[Outage]:
    """In the order of their ends. Each makes its nodes start from rest, or fills the last tenth."""
    least = loop.period * min(GAP, loop.steps - loop.tail_from)
    nodes: dict[tuple[float, float], list[int]] = {}
    for node, network in enumerate(loop.networks):
        for start, end in _merged(network, loop.period):
            # No sample is sent in the last period.
            end = loop.duration if end > loop.duration - loop.period else end
            if end - start >= least:
                nodes.setdefault((end, start), []).append(node)
    return [Outage(tuple(own), start, end) for (end, start), own in sorted(nodes.items())]


def _merged(network: Network, period: float) -> list[tuple[float, float]]:
    """No command gets through a pause between outages that is shorter than a round trip."""
    spans: list[tuple[float, float]] = []
    for start, end in sorted(network.outages):
        if spans and start < spans[-1][1] + max(2 * network.delay, period):
            start, before = spans.pop()
            end = max(end, before)
        spans.append((start, end))
    return spans
