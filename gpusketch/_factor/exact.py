"""The exact answer, from one read of a well-conditioned matrix."""

from dataclasses import dataclass

from .._matrix.checked import CheckedMatrix
from .._matrix.fingerprint import Fingerprints, fingerprints_of
from .._matrix.passes import gram_and_digest_of
from .factor import Factor, factorize, require_room


@dataclass(frozen=True)
class Exact:
    factor: Factor
    fingerprints: Fingerprints


def solve_exactly(matrix: CheckedMatrix) -> Exact:
    require_room(matrix.rows.d)
    found = matrix.rows.sum(gram_and_digest_of)
    factor = factorize(matrix.rows, matrix.ridge, matrix.labels, gram=found.gram)
    return Exact(factor, fingerprints_of(matrix.rows, found.digest))
