"""From a checked matrix to a whitener and leverage scores.

Row i's score is ‖aᵢ·W‖² for a whitener W, which is the inverse of a factor of AᵀA. Exact scores take that factor from A
itself. Rough ones take it from a pilot, which is a sample of the rows or a sparse sign sketch, and replace W by a few
random combinations of its columns, called probes. A pilot that has missed something makes the scores add up to more
than the rank, and the next, more careful way is then tried.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from ..._backends.costs import pairs_are_few
from ..._backends.protocol import PROBE_GROUP, Digest
from ..._base.random import Batch, Law, Stream, random_values
from ..._base.threads import small_algebra
from ..._base.types import Array, HostArray, lazy
from ..._data.checked import CheckedMatrix, Fingerprints
from ..._data.rows import RowSet
from ..._linalg.factor import ONE_PASS_LIMIT, Factor, has_room, require_room
from ..._linalg.factorize import factor_from, factorize, rounded_factor
from ..._linalg.gram import gram_of
from ..._linalg.rank import is_clear_of_noise, truncated
from ..._linalg.widths import Allowance
from .costs import ScoreRoute, exact_scores_are_cheap, has_short_rows, score_routes
from .pilot import factor_of_sketch, pilot_batch, resolves, rough_factor, scatter_of
from .scores import (
    MOST_PROBES,
    Accuracy,
    Scores,
    digest_in,
    histogram_of,
    score_total_of,
    surveyed,
    with_projected_scores,
    with_scores,
    with_scores_from_inverse,
)
from .subsample import factor_of_subsample, subsample_size


@dataclass(frozen=True)
class PreparedMatrix:
    """A finite matrix with a whitener, and rows that carry scores proportional to their leverage."""

    matrix: CheckedMatrix
    factor: Factor
    rows: RowSet[Scores]
    rank: float  # with a ridge, the effective dimension
    exact: bool
    probes: int = 0  # random directions behind each score; 0 if it is a whole row norm
    digest: Digest | None = None  # of the rows, if the scores' pass found it too
    known_total: float | None = None  # of the scores, if that has been added up already
    to_scale: bool = False  # whether the scores are leverage scores as they stand

    @property
    def fingerprints(self) -> Fingerprints:
        return self.matrix.fingerprints if self.digest is None else self.matrix.fingerprints_with(self.digest)

    @lazy
    def score_total(self) -> float:
        return self.rows.sum(score_total_of) if self.known_total is None else self.known_total

    @property
    def dimension(self) -> float:
        """d, or with a ridge the effective dimension, or for a pseudo-inverse the rank."""
        return self.rank if self.matrix.ridge or self.matrix.pinv else self.rows.d

    @property
    def score_scale(self) -> float:
        """Turns the rows' scores into leverage scores."""
        if self.to_scale:
            return 1.0
        return self.rank / self.score_total if self.score_total else 0.0

    @lazy
    def profile(self) -> tuple[HostArray, HostArray]:
        """Levels of leverage, and the share of the total that rows at each level hold."""
        mass, moment = self.rows.sum(histogram_of, self.score_scale)
        used = mass > 0
        if not used.any():
            return np.zeros(1), np.ones(1)
        noise = 1 + 2 / self.probes if self.probes else 1
        return np.minimum(moment[used] / mass[used] / noise, 1.0), mass[used] / mass.sum()


Scoring: TypeAlias = Literal["auto", "exact", "sketch", "given"]

# Above this amplification the order of a sum shows in the scores, so the CPU backends share BLAS's, and so their draws.
_SURVEY_LIMIT = 1e4
_MOST_DECADES = 50  # by which a column's length may differ from 1, if the inverse itself is to be formed
_FEWEST_PILOT_ROWS = 1024  # with few columns, a pilot that is only a few times d would often be far off
_RIDGE_PILOT = 32  # times d; such a pilot gives the effective dimension, which the correction needs, within 1%
_SLIGHT_RIDGE = 0.98  # of d; only an effective dimension above this is known within 1% from a small sample
_CAREFUL_NONZEROS = 8  # in a column of the pilot; no two heavy rows then collide in all of theirs
# The scores of a pilot of m rows add up to about m / (m - d) times the rank. A sample of rows is rougher than a sketch.
_SKETCH_EXCESS, _SAMPLE_EXCESS = 1.5, 3.0
_HEAVY_ROW = 8  # times the mean score; from here a row is worth scoring in full

