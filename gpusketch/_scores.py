"""Leverage scores, exact or sketched, and the factor that comes with them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ._factor import Factor, factorize
from ._inputs import Labels
from ._pilot import factor_of_sketch, pilot_batch, scatter_of
from ._random import Batch, Law, Stream, random_values
from ._residence import to_host
from ._rows import Rows, RowSet, squared_norms_of
from ._types import FLOAT64, Array, DType, HostArray, lazy

_CHEAP_WORK = 2e9  # multiply-adds below which exact scores are not worth avoiding
_PROFILE_BINS = 256


@dataclass(frozen=True)
class Geometry:
    """A whitener for A, and rows that carry scores proportional to their leverage."""

    factor: Factor
    rows: RowSet
    score_total: float
    dimension: float  # the rank, or with a ridge the effective dimension
    exact: bool
    probes: int = 0  # random directions behind each score; 0 if it is a whole row norm

    @property
    def score_scale(self) -> float:
        """Turns the rows' scores into leverage scores."""
        return self.dimension / self.score_total if self.score_total else 0.0

    @lazy
    def profile(self) -> tuple[HostArray, HostArray]:
        """Levels of leverage, and the share of the total that rows at each level hold."""
        mass, moment = self.rows.sum(_histogram_of, self.score_scale)
        used = mass > 0
        if not used.any():
            return np.zeros(1), np.ones(1)
        noise = 1 + 2 / self.probes if self.probes else 1
        return np.minimum(moment[used] / mass[used] / noise, 1.0), mass[used] / mass.sum()


def _histogram_of(rows: Rows, scale: float) -> HostArray:
    xp = rows.backend.xp
    assert rows.scores is not None
    scores = rows.scores * scale
    level = (-4 * xp.log2(scores + 2.0**-63)).clip(0, _PROFILE_BINS - 1).astype(np.int32)
    return np.array([to_host(xp.bincount(level, x, _PROFILE_BINS)) for x in (scores, scores * scores)])


def _with_scores(rows: Rows, basis: HostArray, dtype: DType) -> Rows:
    scores = squared_norms_of(rows, basis, dtype) if basis.size else rows.backend.xp.zeros(rows.n)
    return replace(rows, scores=scores)


def _with_heavy_rows_rescored(rows: Rows, whitener: HostArray, threshold: float) -> Rows:
    """Replace large projected scores by whole row norms.

    A heavy row can stand alone for a direction of A, so the error in its score does not average out.
    The two are blended, so that rounding cannot make a score jump.
    """
    backend, scores = rows.backend, rows.scores
    assert scores is not None
    heavy, right = backend.xp.flatnonzero(scores > threshold), backend.asarray(whitener, rows.dtype)

    def work(span: range) -> tuple[Array, Array]:
        chosen = heavy[span.start : span.stop]
        product = rows.data[chosen].astype(rows.dtype) @ right
        if rows.root_weights is not None:
            product *= rows.root_weights[chosen][:, None]
        trust = (scores[chosen] / threshold - 1).clip(0, 1)
        return chosen, scores[chosen] + trust * (backend.squared_norms(product) - scores[chosen])

    backend.run(work, range(len(heavy)), rows.block_rows(rows.d), lambda result: scores.__setitem__(*result))
    return rows


def _with_projected_scores(rows: Rows, basis: HostArray, whitener: HostArray, threshold: float) -> Rows:
    return _with_heavy_rows_rescored(_with_scores(rows, basis, rows.dtype), whitener, threshold)


def score_total_of(rows: Rows) -> float:
    assert rows.scores is not None
    return float(rows.scores.sum())


def exact_geometry(rows: RowSet, ridge: float, labels: Labels) -> Geometry:
    factor = factorize(rows, ridge, labels)
    scored = rows.map(_with_scores, factor.whitener, FLOAT64)
    total = scored.sum(score_total_of)
    return Geometry(factor, scored, total, total if ridge else factor.rank, exact=True)


def _sketched(rows: RowSet, ridge: float, labels: Labels, key: int, m: int, nnz: int, probes: int) -> Geometry | None:
    if 2 * m > rows.n:
        return None
    factor = factor_of_sketch(rows, rows.sum(scatter_of, pilot_batch(key, m), nnz)[0], ridge, labels)
    if factor is None:
        return None
    basis, rank = factor.whitener, factor.rank
    dimension = max(rank - float(np.sum((np.sqrt(ridge) * basis) ** 2)), 0.0)
    if probes < rank:
        normals = random_values(Batch(key, rank, stream=Stream.PROJECTION), Law.NORMAL, range(rank), range(probes))
        basis = basis @ np.linalg.qr(normals)[0] * math.sqrt(rank / probes)
        # At most d / threshold rows lie above it, so rescoring them costs no more than the projection.
        scored = rows.map(_with_projected_scores, basis, factor.whitener, max(8, rank / probes) * rank / rows.n)
    else:
        scored = rows.map(_with_scores, basis, rows.dtype)
    total = scored.sum(score_total_of)
    # A direction that the sketch shrank is blown up by the whitener, and shows in the total.
    if not total <= 1.5 * dimension + 0.5:
        return None
    dimension = dimension if dimension > 1e-6 else total  # the difference above has cancelled
    return Geometry(factor, scored, total, dimension, exact=False, probes=probes if probes < rank else 0)


def _pilot_rows(d: int, ridge: float, multiple: int) -> int:
    # The correction relies on the effective dimension, which a pilot of 32·d rows gives within 1%.
    return max((32 if ridge else multiple) * d, 1024)


def _accurate_probes(n: int) -> int:
    # Chernoff: with this many, all n scores keep within 2.5 times their mean, but for 1 run in 1,000.
    return math.ceil(6.4 * math.log(1000 * n))


def accurate_geometry(rows: RowSet, ridge: float, labels: Labels, key: int) -> Geometry:
    """Scores within a factor of 3 on every row, in O(nnz·log n + d³·log d)."""
    m = _pilot_rows(rows.d, ridge, max(20, math.ceil(2 * math.log2(rows.d))))
    geometry = _sketched(rows, ridge, labels, key, m, 8, _accurate_probes(rows.n))
    return geometry or exact_geometry(rows, ridge, labels)


def coarse_geometry(rows: RowSet, ridge: float, labels: Labels, key: int, probes: int) -> Geometry:
    """Scores good enough to sample by, in two passes that are bound by memory."""
    geometry = None
    if rows.d > 32 and rows.n * rows.width * rows.d > _CHEAP_WORK:
        for multiple, nnz in ((8, 1), (16, 8)):
            geometry = geometry or _sketched(
                rows, ridge, labels, key, _pilot_rows(rows.d, ridge, multiple), nnz, probes
            )
    return geometry or exact_geometry(rows, ridge, labels)


def sketching_is_faster(rows: RowSet) -> bool:
    """Compare the two in dense multiply-adds. Sparse and scattered ones cost several of those each."""
    n, d, width = rows.n, rows.d, rows.width
    product = 1.0 if width == d else 4.0
    gram = min(d * d / 2, 100 * width * width)
    exact = n * (gram + product * width * d)
    sketch = n * width * (8 * 6 + product * min(d, _accurate_probes(n))) + 20 * d**3
    return sketch < exact
