"""The choice between a direct and a sketched solve, and the size of a preconditioner's sketch."""

from .work import CALL_OVERHEAD, Shaped

_THIN_ROW = 64  # entries; up to here, the Gram matrix of sparse rows costs less than the steps that a sketch needs


def is_small(n: int, d: int) -> bool:
    """Whether a sketch would save nothing: the product is all overhead, or A has few more rows than a sketch."""
    return n * d * d <= CALL_OVERHEAD or n < 16 * d


def has_thin_rows(rows: Shaped) -> bool:
    return rows.width <= min(_THIN_ROW, rows.d / 4)


def preconditioner_rows(rows: Shaped) -> int:
    """The m at which a larger sketch costs as much to factor as it saves in passes over A."""
    n, d = rows.n, rows.d
    entries = n * (rows.width if rows.width == d else 3 * rows.width)
    return int(max(min(30 * entries / d**2, 32 * d, n / 4), 4 * d, 256))
