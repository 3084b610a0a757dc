"""The witness: a sample of a few thousand rows of the first sketches, which a result keeps.

It shows how heavy a sketch row's tails are, in any direction. The error bounds are measured on it.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._base.device import array_module
from .._base.tails import Tails
from .._base.types import FLOAT32, Array, HostArray

USUAL_RISK = 0.05  # of a bound at the default confidence
_FEWEST_ROWS = 1024  # they give a Gaussian row's variance to within about 10%
_MOST_ROWS = 4096  # more would make a bound cost as much as the sketch
_FEW_COLUMNS = 128  # below, the largest witness costs next to nothing
_HITS = 64  # how often the witness should meet a direction that few rows of A carry
_UNSEEN_RISK = 1 / 8  # the part of the risk that is left to collisions of entries that the witness has not met


def witness_size(tails: Tails, d: int = 0, m: int = 0, risk: float = USUAL_RISK) -> int:
    """A power of two, so that rounding in the peak does not show."""
    wanted = _HITS * tails.peak
    if tails.heaviest_entry is not None:
        # Of k heavy entries, two collide with chance k²/2m, and r rows miss them all with chance exp(-k·r/m).
        # The product is at most 2m/(e·r)².
        wanted = _MOST_ROWS if d < _FEW_COLUMNS else math.sqrt(2 * m / (_UNSEEN_RISK * risk)) / math.e
    return 2 ** round(math.log2(min(max(wanted, _FEWEST_ROWS), _MOST_ROWS)))


@dataclass(frozen=True)
class Witness:
    rows: Array  # as drawn: neither whitened nor corrected
    origins: HostArray  # uint64, (len(rows), 2): each row's Philox key and sketch number
    tails: Tails
    size: int  # the most rows that it keeps

    @classmethod
    def empty(cls, d: int) -> "Witness":
        return cls(np.empty((0, d), FLOAT32), np.empty((0, 2), np.uint64), Tails(), 0)

    def __add__(self, other: "Witness") -> "Witness":
        """The earliest rows of each seed, in equal numbers, whatever the order of the two."""
        if not len(self.rows) or not len(other.rows):
            return self if len(self.rows) else other
        origins = np.concatenate([self.origins, other.origins])
        size = max(self.size, other.size)
        # The rows are sorted by seed and then by sketch, and ranked within their seed.
        order = np.lexsort(origins.T[::-1])
        keys = origins[order, 0]
        ranks = np.arange(len(keys)) - np.searchsorted(keys, keys)
        kept = order[np.sort(np.argsort(ranks, kind="stable")[:size])]
        rows = array_module(self.rows).concatenate([self.rows, other.rows])
        rows = rows if np.array_equal(kept, np.arange(len(rows))) else rows[kept]
        return Witness(rows, origins[kept], self.tails.joined(other.tails), size)


@dataclass(frozen=True)
class WitnessSampler:
    """Which rows of a run to keep."""

    start: int  # the run's first sketch
    tails: Tails
    size: int

    def taken(self, stack: Array, key: int, sketches: range) -> Witness:
        _, m, d = stack.shape
        count = min(self.size - (sketches.start - self.start) * m, len(sketches) * m)
        if count <= 0:
            return Witness.empty(d)
        origins = np.full((count, 2), key, np.uint64)
        origins[:, 1] = sketches.start + np.arange(count) // m
        return Witness(stack.reshape(-1, d)[:count].copy(), origins, self.tails, self.size)
