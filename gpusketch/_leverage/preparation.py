"""The ways from a checked matrix to a prepared one, and the choice among them."""

import math
from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from .._backends.protocol import PROBE_GROUP
from .._base.random import Batch, Law, Stream, random_values
from .._base.threads import small_algebra
from .._costs.scores import ScoreRoute, exact_scores_are_cheap, has_short_rows, score_routes
from .._costs.work import pairs_are_few
from .._factor.factor import ONE_PASS_LIMIT, Factor, require_room
from .._factor.full_precision import factor_from_gram, factor_of
from .._factor.rank import is_clear_of_noise
from .._factor.rounded import rough_float32_factor
from .._matrix.checked import CheckedMatrix
from .._matrix.rows import RowSet
from .accuracy import MOST_PROBES, Accuracy
from .pilot import factor_of_sketch, pilot_batch, resolves, scatter_of
from .prepared import PreparedMatrix
from .scores import (
    Scores,
    digest_in,
    score_total_of,
    surveyed,
    with_projected_scores,
    with_scores,
    with_scores_from_inverse,
)
from .subsample import factor_of_subsample, subsample_size

Scoring: TypeAlias = Literal["auto", "exact", "sketch", "given"]

# Above this amplification the order of a sum shows in the scores, so the CPU backends share BLAS's, and so their draws.
_SURVEY_LIMIT = 1e4


def prepare(matrix: CheckedMatrix, scoring: Scoring, key: int) -> PreparedMatrix:
    if scoring == "exact":
        return _exact(matrix)
    if scoring == "sketch":
        return _accurate(matrix, key) or _exact(matrix)
    return _coarse(matrix, key) or _exact(matrix, rough_float32_factor(matrix.rows, matrix.ridge))


def _exact(matrix: CheckedMatrix, factor: Factor | None = None) -> PreparedMatrix:
    rows = matrix.rows
    if factor is None or not is_clear_of_noise(factor, matrix.grain, matrix.ridge):
        factor = factor_of(matrix)
    in_range = np.abs(np.log10(factor.scale)).max() < 50
    if pairs_are_few(rows) and factor.rank and factor.amplification * rows.cancellation <= ONE_PASS_LIMIT and in_range:
        with small_algebra(rows.d):
            inverse = factor.algebra.outer(factor.whitener)
        scored = rows.map(with_scores_from_inverse, inverse)
    else:
        scored = rows.map(with_scores, factor.whitener, factor.whitener.dtype)
    total = scored.sum(score_total_of) if matrix.ridge else None
    return PreparedMatrix(matrix, factor, scored, factor.rank if total is None else total, True, known_total=total)


def _accurate(matrix: CheckedMatrix, key: int, probes: int | None = None) -> PreparedMatrix | None:
    """By default, scores within a factor of 3 on every row, in O(nnz·log n + d³·log d)."""
    return _sketched(matrix, key, _accurate_multiple(matrix.rows.d), 8, probes or _accurate_probes(matrix.rows.n))


def _accurate_multiple(d: int) -> int:
    return max(20, math.ceil(2 * math.log2(d)))


def _coarse(matrix: CheckedMatrix, key: int) -> PreparedMatrix | None:
    """Scores good enough to sample by. Each way reads more of A than the one before, and suits more matrices."""
    rows = matrix.rows
    if exact_scores_are_cheap(rows):
        return None
    if has_short_rows(rows) and (factor := factor_from_gram(rows, matrix.ridge, matrix.labels)):
        return _exact(matrix, factor)
    probes = 2 * PROBE_GROUP  # rows that a subsample cannot speak for share directions, and so the probes' errors
    sketched = partial(_sketched, matrix, key, probes=probes, rough=True)
    return _subsampled(matrix, key) or sketched(8, 1) or sketched(16, 8)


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
    if not is_clear_of_noise(factor, matrix.grain, matrix.ridge):
        return None
    prepared = _scored(matrix, factor, key, PROBE_GROUP, excess=3.0)
    if prepared is None or not prepared.score_total > 0:
        return None
    # The inverse of a small sample is too large. The scores' total says by how much.
    factor = factor.scaled(math.sqrt(prepared.score_total / prepared.rank))
    return replace(prepared, factor=factor, rank=factor.effective_dimension(matrix.ridge))


