"""Leverage scores of one part's rows, under a given whitener.

With a whitener W such that W·Wᵀ = (AᵀA)⁻¹, the score of row a is ‖aᵀW‖². That costs n·d² for all rows. Multiplying W by
a few random probes first gives rough scores for n·d a probe, and only the rows that then look heavy get the whole
product. See "Scores and whitening" in docs/method.md.
"""

import bisect
from dataclasses import dataclass

import numpy as np

from ..._backends.digest import digest_keys
from ..._backends.protocol import PROBE_GROUP, Digest
from ..._base.device import array_module, fetch, later, to_host
from ..._base.types import FLOAT64, Array, DType, HostArray
from ..._data.passes import quadratic_forms_of, squared_norms_of
from ..._data.rows import Rows, reads_no_entries

_BINS_PER_OCTAVE = 4  # scores within a bin differ by less than 19%
_PROFILE_BINS = 64 * _BINS_PER_OCTAVE  # down to the least mass that the sampler can hold


@dataclass(frozen=True)
class Scores:
    values: Array  # proportional to the rows' leverage


@dataclass(frozen=True)
class Surveyed(Scores):
    digest: Digest  # of this part's rows


def with_scores(rows: Rows[object], basis: Array, dtype: DType) -> Rows[Scores]:
    return rows.knowing(Scores(squared_norms_of(rows, basis, dtype) if basis.size else rows.backend.xp.zeros(rows.n)))


def with_zero_scores(rows: Rows[object]) -> Rows[Scores]:
    return rows.knowing(Scores(rows.backend.xp.zeros(rows.n)))


def with_scores_from_inverse(rows: Rows[object], inverse: Array) -> Rows[Scores]:
    return rows.knowing(Scores(quadratic_forms_of(rows, inverse)))


def _rescore_heavy_rows(rows: Rows[object], scores: Array, whitener: Array, threshold: float) -> None:
    """Replace large projected scores by whole row norms.

    A heavy row can stand alone for a direction of A, so the error in its score does not average out.
    The two are blended, so that rounding cannot make a score jump.
    """
    backend = rows.backend
    heavy = backend.above(scores, threshold)
    if not len(heavy):
        return
    right = backend.asarray(whitener, rows.dtype)
    norms = backend.xp.empty(len(heavy), rows.dtype)

    def work(span: range) -> None:
        norms[span.start : span.stop] = backend.squared_norms(rows.times_at(heavy[span.start : span.stop], right))

    backend.run(work, range(len(heavy)), rows.block_rows(rows.d))
    backend.blend_at(scores, heavy, norms, threshold)


def with_projected_scores(rows: Rows[object], basis: Array, whitener: Array, threshold: float) -> Rows[Scores]:
    scored = with_scores(rows, basis, rows.dtype)
    _rescore_heavy_rows(rows, scored.facts.values, whitener, threshold)
    return scored


def surveyed(rows: Rows[object], basis: Array, whitener: Array, threshold: float) -> Rows[Surveyed]:
    """`with_projected_scores` for a few probes, fused with the digest."""
    backend = rows.backend
    scores = backend.xp.empty(rows.n, FLOAT64)
    keys = backend.asarray(digest_keys(rows.d))
    spare = -basis.shape[1] % PROBE_GROUP
    probes = array_module(basis).pad(basis, ((0, 0), (0, spare))) if spare else basis

    def work(span: range) -> Digest:
        digest, scores[span.start : span.stop] = backend.survey(rows, span, keys, probes)
        return digest

    digest = later(backend.sum(work, range(rows.n), backend.survey_rows(rows)))
    _rescore_heavy_rows(rows, scores, whitener, threshold)
    return rows.knowing(Surveyed(scores, digest))


@reads_no_entries
def digest_in(rows: Rows[Surveyed]) -> Digest:
    return rows.facts.digest


@reads_no_entries
def score_total_of(rows: Rows[Scores]) -> float:
    return float(to_host(rows.facts.values.sum()))


@reads_no_entries
def histogram_of(rows: Rows[Scores], scale: float) -> HostArray:
    """For each level of the scaled scores, their sum and the sum of their squares."""
    xp = rows.backend.xp
    scores = rows.facts.values * scale
    level = (-_BINS_PER_OCTAVE * xp.log2(scores + 2.0**-63)).clip(0, _PROFILE_BINS - 1).astype(np.int32)
    return np.array(fetch(*(xp.bincount(level, x, _PROFILE_BINS) for x in (scores, scores * scores))))


MOST_PROBES = 10**7  # only the end of the search: so many would take days
_SPENT = 0.8  # of the allowed risk; the rest is for what the distributions leave out


@dataclass(frozen=True)
class Accuracy:
    """Each score is within a factor 1 + tol of the true one, with probability `confidence`."""

    tol: float
    confidence: float

    def probes(self, spare_rows: float = 1e12) -> int:
        """With k probes, a score is the true one times χ²_k / k. A sketch of d + spare_rows rows divides by another."""
        from scipy.special import fdtr, fdtrc

        def is_enough(k: int) -> bool:
            risk = fdtr(k, spare_rows, 1 / (1 + self.tol)) + fdtrc(k, spare_rows, 1 + self.tol)
            return bool(risk <= _SPENT * (1 - self.confidence))

        return bisect.bisect_left(range(MOST_PROBES), True, lo=4, key=is_enough)
