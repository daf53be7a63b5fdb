"""What a dead link makes of a run's verdict and its advice, which then names the node."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...controller.names import listing
from ...controller.sample import GAP
from ..design.analysis.optimum import INFEASIBLE
from ..design.loop import Loop
from ..design.outages import lasting_outages
from .fault_verdict import Judgement

_MOST_NAMED = 3


class _DeadLink(NamedTuple):
    nodes: Sequence[int]
    cause: str
    cure: str


def with_links(loop: Loop, usual: Judgement) -> Judgement:
    """For a run that was completed. Inputs are coupled, so one that is held may displace any."""
    if dead := list(_dead_links(loop)):
        return _cut_off(loop, usual, dead)
    if usual.verdict == "settled":
        return usual
    advice = usual.advice
    if (outages := lasting_outages(loop)) and usual.verdict not in ("oscillating", "diverged"):
        nodes, _, end = outages[-1]
        named = f"the outage of {_named(loop, nodes)}, which ends at {end:g} s"
        if end >= loop.tail_from * loop.period:
            return Judgement(
                usual.verdict if usual.verdict in ("converging", "off-limits") else "unknown",
                f"The last tenth still shows {named}: run for about {2 * loop.duration:g} s.",
            )
        advice = f"{advice} It may still be recovering from {named}."
    if poor := [i for i in range(len(loop.parts)) if _answered(loop, i) < 1 / GAP]:
        share = 100 * max(_answered(loop, i) for i in poor)
        advice = (
            f"{advice} Only {share:.2g}% of the samples get an answer from {_named(loop, poor)}: "
            "give the network less loss."
        )
    return usual._replace(advice=advice)


def _cut_off(loop: Loop, usual: Judgement, dead: list[_DeadLink]) -> Judgement:
    names = np.array(loop.entry_names("command"), dtype=object)
    nodes = sorted({node for link in dead for node in link.nodes})
    held = listing((name for i in nodes for name in names[loop.parts[i].inputs]), _MOST_NAMED)
    causes = ", and ".join(link.cause for link in dead[:_MOST_NAMED])
    cures = ", and ".join(dict.fromkeys(link.cure for link in dead))
    what = f"dead link holds {held}, as {causes}"
    if usual.verdict == "settled":
        return usual._replace(warning=f"at the end a {what}")
    advice = f"A {what}: {cures}."
    infeasible = loop.optimum.at(loop.duration).trouble == INFEASIBLE
    if usual.verdict in ("oscillating", "diverged") or infeasible:
        # A held input causes none of these.
        return usual._replace(advice=f"{usual.advice} {advice}")
    if usual.verdict == "off-limits":
        return Judgement("off-limits", f"The outputs end outside their limits. {advice}")
    return Judgement("cut-off", advice)


def _dead_links(loop: Loop) -> Iterator[_DeadLink]:
    """Those over which no command is to be expected at the end of the run."""
    for nodes, start, end in lasting_outages(loop):
        if end == loop.duration:
            verb = "have" if len(nodes) > 1 else "has"
            cause = f"{_named(loop, nodes)} {verb} been cut off since t = {start:g} s"
            yield _DeadLink(nodes, cause, "end that outage sooner")
    links, tail = list(enumerate(loop.networks)), loop.steps - loop.tail_from
    if lossy := [i for i, _ in links if _answered(loop, i) < 1 / max(tail, GAP)]:
        share = 100 * min(loop.networks[i].loss for i in lossy)
        cause = f"{share:g}% of the messages to and from {_named(loop, lossy)} are lost"
        yield _DeadLink(lossy, cause, "give the network less loss")
    if slow := [i for i, network in links if 2 * network.delay >= loop.duration]:
        cause = f"a round trip to {_named(loop, slow)} takes longer than the run"
        yield _DeadLink(slow, cause, "give the network a shorter delay, in seconds")


def _answered(loop: Loop, node: int) -> float:
    """The share of the samples that reach a node, and whose commands reach the plant."""
    return (1 - loop.networks[node].loss) ** 2


def _named(loop: Loop, nodes: Sequence[int]) -> str:
    if len(loop.parts) == 1:
        return "the node"
    return f"node{'s' * (len(nodes) > 1)} {listing(str(i + 1) for i in nodes)}"
