"""The answer without a sketch, from one read of a well-conditioned matrix."""

from dataclasses import dataclass

from .._backends.costs import single_precision_pays
from .._backends.protocol import GramAndDigest
from .._base.types import FLOAT32, FLOAT64, DType
from .._data.checked import CheckedMatrix
from .._data.fingerprint import Fingerprints
from .._data.passes import gram_and_digest_of
from .factor import ONE_PASS_SQUARES, Factor, require_room
from .full_precision import factor_of
from .rank import is_clear_of_noise
from .rounded import RoundedGram, has_quick_float32, in_tf32
from .tf32 import tf32_is_promising

# Of tol. There is no other error, so these are only margins on the rounding's bound. That of TF32 can be nearly
# attained, where the others are usually ten times the truth or more.
_TF32_SHARE, _ROUNDING_SHARE = 0.1, 0.25


@dataclass(frozen=True)
class Exact:
    factor: Factor
    fingerprints: Fingerprints


def solve_exactly(matrix: CheckedMatrix) -> Exact:
    require_room(matrix.rows.d, squares=ONE_PASS_SQUARES)
    found = matrix.rows.sum(gram_and_digest_of)
    factor = factor_of(matrix, gram=found.gram)
    return Exact(factor, matrix.fingerprints_with(found.digest))


def solve_within(matrix: CheckedMatrix, tol: float) -> Exact:
    """From one Gram matrix, in the first of TF32, float32 and float64 that keeps the rounding far below `tol`.

    Only where none does is A read again for the factor to full precision.
    """
    rows = matrix.rows
    require_room(rows.d, squares=ONE_PASS_SQUARES)
    if tf32_is_promising(rows, matrix.ridge, _TF32_SHARE * tol):
        found = rows.map(in_tf32).sum(gram_and_digest_of, FLOAT32)
        if exact := _if_within(matrix, found, FLOAT32, _TF32_SHARE * tol, tf32=True):
            return exact
    if rows.dtype == FLOAT32 and (single_precision_pays(rows) or has_quick_float32(rows)):
        found = rows.sum(gram_and_digest_of, FLOAT32)
        if exact := _if_within(matrix, found, FLOAT32, _ROUNDING_SHARE * tol):
            return exact
    found = rows.sum(gram_and_digest_of, FLOAT64)
    if exact := _if_within(matrix, found, FLOAT64, _ROUNDING_SHARE * tol):
        return exact
    return Exact(factor_of(matrix, gram=found.gram), matrix.fingerprints_with(found.digest))


def _if_within(
    matrix: CheckedMatrix, found: GramAndDigest, dtype: DType, allowed: float, *, tf32: bool = False
) -> Exact | None:
    gram = RoundedGram(matrix.rows, found.gram, dtype, found.longest_sum, tf32)
    factor = gram.factor(matrix.ridge, allowed)
    if factor is None or not is_clear_of_noise(factor, matrix.input_precision, matrix.ridge):
        return None
    return Exact(factor, matrix.fingerprints_with(found.digest))
