"""The choices in a truncated SVD and in column selection."""

from ..._backends.costs import (
    DRAW_WORK,
    Shaped,
    balance_of,
    gram_cost,
    product_cost,
    read_cost,
    rounded_cost,
    sparse_sign_cost,
    transfer_cost,
)
from ..._base.types import FLOAT64, DType
from ..._data.rows import Rows
from ..._sketch.families.base import Family
from ..._sketch.families.hashed import CountSketch, SparseSign

_HALF_SPEED_BLOCK = 16  # BLAS multiplies by this many columns at about half of its full speed


def _slowdown(block: int) -> float:
    return 1 + _HALF_SPEED_BLOCK / block


def _eigenvectors_cost(size: float) -> float:
    """LAPACK's symmetric eigendecomposition, much of which runs at the speed of memory or of scalar code."""
    return 5 * size**3 + 2000 * size**2


def _lanczos_step_cost(rows: Shaped, block: int, dtype: DType = FLOAT64) -> float:
    """One pass for AᵀA times a block of vectors."""
    products = 2 * product_cost(rows, block)
    if not rows.sparse:
        products *= _slowdown(block) * (1 if dtype == FLOAT64 else balance_of(rows).single)
    return read_cost(rows) + products + transfer_cost(rows, rows.senders * block)


def forming_gram_pays(rows: Shaped, block: int, steps: int, dtype: DType, bits: int = 0) -> bool:
    """Whether that many steps are cheaper with AᵀA at hand than with a pass over A in `dtype` for each."""
    size = min(rows.n, rows.d) if isinstance(rows, Rows) else rows.d
    with_gram = (
        read_cost(rows)
        + (rounded_cost(rows, bits) if bits else gram_cost(rows) * size / rows.d)
        + steps * _slowdown(block) * block * size**2
    )
    return with_gram < steps * _lanczos_step_cost(rows, block, dtype)


def steps_worth_a_decomposition(rows: Shaped, size: int, block: int, basis: int, *, has_gram: bool) -> int:
    """How many Lanczos steps cost as much as all the eigenvectors of a Gram matrix of that size."""
    product = _slowdown(block) * block * size**2 if has_gram else _lanczos_step_cost(rows, block)
    orthogonalising = 2 * _slowdown(block) * block * basis * size
    decomposition = _eigenvectors_cost(size) + (0.0 if has_gram else product * size / block)
    return int(decomposition / (product + orthogonalising + _eigenvectors_cost(0.8 * basis)))


def sketching_columns_pays(rows: Shaped, m: int) -> bool:
    """Whether a sparse sign sketch of m rows and its Gram matrix cost less than AᵀA. The same on every backend."""
    return sparse_sign_cost(rows) + m * rows.d**2 / 2 < rows.n * rows.width * rows.d / 2


def projection_work(rows: Shaped, family: Family, k: int) -> float:
    """Every column of S is drawn, however sparse the rows are."""
    draws = 8 if isinstance(family, CountSketch | SparseSign) else k
    return sparse_sign_cost(rows) + draws * DRAW_WORK * rows.d
