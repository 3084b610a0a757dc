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

# In multiples of size³: a symmetric eigendecomposition, much of which runs at the speed of memory.
_EIGENDECOMPOSITION = 10
_HALF_SPEED_BLOCK = 16  # BLAS multiplies by this many columns at about half of its full speed


def _slowdown(block: int) -> float:
    return 1 + _HALF_SPEED_BLOCK / block


def _lanczos_step_cost(rows: Shaped, block: int, dtype: DType = FLOAT64) -> float:
    """One pass for AᵀA times a block of vectors."""
    products = 2 * product_cost(rows, block)
    if not rows.sparse:
        products *= _slowdown(block) * (1 if dtype == FLOAT64 else balance_of(rows).single)
    return read_cost(rows) + products + transfer_cost(rows, rows.parts * block)


def forming_gram_pays(rows: Shaped, block: int, steps: int, dtype: DType, bits: int = 0) -> bool:
    """Whether that many steps are cheaper with AᵀA at hand than with a pass over A in `dtype` for each."""
    with_gram = (
        read_cost(rows)
        + (rounded_cost(rows, bits) if bits else gram_cost(rows))
        + steps * _slowdown(block) * block * rows.d**2
    )
    return with_gram < steps * _lanczos_step_cost(rows, block, dtype)


def steps_worth_a_decomposition(rows: Shaped, size: int, block: int, basis: int, *, has_gram: bool) -> int:
    """How many Lanczos steps cost as much as all the eigenvectors of a Gram matrix of that size."""
    product = _slowdown(block) * block * size**2 if has_gram else _lanczos_step_cost(rows, block)
    orthogonalising = 2 * _slowdown(block) * block * basis * size
    decomposition = _EIGENDECOMPOSITION * size**3 + product * size / block
    return int(decomposition / (product + orthogonalising))


def sketching_columns_pays(rows: Shaped, m: int) -> bool:
    """Whether a sparse sign sketch of m rows and its Gram matrix cost less than AᵀA. The same on every backend."""
    return sparse_sign_cost(rows) + m * rows.d**2 / 2 < rows.n * rows.width * rows.d / 2


def projection_work(rows: Shaped) -> float:
    """With the default S, of which every column is drawn, however sparse the rows are."""
    return sparse_sign_cost(rows) + 8 * DRAW_WORK * rows.d
