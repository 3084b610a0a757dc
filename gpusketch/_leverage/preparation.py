"""The ways from a checked matrix to a prepared one, and the choice among them."""

import math
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from .._backends.protocol import PROBE_GROUP
from .._base.random import Batch, Law, Stream, random_values
from .._base.threads import small_algebra
from .._base.types import FLOAT64
from .._matrix.checked import CheckedMatrix
from .._matrix.rows import RowSet
from .factor import Factor, factorize, require_room
from .pilot import factor_of_sketch, pilot_batch, scatter_of
from .prepared import PreparedMatrix
from .scores import Scores, digest_in, score_total_of, surveyed, with_projected_scores, with_scores
from .subsample import factor_of_subsample, subsample_size

Scoring: TypeAlias = Literal["auto", "exact", "sketch", "given"]

_CHEAP_WORK = 2e8  # multiply-adds below which exact scores are not worth avoiding
# Above this amplification the order of a sum shows in the scores, so the CPU backends share BLAS's, and so their draws.
_SURVEY_LIMIT = 1e4


def prepare(matrix: CheckedMatrix, scoring: Scoring, key: int) -> PreparedMatrix:
    if scoring == "exact":
        return _exact(matrix)
    if scoring == "sketch":
        return _accurate(matrix, key) or _exact(matrix)
    return _coarse(matrix, key) or _exact(matrix)


def _exact(matrix: CheckedMatrix) -> PreparedMatrix:
    factor = factorize(matrix.rows, matrix.ridge, matrix.labels)
    scored = matrix.rows.map(with_scores, factor.whitener, FLOAT64)
    return PreparedMatrix(
        matrix, factor, scored, scored.sum(score_total_of) if matrix.ridge else factor.rank, exact=True
    )


def _accurate(matrix: CheckedMatrix, key: int) -> PreparedMatrix | None:
    """Scores within a factor of 3 on every row, in O(nnz·log n + d³·log d)."""
    multiple = max(20, math.ceil(2 * math.log2(matrix.rows.d)))
    return _sketched(matrix, key, multiple, 8, _accurate_probes(matrix.rows.n))


def _coarse(matrix: CheckedMatrix, key: int) -> PreparedMatrix | None:
    """Scores good enough to sample by. Each way reads more of A than the one before, and suits more matrices."""
    rows = matrix.rows
    if rows.n * rows.width * rows.d <= _CHEAP_WORK:
        return None
    probes = 2 * PROBE_GROUP  # rows that a subsample cannot speak for share directions, and so the probes' errors
    return _subsampled(matrix, key) or _sketched(matrix, key, 8, 1, probes) or _sketched(matrix, key, 16, 8, probes)


def _subsampled(matrix: CheckedMatrix, key: int) -> PreparedMatrix | None:
    """One read of A."""
    d = matrix.rows.d
    if 2 * subsample_size(d) > matrix.rows.n:
        return None
    require_room(d)
    with small_algebra(d):
        factor = factor_of_subsample(matrix, key)
    # The correction needs the effective dimension within 1%, which so few rows give only for a slight ridge.
    if factor is None or factor.effective_dimension(matrix.ridge) < 0.98 * d:
        return None
    prepared = _scored(matrix, factor, key, PROBE_GROUP, excess=3.0)
    if prepared is None or not prepared.score_total > 0:
        return None
    # The inverse of a small sample is too large. The scores' total says by how much.
    factor = factor.scaled(math.sqrt(prepared.score_total / prepared.rank))
    return replace(prepared, factor=factor, rank=factor.effective_dimension(matrix.ridge))


def _sketched(matrix: CheckedMatrix, key: int, multiple: int, nnz: int, probes: int) -> PreparedMatrix | None:
    """Two reads of A."""
    rows, ridge = matrix.rows, matrix.ridge
    # The correction relies on the effective dimension, which a pilot of 32·d rows gives within 1%.
    m = max((32 if ridge else multiple) * rows.d, 1024)
    if 2 * m > rows.n:
        return None
    factor = factor_of_sketch(rows, rows.sum(scatter_of, pilot_batch(key, m), nnz)[0], ridge, matrix.labels)
    return None if factor is None else _scored(matrix, factor, key, probes, excess=1.5)


def _scored(matrix: CheckedMatrix, factor: Factor, key: int, probes: int, excess: float) -> PreparedMatrix | None:
    """None if the scores add up to more than `excess` times their due."""
    rows, basis, rank = matrix.rows, factor.whitener, factor.rank
    dimension, threshold, digest = factor.effective_dimension(matrix.ridge), math.inf, None
    if probes < rank:
        normals = random_values(Batch(key, rank, stream=Stream.PROJECTION), Law.NORMAL, range(rank), range(probes))
        with small_algebra(rank):
            basis = basis @ np.linalg.qr(normals)[0] * math.sqrt(rank / probes)
        # At most d / threshold rows lie above it, so rescoring them costs no more than the projection.
        threshold = max(8, rank / probes) * rank / rows.n
    scored: RowSet[Scores]
    if probes <= 2 * PROBE_GROUP and rank and factor.amplification <= _SURVEY_LIMIT:
        scored = survey = rows.map(surveyed, basis, factor.whitener, threshold)
        digest = survey.sum(digest_in)
    else:
        scored = rows.map(with_projected_scores, basis, factor.whitener, threshold)
    total = scored.sum(score_total_of)
    if not math.isfinite(total):
        matrix.require_finite()
    # A direction that the pilot shrank is blown up by the whitener, and shows in the total.
    if not total <= excess * dimension + 0.5:
        return None
    dimension = dimension if dimension > 1e-6 else total  # its terms have cancelled
    return PreparedMatrix(matrix, factor, scored, dimension, False, probes if probes < rank else 0, digest)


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
