"""The ways from a checked matrix to a prepared one, and the choice among them."""

import math
from typing import Literal, TypeAlias

import numpy as np

from .._base.random import Batch, Law, Stream, random_values
from .._base.types import FLOAT64
from .._matrix.checked import CheckedMatrix
from .._matrix.rows import RowSet
from .factor import factorize
from .pilot import factor_of_sketch, pilot_batch, scatter_of
from .prepared import PreparedMatrix
from .scores import score_total_of, with_projected_scores, with_scores

Scoring: TypeAlias = Literal["auto", "exact", "sketch", "given"]

_CHEAP_WORK = 2e9  # multiply-adds below which exact scores are not worth avoiding


def prepare(matrix: CheckedMatrix, scoring: Scoring, key: int) -> PreparedMatrix:
    if scoring == "exact":
        return _exact(matrix)
    if scoring == "sketch":
        return _accurate(matrix, key) or _exact(matrix)
    probes = 4 if scoring == "given" else 16  # given scores are only being checked
    return _coarse(matrix, key, probes) or _exact(matrix)


def _exact(matrix: CheckedMatrix) -> PreparedMatrix:
    factor = factorize(matrix.rows, matrix.ridge, matrix.labels)
    scored = matrix.rows.map(with_scores, factor.whitener, FLOAT64)
    total = scored.sum(score_total_of)
    return PreparedMatrix(matrix, factor, scored, total, total if matrix.ridge else factor.rank, exact=True)


def _accurate(matrix: CheckedMatrix, key: int) -> PreparedMatrix | None:
    """Scores within a factor of 3 on every row, in O(nnz·log n + d³·log d)."""
    multiple = max(20, math.ceil(2 * math.log2(matrix.rows.d)))
    return _sketched(matrix, key, multiple, 8, _accurate_probes(matrix.rows.n))


def _coarse(matrix: CheckedMatrix, key: int, probes: int) -> PreparedMatrix | None:
    """Scores good enough to sample by, in two passes that are bound by memory."""
    rows = matrix.rows
    if rows.d <= 32 or rows.n * rows.width * rows.d <= _CHEAP_WORK:
        return None
    return _sketched(matrix, key, 8, 1, probes) or _sketched(matrix, key, 16, 8, probes)


def _sketched(matrix: CheckedMatrix, key: int, multiple: int, nnz: int, probes: int) -> PreparedMatrix | None:
    rows, ridge = matrix.rows, matrix.ridge
    # The correction relies on the effective dimension, which a pilot of 32·d rows gives within 1%.
    m = max((32 if ridge else multiple) * rows.d, 1024)
    if 2 * m > rows.n:
        return None
    factor = factor_of_sketch(rows, rows.sum(scatter_of, pilot_batch(key, m), nnz)[0], ridge, matrix.labels)
    if factor is None:
        return None
    basis, rank = factor.whitener, factor.rank
    dimension = factor.effective_dimension(ridge)
    if probes < rank:
        normals = random_values(Batch(key, rank, stream=Stream.PROJECTION), Law.NORMAL, range(rank), range(probes))
        basis = basis @ np.linalg.qr(normals)[0] * math.sqrt(rank / probes)
        # At most d / threshold rows lie above it, so rescoring them costs no more than the projection.
        scored = rows.map(with_projected_scores, basis, factor.whitener, max(8, rank / probes) * rank / rows.n)
    else:
        scored = rows.map(with_scores, basis, rows.dtype)
    total = scored.sum(score_total_of)
    # A direction that the sketch shrank is blown up by the whitener, and shows in the total.
    if not total <= 1.5 * dimension + 0.5:
        return None
    dimension = dimension if dimension > 1e-6 else total  # its terms have cancelled
    return PreparedMatrix(matrix, factor, scored, total, dimension, exact=False, probes=probes if probes < rank else 0)


def _accurate_probes(n: int) -> int:
    # Chernoff: with this many, all n scores keep within 2.5 times their mean, but for 1 run in 1,000.
    return math.ceil(6.4 * math.log(1000 * n))


def sketching_is_faster(rows: RowSet[object]) -> bool:
    """Compare the two in dense multiply-adds. Sparse and scattered ones cost several of those each."""
    n, d, width = rows.n, rows.d, rows.width
    product = 1.0 if width == d else 4.0
    gram = min(d * d / 2, 100 * width * width)
    exact = n * (gram + product * width * d)
    sketch = n * width * (8 * 6 + product * min(d, _accurate_probes(n))) + 20 * d**3
    return sketch < exact
