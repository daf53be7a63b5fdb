"""What became of one run of a sweep."""

from enum import IntEnum


class Fate(IntEnum):
    """From the best to the worst. Results store the numbers, so those must stay."""

    WITHIN = 0
    SLOW = 1
    OFFSET = 2
    UNSTABLE = 3
    FAILED = 4

    @property
    def word(self) -> str:
        return self.name.lower()
