"""The default size of a sketch, and the sizes that a family and a matrix allow."""

import math

from .._base.memory import require_memory
from .._data.rows import RowSet
from .._sketch.families.base import Family, size_range

DEFAULT_Q = 100  # with the default m, it leaves a spectral noise of about 0.08
_COPIES = 3  # of a sketch, alive at once
# γ is m / (m - d - spare) for these corrections, so m must exceed d + spare.
_SPARE_ROWS = {"auto": 1, "paper": 0}


def default_m(d: int) -> int:
    """At 8·d, a whitened sketch's eigenvalues lie within a ratio of about 4, and γ is 1.14."""
    return max(8 * d, 64)


def chosen_m(family: Family, rows: RowSet[object], m: int | None) -> int:
    """The caller's m if it can be drawn, or else the default as far as the family allows it."""
    smallest, largest = size_range(family, rows.n)
    m = m or min(max(default_m(rows.d), smallest), largest)
    if not smallest <= m <= largest:
        raise ValueError(f"m must be from {smallest} to {largest} for {family!r} on {rows.n} rows, got m={m}")
    require_memory(f"one sketch of m={m} rows", _COPIES * 8 * m * rows.d, rows.backend.memory(), "lower m")
    return m


def check_sketch_size(m: int, correction: str | float, ridge: float, dimension: float) -> None:
    """Whether sketches of m rows can be inverted and corrected. `dimension` is d, or with a ridge the effective one."""
    if isinstance(correction, str) and correction in _SPARE_ROWS:
        smallest = math.floor(dimension + _SPARE_ROWS[correction]) + 1
    else:
        smallest = 1 if ridge else round(dimension)
    if m < smallest:
        size = f"an effective dimension of {dimension:.1f}" if ridge else f"d={dimension:.0f} columns"
        raise ValueError(
            f"m={m} is too small for {size}: with correction={correction!r} it must be at least {smallest}, "
            f"and {max(4 * smallest, 64)} or more works well"
        )
