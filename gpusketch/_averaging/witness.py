"""A few thousand rows of the first sketches. They show how heavy a sketch row's tails are, in any direction."""

import math
from dataclasses import dataclass

import numpy as np

from .._base.device import import_cupy, on_device
from .._base.types import FLOAT32, Array, HostArray

_FEWEST_ROWS, _MOST_ROWS = 1024, 4096
_HITS = 64  # how often the witness should meet a direction that few rows of A carry


def witness_size(peak: float) -> int:
    """A power of two, so that rounding in `peak` does not show."""
    return 2 ** round(math.log2(min(max(_HITS * peak, _FEWEST_ROWS), _MOST_ROWS)))


@dataclass(frozen=True)
class Witness:
    rows: Array  # as drawn: neither whitened nor corrected
    origins: HostArray  # uint64, (len(rows), 2): each row's Philox key and sketch number
    peak: float  # see `Family._peak`

    @classmethod
    def empty(cls, d: int) -> "Witness":
        return cls(np.empty((0, d), FLOAT32), np.empty((0, 2), np.uint64), 0.0)

    def __add__(self, other: "Witness") -> "Witness":
        """The earliest rows of each seed, in equal numbers, whatever the order of the two."""
        if not len(self.rows) or not len(other.rows):
            return self if len(self.rows) else other
        origins, peak = np.concatenate([self.origins, other.origins]), max(self.peak, other.peak)
        order = np.lexsort(origins.T[::-1])
        keys = origins[order, 0]
        ranks = np.arange(len(keys)) - np.searchsorted(keys, keys)
        kept = order[np.sort(np.argsort(ranks, kind="stable")[: witness_size(peak)])]
        rows = (import_cupy() if on_device(self.rows) else np).concatenate([self.rows, other.rows])
        return Witness(rows if np.array_equal(kept, np.arange(len(rows))) else rows[kept], origins[kept], peak)


@dataclass(frozen=True)
class Witnessing:
    """Which rows of a run to keep."""

    start: int  # the run's first sketch
    peak: float

    def taken(self, stack: Array, key: int, sketches: range) -> Witness:
        _, m, d = stack.shape
        count = min(witness_size(self.peak) - (sketches.start - self.start) * m, len(sketches) * m)
        if count <= 0:
            return Witness.empty(d)
        origins = np.full((count, 2), key, np.uint64)
        origins[:, 1] = sketches.start + np.arange(count) // m
        return Witness(stack.reshape(-1, d)[:count].copy(), origins, self.peak)
