"""The part of a record that comes from the matrix."""

from .._base.types import Array
from .._data.checked import CheckedMatrix
from .._data.fingerprint import Fingerprints
from .._linalg.factorize import factorize
from .._linalg.pseudo_inverse import invertible
from .results.record import EXACT, Record, Settings, problem_of

_ROUNDING_SHARE = 0.25  # of tol. There is no other error, so this is only a margin on the rounding's bound


def settings_of(matrix: CheckedMatrix, fingerprints: Fingerprints, method: Settings) -> Settings:
    rows = matrix.rows
    return problem_of((rows.n, rows.d), rows.dtype, fingerprints, matrix.ridge, matrix.centre is not None) | method


def record_without_sketches(matrix: CheckedMatrix, settings: Settings, whitener: Array, rounding: float) -> Record:
    rows = matrix.rows
    return Record(
        whitener=whitener,
        sums=None,
        settings=settings,
        runs=(),
        backend=rows.backend.name,
        columns=matrix.labels.columns,
        rounding=rounding,
        mean=None if matrix.centre is None else matrix.centre.mean,
        total_weight=matrix.total_weight,
        algebra=rows.algebra,
    )


def exact_record(matrix: CheckedMatrix, tol: float = 0.0) -> Record:
    """The answer without a sketch, in the lowest precision whose rounding stays far below `tol`."""
    factor, known = factorize(matrix, _ROUNDING_SHARE * tol, digest=True)
    settings = settings_of(matrix, matrix.fingerprints_with(known.digest), EXACT)
    del known
    factor = invertible(factor, matrix.labels, matrix.ridge, matrix.pinv)
    return record_without_sketches(matrix, settings, factor.whitener, factor.rounding)