def _sketched(
    matrix: CheckedMatrix, key: int, multiple: int, nnz: int, probes: int, *, rough: bool = False
) -> PreparedMatrix | None:
    """Two reads of A."""
    rows, ridge = matrix.rows, matrix.ridge
    # The correction relies on the effective dimension, which a pilot of 32·d rows gives within 1%.
    m = max((32 if ridge else multiple) * rows.d, 1024)
    if 2 * m > rows.n:
        return None
    sketch = rows.sum(scatter_of, pilot_batch(key, m), nnz)[0]
    factor = factor_of_sketch(matrix, sketch, rough=rough)
    return None if factor is None else _scored(matrix, factor, key, probes, excess=1.5)


def prepare_under(matrix: CheckedMatrix, factor: Factor, key: int) -> PreparedMatrix:
    """Coarse scores from a factor that is at hand. They keep their own scale, so a direction that it lost shows."""
    is_clear = is_clear_of_noise(factor, matrix.grain, matrix.ridge)
    prepared = _scored(matrix, factor, key, 2 * PROBE_GROUP, excess=math.inf) if is_clear else None
    return prepare(matrix, "auto", key) if prepared is None else replace(prepared, to_scale=True)


def _scored(matrix: CheckedMatrix, factor: Factor, key: int, probes: int, excess: float) -> PreparedMatrix | None:
    """None if the scores add up to more than `excess` times their due."""
    rows, basis, rank = matrix.rows, factor.whitener, factor.rank
    dimension, threshold, digest = factor.effective_dimension(matrix.ridge), math.inf, None
    if probes < rank:
        normals = random_values(Batch(key, rank, stream=Stream.PROJECTION), Law.NORMAL, range(rank), range(probes))
        with small_algebra(rank):
            directions = factor.algebra.put(np.linalg.qr(normals)[0].astype(basis.dtype, copy=False))
            basis = factor.algebra.plain_product(basis, directions) * math.sqrt(rank / probes)
        # At most d / threshold rows lie above it, so rescoring them costs no more than the projection.
        threshold = max(8, rank / probes) * rank / rows.n
    scored: RowSet[Scores]
    if (
        probes <= 2 * PROBE_GROUP
        and rank
        and factor.amplification <= _SURVEY_LIMIT
        and matrix.centre is None
        and rows.is_plain
    ):
        scored = survey = rows.map(surveyed, basis, factor.whitener, threshold)
        digest = survey.sum(digest_in)
    else:
        scored = rows.map(with_projected_scores, basis, factor.whitener, threshold)
    total = scored.sum(score_total_of)
    if not math.isfinite(total):
        matrix.require_finite()
    # A direction that the pilot shrank is blown up by the whitener, and shows in the total.
    if not total < excess * dimension + 0.5:
        return None
    dimension = dimension if dimension > 1e-6 else total  # its terms have cancelled
    return PreparedMatrix(matrix, factor, scored, dimension, False, probes if probes < rank else 0, digest, total)


def _accurate_probes(n: int) -> int:
    # Chernoff: with this many, all n scores keep within 2.5 times their mean, but for 1 run in 1,000.
    return math.ceil(6.4 * math.log(1000 * n))


def prepare_within(matrix: CheckedMatrix, accuracy: Accuracy, key: int, *, must_sketch: bool = False) -> PreparedMatrix:
    """The cheapest of three ways: exact scores, or probes of the exact factor or of a sketch's."""
    rows, d = matrix.rows, matrix.rows.d
    m = max(_accurate_multiple(d) * d, 1024)
    alone, after_sketch = accuracy.probes(), accuracy.probes(m - d)
    routes = score_routes(rows, m, alone, after_sketch)
    sketching = after_sketch < MOST_PROBES and (must_sketch or routes[0] is ScoreRoute.SKETCHED)
    if sketching and (found := _accurate(matrix, key, after_sketch)):
        return found
    factor = factor_of(matrix)
    probing = routes.index(ScoreRoute.PROBED) < routes.index(ScoreRoute.EXACT)
    if probing and alone < factor.rank and resolves(factor, rows.dtype):
        return _scored(matrix, factor, key, alone, excess=1.5) or _exact(matrix, factor)
    return _exact(matrix, factor)
