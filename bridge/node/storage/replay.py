"""Redoing a journal, to study an incident."""

from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from math import isnan, nan
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import astuple, replace

from ....controller.algorithm import Algorithm
from ....controller.names import unknown
from ....controller.optimizer import Optimizer
from ....controller.settings import Settings
from ...protocol.messages import ADJUSTABLE, Command, Measure, Names, RefusedError, decode_reply
from ..hosted_loop import GradientModel, HostedLoop, in_force
from .store import Archive, JournalEntry, StoredLoop


class Replay(NamedTuple):
    """A loop's journal, and the first step whose command did not come out bit for bit, if any.

    Each measurement has the set-points, prices and limits that were in force, and NaN for its time
    if it had none. If the algorithm is not in the catalogue, `lacking` names it, and no step was
    redone.
    """

    loop: str
    settings: Settings
    steps: list[tuple[Measure, Command]]
    first_mismatch: int | None
    lacking: str | None
    names: Names | None = None

    def summary(self) -> dict[str, Any]:
        times = [measure.t for measure, _ in self.steps if not isnan(measure.t)]
        return {
            "loop": self.loop,
            "steps": len(self.steps),
            "from": times[0] if times else None,
            "to": times[-1] if times else None,
            "identical": self.first_mismatch is None,
            "first_mismatch": self.first_mismatch,
        }


def replay_all(
    folder: Path, name: str | None, catalogue: Mapping[str, type[Algorithm]]
) -> Iterator[Replay]:
    """Each loop of this name, or each loop at all, that has taken a step. The oldest is first."""
    with closing(Archive(folder)) as archive:
        if name is not None and name not in (names := archive.names()):
            raise ValueError(unknown("loop", name, names))
        for loop in archive.loops(name):
            if journal := archive.journal(loop):
                yield _replay(loop, journal, catalogue)._replace(names=archive.labels(loop))


def _replay(
    loop: StoredLoop, journal: list[JournalEntry], catalogue: Mapping[str, type[Algorithm]]
) -> Replay:
    settings = loop.opening.settings
    assert settings is not None
    known = settings.algorithm in catalogue
    mismatch = _first_mismatch(Optimizer.checked(settings, catalogue), journal) if known else None
    steps = list(_as_in_force(loop, journal))
    return Replay(loop.key[1], settings, steps, mismatch, None if known else settings.algorithm)


def _first_mismatch(optimizer: Optimizer, journal: list[JournalEntry]) -> int | None:
    # The journal holds each measurement as the model completed it, so no model is needed here.
    hosted = HostedLoop(optimizer, GradientModel())
    assert journal[0].checkpoint is not None
    progress = hosted.recalled(journal[0].checkpoint)
    for record in journal:
        with np.errstate(all="ignore"), suppress(RefusedError):
            progress = hosted.step(record.measure, progress)
        if progress.reply != record.reply:
            return record.measure.seq
    return None


def _as_in_force(
    loop: StoredLoop, journal: list[JournalEntry]
) -> Iterator[tuple[Measure, Command]]:
    standing = journal[0].checkpoint
    assert standing is not None
    for measure, reply, _ in map(astuple, journal):
        set_ = dict(zip(ADJUSTABLE, in_force(measure, standing), strict=True))
        standing = replace(standing, **set_, client=measure.client)
        own = {name: getattr(loop.opening.objective, name, None) for name in ADJUSTABLE}
        shown = {name: own[name] if value is None else value for name, value in set_.items()}
        command = decode_reply(reply)
        assert isinstance(command, Command)
        yield replace(measure, **shown, t=nan if _has_no_time(measure) else measure.t), command


def _has_no_time(measure: Measure) -> bool:
    """A client whose clock or sensors have failed tells only where the inputs are, at t = 0."""
    measured = (measure.gradient, measure.outputs, measure.cost)
    tracks = measure.max_deviation is not None and not measure.max_deviation.any()
    return (tracks or measure.hold) and measure.t == 0 and all(each is None for each in measured)