_ROUNDING_SHARE = 0.05  # of tol and of the risk, for a factor of rounded rows. It takes a tenth more probes

_LEAST_DIMENSION = 1e-6  # a smaller effective dimension has lost its digits, as d less a number that is nearly d


def prepare(matrix: CheckedMatrix, scoring: Scoring, key: int) -> PreparedMatrix:
    if matrix.threshold:
        return _exact(matrix, truncated(factorize(matrix).factor, matrix.threshold))
    if scoring == "exact":
        return _exact(matrix)
    if scoring == "sketch":
        return _accurate(matrix, key) or _exact(matrix)
    return _coarse(matrix, key) or _exact(matrix, rough_factor(matrix))


def _exact(matrix: CheckedMatrix, factor: Factor | None = None) -> PreparedMatrix:
    rows = matrix.rows
    factor = factor or factorize(matrix).factor
    in_range = np.abs(np.log10(factor.scale)).max() < _MOST_DECADES
    if pairs_are_few(rows) and factor.rank and factor.amplification * rows.cancellation <= ONE_PASS_LIMIT and in_range:
        with small_algebra(rows.d):
            inverse = factor.algebra.outer(factor.whitener)
        scored = rows.map(with_scores_from_inverse, inverse)
    else:
        scored = rows.map(with_scores, factor.whitener, factor.whitener.dtype)
    total = scored.sum(score_total_of) if matrix.ridge else None
    rank = factor.rank if total is None else total
    return PreparedMatrix(matrix, factor, scored, rank, exact=True, known_total=total)


def _accurate(matrix: CheckedMatrix, key: int, probes: int | None = None) -> PreparedMatrix | None:
    """By default, scores within a factor of 3 on every row, in O(nnz·log n + d³·log d)."""
    rows = matrix.rows
    return _sketched(matrix, key, _accurate_multiple(rows.d), _CAREFUL_NONZEROS, probes or _accurate_probes(rows.n))


def _accurate_multiple(d: int) -> int:
    """Of d. A sparse sketch needs d·log d rows to embed every subspace, and at 20·d it distorts lengths by 22%."""
    return max(20, math.ceil(2 * math.log2(d)))


def _coarse(matrix: CheckedMatrix, key: int) -> PreparedMatrix | None:
    """Scores good enough to sample by. Each way reads more of A than the one before, and suits more matrices."""
    rows = matrix.rows
    if exact_scores_are_cheap(rows):
        return None
    if has_short_rows(rows) and has_room(rows.d) and (found := factor_from(matrix, gram_of(rows, reproducible=True))):
        return _exact(matrix, found)
    probes = 2 * PROBE_GROUP  # rows that a subsample cannot speak for share directions, and so the probes' errors
    sketched = partial(_sketched, matrix, key, probes=probes, rough=True)
    return _subsampled(matrix, key) or sketched(multiple=8, nnz=1) or sketched(multiple=16, nnz=_CAREFUL_NONZEROS)


def _subsampled(matrix: CheckedMatrix, key: int) -> PreparedMatrix | None:
    """One read of A."""
    d = matrix.rows.d
    if 2 * subsample_size(d) > matrix.rows.n:
        return None
    require_room(d)
    with small_algebra(d):
        factor = factor_of_subsample(matrix, key)
    if factor is None or factor.effective_dimension(matrix.ridge) < _SLIGHT_RIDGE * d:
        return None
    if not is_clear_of_noise(factor, matrix.input_precision, matrix.ridge):
        return None
    prepared = _scored(matrix, factor, key, PROBE_GROUP, excess=_SAMPLE_EXCESS)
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
    m = max((_RIDGE_PILOT if ridge else multiple) * rows.d, _FEWEST_PILOT_ROWS)
    if 2 * m > rows.n:
        return None
    sketch = rows.sum(scatter_of, pilot_batch(key, m), nnz)[0]
    factor = factor_of_sketch(matrix, sketch, rough=rough)
    return None if factor is None else _scored(matrix, factor, key, probes, excess=_SKETCH_EXCESS)


