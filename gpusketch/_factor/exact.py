"""The answer without a sketch, from one read of a well-conditioned matrix."""

from dataclasses import dataclass

from .._base.types import FLOAT64
from .._costs.estimates import single_precision_pays
from .._matrix.checked import CheckedMatrix
from .._matrix.fingerprint import Fingerprints, fingerprints_of
from .._matrix.passes import gram_and_digest_of
from .factor import Factor, factorize, require_room
from .rounded import RoundedGram


@dataclass(frozen=True)
class Exact:
    factor: Factor
    fingerprints: Fingerprints


def solve_exactly(matrix: CheckedMatrix) -> Exact:
    require_room(matrix.rows.d)
    found = matrix.rows.sum(gram_and_digest_of)
    factor = factorize(matrix.rows, matrix.ridge, matrix.labels, gram=found.gram)
    return Exact(factor, fingerprints_of(matrix.rows, found.digest))


def solve_within(matrix: CheckedMatrix, allowed: float) -> Exact:
    """In A's own precision and with no second Gram matrix, where that keeps the rounding within `allowed`."""
    rows = matrix.rows
    require_room(rows.d)
    dtype = rows.dtype if single_precision_pays(rows) else FLOAT64
    found = rows.sum(gram_and_digest_of, dtype)
    factor = RoundedGram(rows, found.gram, dtype).factor(matrix.ridge, allowed)
    if factor is None:
        factor = factorize(rows, matrix.ridge, matrix.labels, gram=found.gram if dtype == FLOAT64 else None)
    return Exact(factor, fingerprints_of(rows, found.digest))
