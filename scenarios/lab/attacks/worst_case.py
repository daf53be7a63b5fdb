"""The worst that any bounded disturbance can do to a linear loop, from its impulse response."""

from typing import Literal, NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ....controller.arrays import Array, norm, unit
from ...design.loop import Loop
from ...simulation.batch import Outcome, Watch
from ..runner.campaign import Campaign
from .pulse_search import at_optimum, memory_steps
from .ready_made import Attack, Budget, in_place_of

_ADDITIVE = ("gradient", "output", "command", "plant")
_MOST_VALUES = 2 * 10**7
_MOST_PROBES = 2000
_FORGOTTEN = 1e-6
_ROUNDING = 1 + 1e-10


class WorstCase(NamedTuple):
    """The largest tail error that is possible, and the attacks that come nearest to it."""

    value: float
    kind: Literal["exact", "upper bound"]
    attacks: list[Attack]


class _Responses(NamedTuple):
    """Of the error, to an impulse of one budget's full size.

    Attributes:
        values: indexed (the impulse's sample, its entry, sample, input).
        lead: how many of the first impulses are unlike any later one. The rest make one cycle.
    """

    values: Array
    lead: int

    @property
    def cycle(self) -> int:
        return len(self.values) - self.lead

    @property
    def length(self) -> int:
        return int(self.values.shape[2])

    def gains(self) -> Array:
        """The largest, for each impulse and each sample."""
        return np.asarray(np.linalg.norm(self.values, 2, axis=(1, 3)))

    def reach(self, steps: NDArray[np.intp]) -> Array:
        """At each of these samples, the sum of the largest gains from all samples before it."""
        gains, cycle = self.gains(), self.cycle
        size = -(-max(self.length, steps.max() + 1) // cycle) * cycle
        gains = np.pad(gains, [(0, 0), (0, size - self.length)])
        recurring = gains[self.lead :].sum(axis=0).reshape(-1, cycle).cumsum(axis=0).ravel()
        # What comes after the last sample is less than what the last eighth held.
        rest = gains[:, self.length * 7 // 8 :].sum() / cycle * (steps >= self.length)
        return np.asarray(recurring[steps] + gains[: self.lead, steps].sum(axis=0) + rest)

    def into(self, step: int) -> Array:
        """From each of the samples that lead up to this one, as (sample, entry, input)."""
        sent = np.arange(max(0, step - self.length + len(self.values)), step)
        like = np.where(sent < self.lead, sent, self.lead + (sent - self.lead) % self.cycle)
        return self.values[like, :, step - sent + like]


def worst_case(
    campaign: Campaign, loop: Loop, budgets: list[Budget], nominal: Outcome
) -> WorstCase | None:
    """The undisturbed error plus the L1 norm of the impulse response. None if that is no answer.

    Summing each response's largest gain is exact for one input. For several, the directions of
    the largest gains may differ from one delay to the next, so the sum is an upper bound.
    """
    responses = _measured(campaign, loop, budgets, nominal)
    if responses is None:
        return None
    tail = np.arange(loop.tail_from, loop.steps + 1)
    reach = sum(each.reach(tail) for each in responses) + np.zeros(len(tail))
    offsets, left = np.zeros((len(tail), loop.task.size)), nominal.harm
    if loop.task.limits_inputs or left > _FORGOTTEN * reach.max():
        # A start that is not yet forgotten, a ramp or a wrong H leaves an error of its own.
        path = _commands(campaign, [replace(loop, disturbances=())])
        if path is None or not _clear_of_limits(loop, budgets, path[0], responses, reach.max()):
            return None
        offsets, left = path[0, tail] - loop.optimum.path(tail * loop.period), 0.0
    bounds = norm(offsets)[:, 0] + left + reach
    if not np.isfinite(bounds).all():
        return None
    phases = np.linspace(max(0, len(tail) - responses[0].cycle), len(tail) - 1, 12).astype(int)
    rows = {int(bounds.argmax()), *phases.tolist()}
    _, step, direction = max(
        (_furthest(responses, int(tail[row]), offsets[row]) for row in sorted(rows)),
        key=lambda found: found[0],
    )
    return WorstCase(
        float(bounds.max()) * _ROUNDING,
        "exact" if loop.task.size == 1 else "upper bound",
        _attacks(loop, budgets, responses, step, direction),
    )


def _measured(
    campaign: Campaign, loop: Loop, budgets: list[Budget], nominal: Outcome
) -> list[_Responses] | None:
    cycle, start = loop.linear_cycle(), loop.settings.start
    if cycle is None or any(budget.on not in _ADDITIVE for budget in budgets):
        return None
    if cycle > 1 and start and start.clock is not None:
        return None
    # A predictor's filter has a gain of one at its very first sample.
    lead = 1 if loop.traits.predicts else 0
    length = min(lead + cycle + 3 * memory_steps(loop, nominal), loop.steps)
    probes = (lead + cycle) * sum(len(budget.touched(loop)) for budget in budgets)
    values = max(probes * length, loop.steps) * loop.task.size
    if probes > _MOST_PROBES or values > _MOST_VALUES or lead + cycle > length:
        return None
    settled, found = at_optimum(loop, length), []
    for budget in budgets:
        entries = np.eye(len(budget.touched(loop)))
        impulses = [
            replace(settled, disturbances=(budget.pulses(entry[None], sample, 1, loop.period),))
            for sample in range(lead + cycle)
            for entry in entries
        ]
        if (commands := _commands(campaign, [settled, *impulses])) is None:
            return None
        shape = (lead + cycle, len(entries), *commands.shape[1:])
        found.append(_Responses((commands[1:] - commands[0]).reshape(shape), lead))
        gains = found[-1].gains()
        if length < loop.steps and gains[:, -cycle:].max() > _FORGOTTEN * gains.max():
            return None
    return found


def _commands(campaign: Campaign, loops: list[Loop]) -> Array | None:
    """Every sample of each run, unless one does not get to its end."""
    watch = Watch(tuple(range(loops[0].steps + 1)))
    outcomes = campaign.run(f"{loops[0].name}: worst case", loops, watch)
    if any(outcome.status != "completed" for outcome in outcomes):
        return None
    return np.array([outcome.commands for outcome in outcomes])


def _clear_of_limits(
    loop: Loop, budgets: list[Budget], path: Array, responses: list[_Responses], reach: float
) -> bool:
    """Whether the loop is linear in the tail, and has forgotten by then any limit that it met."""
    task, room = loop.task, reach + sum(b.bound for b in budgets if b.on == "command")
    bounds = task.bounds(loop.period * np.arange(len(path)))
    near = (path - room <= bounds.u_min) | (path + room >= bounds.u_max)
    if task.rates is not None:
        near[1:] |= np.abs(np.diff(path, axis=0)) + 2 * reach >= task.rates * loop.period
    if not near.any():
        return True
    since = loop.tail_from - np.flatnonzero(near.any(axis=1))[-1]
    gains = (each.gains() for each in responses)
    return since > 0 and all(own[:, since:].sum() <= _FORGOTTEN * own.sum() for own in gains)


def _furthest(responses: list[_Responses], step: int, offset: Array) -> tuple[float, int, Array]:
    """How far disturbances can take the error at one sample, that sample, and which way."""
    each = [own.into(step) for own in responses]
    spread = sum(np.einsum("ken,kem->nm", own, own) for own in each)
    directions = np.vstack([unit(offset), np.linalg.eigh(spread)[1].T[-3:]])
    for _ in range(20):
        pushes = [unit(np.einsum("ken,dn->dke", own, directions)) for own in each]
        pairs = zip(each, pushes, strict=True)
        errors = offset + sum(np.einsum("ken,dke->dn", own, push) for own, push in pairs)
        directions = unit(errors)
    best = norm(errors).argmax()
    return float(norm(errors)[best, 0]), step, directions[best]


def _attacks(
    loop: Loop, budgets: list[Budget], responses: list[_Responses], step: int, direction: Array
) -> list[Attack]:
    each = []
    for budget, own in zip(budgets, responses, strict=True):
        levels = unit(own.into(step) @ direction)
        pulses = budget.pulses(levels, step - len(levels), 1, loop.period)
        each.append(Attack("search", "", in_place_of(loop, budget, pulses), budget))
    detail = "(" + ", ".join(attack.name for attack in each) + ")"
    together = Attack("combined", detail, tuple(attack.disturbances[-1] for attack in each))
    return each + [together] * (len(each) > 1)
