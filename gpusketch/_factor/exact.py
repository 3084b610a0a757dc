"""The answer without a sketch, from one read of a well-conditioned matrix."""

from dataclasses import dataclass

from .._base.types import FLOAT32, FLOAT64
from .._costs.estimates import single_precision_pays
from .._matrix.checked import CheckedMatrix
from .._matrix.fingerprint import Fingerprints
from .._matrix.passes import gram_and_digest_of
from .factor import ONE_PASS_SQUARES, Factor, require_room
from .full_precision import factor_of
from .rank import is_clear_of_noise
from .rounded import RoundedGram, has_quick_float32, in_tf32
from .tf32 import tf32_is_promising


@dataclass(frozen=True)
class Exact:
    factor: Factor
    fingerprints: Fingerprints


def solve_exactly(matrix: CheckedMatrix) -> Exact:
    require_room(matrix.rows.d, squares=ONE_PASS_SQUARES)
    found = matrix.rows.sum(gram_and_digest_of)
    factor = factor_of(matrix, gram=found.gram)
    return Exact(factor, matrix.fingerprints_with(found.digest))


def solve_within(matrix: CheckedMatrix, allowed: float) -> Exact:
    """In A's own precision and with no second Gram matrix, where that keeps the rounding within `allowed`."""
    rows, ridge = matrix.rows, matrix.ridge
    require_room(rows.d, squares=ONE_PASS_SQUARES)
    if tf32_is_promising(rows, ridge, allowed):
        found = rows.map(in_tf32).sum(gram_and_digest_of, FLOAT32)
        factor = RoundedGram(rows, found.gram, FLOAT32, found.longest_sum, tf32=True).factor(ridge, allowed)
        if factor is not None and is_clear_of_noise(factor, matrix.input_precision, ridge):
            return Exact(factor, matrix.fingerprints_with(found.digest))
    dtype = rows.dtype if single_precision_pays(rows) or has_quick_float32(rows) else FLOAT64
    found = rows.sum(gram_and_digest_of, dtype)
    factor = RoundedGram(rows, found.gram, dtype, found.longest_sum).factor(ridge, allowed)
    if factor is None or not is_clear_of_noise(factor, matrix.input_precision, ridge):
        factor = factor_of(matrix, gram=found.gram if dtype == FLOAT64 else None)
    return Exact(factor, matrix.fingerprints_with(found.digest))
