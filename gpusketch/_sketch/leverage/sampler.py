"""From scores to an inverse CDF in integers.

Integer sums are exact in any order, so the table is the same on every backend and for every split
of the rows, and a row's mass is exactly its chance of being drawn.
"""

from ..._backends.protocol import MASS_BITS, Sampler
from ..._base.types import Scalar
from ..._data.rows import Rows, RowSet, reads_no_entries
from .scores import Scores, score_total_of, with_zero_scores


def with_sampler(rows: RowSet[Scores]) -> RowSet[Sampler]:
    """Rows that can be drawn in proportion to their scores, or uniformly if those are all zero."""
    if isinstance(rows, Rows):  # it holds nearly all the mass, so nothing has to come back from a device
        return _with_table(rows, rows.facts.values.sum(), rows.n, {rows.offset: range(2**MASS_BITS - 1)})
    total = rows.sum(score_total_of)
    spans = {}
    low = 0
    for offset, mass in rows.each(_mass_of, total, rows.n):
        spans[offset], low = range(low, low + mass), low + mass
    return rows.map(_with_table, total, rows.n, spans)


def with_uniform_sampler(rows: RowSet[object]) -> RowSet[Sampler]:
    return with_sampler(rows.map(with_zero_scores))


@reads_no_entries
def _mass_of(rows: Rows[Scores], total: float, all_rows: int) -> tuple[int, int]:
    return rows.offset, int(rows.backend.edges(rows.facts.values, total, all_rows, 0)[-1])


def _with_table(rows: Rows[Scores], total: Scalar, all_rows: int, spans: dict[int, range]) -> Rows[Sampler]:
    """`spans` holds, by its offset, the draws that may fall in each part."""
    span = spans[rows.offset]
    edges = rows.backend.edges(rows.facts.values, total, all_rows, span.start)
    shift = max(0, len(span).bit_length() - rows.n.bit_length())
    return rows.knowing(Sampler(edges, rows.backend.guide(edges, shift, (len(span) >> shift) + 2), shift))