def prepare_under(matrix: CheckedMatrix, factor: Factor, key: int) -> PreparedMatrix:
    """Coarse scores from a factor that is at hand. They keep their own scale, so a direction that it lost shows."""
    is_clear = is_clear_of_noise(factor, matrix.input_precision, matrix.ridge)
    prepared = _scored(matrix, factor, key, 2 * PROBE_GROUP, excess=math.inf) if is_clear else None
    return prepare(matrix, "auto", key) if prepared is None else replace(prepared, to_scale=True)


def _scored(matrix: CheckedMatrix, factor: Factor, key: int, probes: int, excess: float) -> PreparedMatrix | None:
    """None if the scores add up to more than `excess` times their due."""
    rows, rank = matrix.rows, factor.rank
    is_probed = probes < rank
    basis = _probes_of(factor, key, probes) if is_probed else factor.whitener
    # At most d / threshold rows lie above it, so rescoring them costs no more than the projection.
    threshold = max(_HEAVY_ROW, rank / probes) * rank / rows.n if is_probed else math.inf

    # For a few probes of plain rows, one kernel finds the scores and the fingerprint in the same read.
    scored: RowSet[Scores]
    digest = None
    suits_survey = rank > 0 and probes <= 2 * PROBE_GROUP and factor.amplification <= _SURVEY_LIMIT
    if suits_survey and not matrix.is_centred and rows.is_plain:
        scored = survey = rows.map(surveyed, basis, factor.whitener, threshold)
        digest = survey.sum(digest_in)
    else:
        scored = rows.map(with_projected_scores, basis, factor.whitener, threshold)

    # A direction that the pilot shrank is blown up by the whitener, and shows in the total.
    total = scored.sum(score_total_of)
    if not math.isfinite(total):
        matrix.require_finite()
    dimension = factor.effective_dimension(matrix.ridge)
    if not total < excess * dimension + 0.5:
        return None
    return PreparedMatrix(
        matrix=matrix,
        factor=factor,
        rows=scored,
        rank=dimension if dimension > _LEAST_DIMENSION else total,
        exact=False,
        probes=probes if is_probed else 0,
        digest=digest,
        known_total=total,
    )


def _probes_of(factor: Factor, key: int, count: int) -> Array:
    """The whitener times that many random orthonormal directions, scaled to keep each score's mean."""
    rank = factor.rank
    normals = random_values(Batch(key, rank, stream=Stream.PROJECTION), Law.NORMAL, range(rank), range(count))
    with small_algebra(rank):
        directions = factor.algebra.put(np.linalg.qr(normals)[0].astype(factor.whitener.dtype, copy=False))
        return factor.algebra.plain_product(factor.whitener, directions) * math.sqrt(rank / count)


def _accurate_probes(n: int) -> int:
    # Chernoff: with this many, all n scores keep within 2.5 times their mean, but for 1 run in 1,000.
    return math.ceil(6.4 * math.log(1000 * n))


def prepare_within(matrix: CheckedMatrix, accuracy: Accuracy, key: int, *, must_sketch: bool = False) -> PreparedMatrix:
    """The cheapest of three ways: exact scores, or probes of the exact factor or of a sketch's."""
    rows, d = matrix.rows, matrix.rows.d
    m = max(_accurate_multiple(d) * d, _FEWEST_PILOT_ROWS)
    alone = accuracy.probes()
    after_sketch = accuracy.probes(m - d)
    routes = score_routes(rows, m, alone, after_sketch)
    sketching = after_sketch < MOST_PROBES and (must_sketch or routes[0] is ScoreRoute.SKETCHED)
    if sketching and (found := _accurate(matrix, key, after_sketch)):
        return found
    share = _ROUNDING_SHARE * accuracy.tol
    allowance = Allowance(key, share, risk=(1 - accuracy.confidence) * _ROUNDING_SHARE)
    if rounded := rounded_factor(matrix, share / 2, allowance):
        alone = replace(accuracy, tol=(1 + accuracy.tol) / (1 + share) - 1).probes()
    factor = (rounded or factorize(matrix)).factor
    probing = routes.index(ScoreRoute.PROBED) < routes.index(ScoreRoute.EXACT)
    if probing and alone < factor.rank and resolves(factor, rows.dtype):
        return _scored(matrix, factor, key, alone, excess=_SKETCH_EXCESS) or _exact(matrix, factor)
    return _exact(matrix, factor)
