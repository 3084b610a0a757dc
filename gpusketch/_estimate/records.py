"""The part of a record that comes from the matrix."""

from .._base.types import Array
from .._data.checked import CheckedMatrix
from .._data.fingerprint import Fingerprints
from .results.record import Record, Settings, problem_of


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
