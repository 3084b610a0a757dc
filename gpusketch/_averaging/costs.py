"""What the ways to an answer cost, in the multiply-adds of a large float64 product, from the shape alone."""

from .._backends.protocol import PROBE_GROUP
from .._matrix.rows import RowSet

_INVERSION = 4  # times d³: whitening, the inverse and the sums
_FIXED_ALGEBRA = 10  # times d³: the pilot, and a look at the error
_OVERHEAD = 1e8  # Python's share of a sketched call


def exact_cost(rows: RowSet[object]) -> float:
    balance = rows.backend.balance(rows.dtype)
    product = min(rows.d**2 / 2, balance.pair * rows.width**2)
    return rows.n * (product + rows.width * balance.read) + balance.host * rows.d**3


def preparation_cost(rows: RowSet[object]) -> float:
    balance = rows.backend.balance(rows.dtype)
    a_row = rows.width * (2 * balance.read + PROBE_GROUP) + balance.draw
    return rows.n * a_row + balance.host * (_FIXED_ALGEBRA * rows.d**3 + _OVERHEAD)


def row_cost(rows: RowSet[object], nnz: int) -> float:
    """One row of a LESS sketch, and its part of the Gram matrix."""
    balance = rows.backend.balance(rows.dtype)
    return nnz * (balance.draw + 1.5 * rows.width * balance.read) + rows.d**2 / 2


def row_work(rows: RowSet[object], nnz: int) -> float:
    """`row_cost` with one balance for every device."""
    return nnz * (800 + 18 * rows.width) + rows.d**2 / 2


def sketch_cost(rows: RowSet[object], m: int, nnz: int) -> float:
    return m * row_cost(rows, nnz) + _INVERSION * rows.d**3
