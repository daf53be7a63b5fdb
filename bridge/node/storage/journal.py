"""Which steps of a loop's journal are kept.

A replay must start at a checkpoint, so the journal is cut into segments that each begin with one,
and loses whole segments.
"""

from typing import NamedTuple, Self

from msgspec import Struct

JOURNAL_STEPS = 10_000
JOURNAL_BYTES = 32 * 2**20

SEGMENT_STEPS = 100
# A segment of large measurements ends early, or dropping one would drop most of the journal.
SEGMENT_BYTES = JOURNAL_BYTES // 16


class Segment(NamedTuple):
    first: int
    size: int


class Extent(Struct, frozen=True):
    """A journal's finished segments, and the one that grows.

    Attributes:
        first, size: of the growing one.
        grown: its bytes without its checkpoint.
    """

    finished: tuple[Segment, ...] = ()
    first: int = 0
    size: int = 0
    grown: int = 0

    @classmethod
    def of(cls, segments: list[Segment]) -> Self:
        return cls(tuple(segments[:-1]), *segments[-1], segments[-1].size) if segments else cls()

    @property
    def oldest(self) -> int:
        return self.finished[0].first if self.finished else self.first

    def is_due(self, step: int) -> bool:
        """Whether this step needs a checkpoint."""
        return step % SEGMENT_STEPS == 0 or self.grown >= SEGMENT_BYTES

    def extended(self, size: int) -> "Extent":
        return Extent(self.finished, self.first, self.size + size, self.grown + size)

    def cut(self, step: int, size: int, checkpoint: int) -> "Extent":
        """With a new segment, given the bytes of its first record and of that one's checkpoint."""
        kept = [*self.finished, Segment(self.first, self.size)] if self.size else []
        total = size + sum(segment.size for segment in kept)
        while kept and (
            total > JOURNAL_BYTES or step - (kept[1].first if kept[1:] else step) >= JOURNAL_STEPS
        ):
            total -= kept.pop(0).size
        return Extent(tuple(kept), step, size, size - checkpoint)
