"""From scores to an inverse CDF in integers.

Integer sums are exact in any order, so the table is the same on every backend and for every split
of the rows, and a row's mass is exactly its chance of being drawn.
"""

import numpy as np

from .._backends.protocol import MASS_BITS, Table
from .._base.types import Array
from .._matrix.rows import Rows, RowSet
from .scores import Scores, score_total_of

# Leaves room for rounding up. The few draws beyond the last edge pick no row, and the weights allow for it.
_TOTAL_MASS = 2.0**MASS_BITS * (1 - 2.0**-44)


def with_sampler(rows: RowSet[Scores]) -> RowSet[Table]:
    """Rows that can be drawn in proportion to their scores, or uniformly if those are all zero."""
    total = rows.sum(score_total_of)
    if not total > 1e-280:
        return with_uniform_sampler(rows)
    scale = (_TOTAL_MASS - rows.n) / total
    starts, low = {}, 0
    for offset, mass in [(rows.offset, 0)] if isinstance(rows, Rows) else rows.each(_mass_of, scale):
        starts[offset], low = low, low + mass
    return rows.map(_with_table, scale, starts)


def with_uniform_sampler(rows: RowSet[object]) -> RowSet[Table]:
    return with_sampler(rows.map(_with_equal_scores))


def _with_equal_scores(rows: Rows[object]) -> Rows[Scores]:
    return rows.knowing(Scores(rows.backend.xp.ones(rows.n)))


def _masses(rows: Rows[Scores], scale: float) -> Array:
    return rows.backend.xp.ceil(rows.facts.values * scale).astype(np.int64)


def _mass_of(rows: Rows[Scores], scale: float) -> tuple[int, int]:
    return rows.offset, int(_masses(rows, scale).sum())


def _with_table(rows: Rows[Scores], scale: float, starts: dict[int, int]) -> Rows[Table]:
    xp, low = rows.backend.xp, starts[rows.offset]
    edges = xp.zeros(rows.n + 1, np.int64)
    edges[1:] = _masses(rows, scale).cumsum()
    span = int(edges[-1])
    shift = max(0, span.bit_length() - rows.n.bit_length())
    guide = rows.backend.guide(edges, shift, (span >> shift) + 1)
    edges += low
    return rows.knowing(Table(edges, guide, low, low + span, shift))
