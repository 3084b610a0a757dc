"""The choice among a Gram matrix, a sketch and an iteration for a solve, and the size of that sketch."""

import math

from ..._backends.costs import (
    CALL_OVERHEAD,
    Shaped,
    exact_cost,
    factor_cost,
    gradient_cost,
    gram_cost,
    iterated_scores_cost,
    one_sketch_fits,
    product_cost,
    read_cost,
    rounded_cost,
    spread_sketch_cost,
)
from ..._backends.protocol import Operand

_THIN_ROW = 64  # entries; up to here, the Gram matrix of sparse rows costs less than the steps that a sketch needs
_SECOND_PASS = 3  # in Gram matrices: whitening the rows, which counts for two, and the Gram matrix of those
_SKETCH_SIZES = (4, 6, 8, 12, 16, 24, 32)  # in multiples of d
_FEWEST_ROWS = 256  # of a sketch; with few columns, a smaller one is too often singular

_ROUNDED_CONTRACTION = 1e-4

_SPARSE_ENTRY = 3  # a stored entry of a sparse row costs a pass about as much as three dense ones
_PASS_OVER_FACTOR = 30  # the multiply-adds that a sketch may spend on each entry of A: a few passes' worth
_FEWEST_TO_ITERATE = 400  # columns; below, a factor takes less time than setting up the iteration (section `effects`)
_NULL_SPACE = 30  # in factors: the eigenvectors that find the dependent columns among fixed effects


def is_small(n: int, d: int) -> bool:
    """Whether a sketch would save nothing: the product is all overhead, or A has few more rows than a sketch."""
    return n * d * d <= CALL_OVERHEAD or n < 16 * d


def has_thin_rows(rows: Shaped | Operand) -> bool:
    return rows.width <= min(_THIN_ROW, rows.d / 4)


def preconditioner_rows(rows: Shaped) -> int:
    """For an ill-conditioned A: the m at which a larger sketch costs as much to factor as it saves in passes."""
    n, d = rows.n, rows.d
    entries = n * (rows.width if rows.width == d else _SPARSE_ENTRY * rows.width)
    balanced = _PASS_OVER_FACTOR * entries / d**2
    return int(max(min(balanced, max(_SKETCH_SIZES) * d, n / 4), min(_SKETCH_SIZES) * d, _FEWEST_ROWS))


def _iteration_cost(rows: Shaped, m: float, targets: int, accuracy: float) -> float:
    """Each step of conjugate gradients gains a factor √(m / d). One more pass starts them, and one checks them."""
    steps = math.log(accuracy) / math.log(math.sqrt(rows.d / m))
    return (steps + 2) * gradient_cost(rows, targets)


def _sketched_solve_cost(rows: Shaped, m: float, targets: int, accuracy: float) -> float:
    return spread_sketch_cost(rows, m, 0) + _iteration_cost(rows, m, targets, accuracy)


def quick_preconditioner_rows(rows: Shaped, targets: int, accuracy: float) -> int:
    """The cheapest m for a sketch that can be factored in float32."""
    sizes = [k * rows.d for k in _SKETCH_SIZES if k * rows.d <= rows.n / 4 and one_sketch_fits(rows, k * rows.d)]
    sizes = sizes or [min(_SKETCH_SIZES) * rows.d]
    return max(min(sizes, key=lambda m: _sketched_solve_cost(rows, m, targets, accuracy)), _FEWEST_ROWS)


def _gram_solve_cost(rows: Shaped, targets: int) -> float:
    return exact_cost(rows) + product_cost(rows, targets) + gradient_cost(rows, targets)


def sketched_solve_pays(rows: Shaped, targets: int, accuracy: float) -> bool:
    """For a well-conditioned A, and an error that has to fall by the factor `accuracy`."""
    if is_small(rows.n, rows.d) or has_thin_rows(rows):
        return False
    m = quick_preconditioner_rows(rows, targets, accuracy)
    return _sketched_solve_cost(rows, m, targets, accuracy) < _gram_solve_cost(rows, targets)


def rounded_solve_pays(rows: Shaped, targets: int, accuracy: float) -> bool:
    """Beside the Gram matrix and a sketch. It takes 16 bits, with which a pass usually gains four digits."""
    passes = math.log(accuracy) / math.log(_ROUNDED_CONTRACTION) + 2
    cost = read_cost(rows) + rounded_cost(rows, 16) + factor_cost(rows) + passes * gradient_cost(rows, targets)
    if not cost < _gram_solve_cost(rows, targets) or is_small(rows.n, rows.d):
        return False
    return cost < _sketched_solve_cost(rows, quick_preconditioner_rows(rows, targets, accuracy), targets, accuracy)


def sketch_beats_second_pass(rows: Shaped, targets: int, accuracy: float) -> bool:
    """For an A that one Gram matrix does not resolve. Its sketch then takes a second pass of its own."""
    m = preconditioner_rows(rows)
    gram = gram_cost(rows)
    sketched = _sketched_solve_cost(rows, m, targets, accuracy) + (1 + _SECOND_PASS) * gram * m / rows.n
    return sketched < _gram_solve_cost(rows, targets) + _SECOND_PASS * gram + 3 * gradient_cost(rows, targets)


def refinement_is_cheap(rows: Shaped, targets: int) -> bool:
    """Whether the product Aᵀ·r adds less than a tenth to a solve by the Gram matrix."""
    cost = product_cost(rows, targets)
    return cost <= CALL_OVERHEAD or cost <= _gram_solve_cost(rows, targets) / 10


def iterating_beats_factoring(rows: Shaped, vectors: int) -> bool:
    """For a few coefficients of a sparse matrix that has room for either."""
    return iterated_scores_cost(rows, vectors) < _NULL_SPACE * factor_cost(rows) and rows.d > _FEWEST_TO_ITERATE
