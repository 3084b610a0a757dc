"""The route of a single sketch, factored once in its own coordinates.

Whitening, inverting and summing would each take d³ and a d×d matrix. One sketch needs none of them: its own corrected
inverse is the estimate, and can serve as the whitener of any further sketches. It is drawn in A's own precision first,
and again in float64 if that proves too coarse.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._backends.protocol import Digest
from .._base.errors import NotFiniteError
from .._base.random import Batch
from .._base.types import FLOAT32, Array, DType
from .._data.checked import CheckedMatrix
from .._linalg.factor import Factor, require_room
from .._linalg.factorize import factorize
from .._linalg.widths import Allowance
from .._sketch.families.base import Source
from .._sketch.families.spread import LESSIC
from .._sketch.leverage.pilot import keeps_every_direction
from .._sketch.unscored import unscored_sketch_of
from .goal import StoppingRule
from .inversion import ROUNDING_SHARE, check_sketch_size, correction_for, inverse_factor, resolving
from .job import Job, Stages
from .plan import Plan
from .results.record import Record
from .sums import OneSketch

_ROUGH = 0.1  # a rounding that still tells the effective dimension, over which it averages out

# Of tol, for rounding the sketch at random, by whether the target is spectral. Either adds about 2% to the bound.
_DITHER_SHARE = {True: 0.02, False: 0.2}


_SMALLEST_COLUMN = 1e-25  # in length; the entries of a shorter one come near float32's subnormal numbers


@dataclass(frozen=True)
class Inverted:
    factor: Factor  # of γ·(SA)ᵀ(SA) + ridge·I. Its rounding is infinite if the sketch may be singular
    gamma: float
    dtype: DType  # of its Gram matrix


class Single(NamedTuple):
    factor: Factor | None  # None if the sketch was not finite, or has lost a direction that A may have
    record: Record | None = None  # None if it may be singular


def one_sketch(stages: Stages, job: Job, plan: Plan, rule: StoppingRule) -> Single:
    matrix, prepared, source = stages.matrix, plan.prepared, plan.source
    allowed = ROUNDING_SHARE * rule.tol
    allowance = rule.allowance(stages.seeding.key ^ job.start << 8, _DITHER_SHARE[rule.target.spectral])
    gamma_for = partial(_gamma, job, plan)
    require_room(matrix.rows.d)
    if matrix.threshold:  # A sketch's own factor would cut off other directions than A's.
        return Single(None)
    if prepared is not None:
        inverse_factor(prepared.factor, matrix)
        check_sketch_size(plan.m, job.correction, matrix.ridge, prepared.dimension)
        source = resolving(source, matrix, prepared.factor)

    sketch, digest = _draw(source, job, plan, digest=not matrix.is_casual)
    found = invert_sketch(matrix, sketch, gamma_for, allowed, allowance)
    if found is None:
        matrix.require_finite()
    if source.rows.dtype == FLOAT32 and not _float32_resolves(found, allowed):
        del sketch, found  # Their memory goes first.
        source = source.promoted(matrix)
        sketch = _draw(source, job, plan, digest=False)[0]
        found = invert_sketch(matrix, sketch, gamma_for, allowed, allowance)
    if found is None:
        return Single(None)
    if not found.factor.rounding < 1:
        # Its null space may be only the sketch's, where rows of leverage 1 have collided.
        return Single(None if found.factor.null.size else found.factor)

    factor = inverse_factor(found.factor, matrix)
    witness = plan.witness_sampler(job).taken(sketch[None], source.key, range(job.start, job.start + 1))
    if found.dtype == FLOAT32 and _mixing_rounding(FLOAT32, factor) <= allowed:
        witness = replace(witness, rows=witness.rows.astype(FLOAT32, copy=False))
    sums = OneSketch(found.gamma, witness, frozenset([source.rows.backend.name])).under(factor.algebra)
    rounding = factor.rounding + _mixing_rounding(source.rows.dtype, factor)
    fingerprints = matrix.fingerprints_with(digest) if prepared is None else prepared.fingerprints
    record = plan.record(stages, job, fingerprints, factor.whitener, rounding, sums)
    return Single(factor, replace(record, dither=factor.noise))


def _draw(source: Source, job: Job, plan: Plan, *, digest: bool) -> tuple[Array, Digest]:
    """Without a preparation, this first read of A can also take its digest."""
    if plan.prepared is not None:
        return source.sketches(plan.m, range(job.start, job.start + 1))[0], 0
    batch = Batch(source.key, plan.m, job.start)
    found = unscored_sketch_of(source.rows, batch, digest)
    if job.watch_sketch is not None:
        job.watch_sketch(found.sketch, batch)
    return found.sketch, found.digest


def _gamma(job: Job, plan: Plan, dimension: float) -> float:
    def best() -> float:
        if plan.prepared is None or isinstance(plan.source.family, LESSIC):
            return plan.m / (plan.m - dimension - 1)
        return plan.source.correction(replace(plan.prepared, rank=dimension), plan.m)

    return correction_for(job.correction, plan.m, dimension, best)


def _float32_resolves(found: Inverted | None, allowed: float) -> bool:
    """Whether such sums have kept a sketch's digits. One that may be singular has failed for another reason."""
    if found is None:
        return False
    if not found.factor.rounding < 1:
        return True
    return found.factor.scale.min() > _SMALLEST_COLUMN and _mixing_rounding(FLOAT32, found.factor) <= allowed


def invert_sketch(
    matrix: CheckedMatrix, sketch: Array, gamma_for: Callable[[float], float], allowed: float, allowance: Allowance
) -> Inverted | None:
    """`gamma_for` gives γ for an effective dimension. None if the sketch is not finite.

    γ·G + λ is γ·(G + λ/γ), so the Gram matrix itself is never scaled.
    """
    sketched, ridge = matrix.sketched(sketch), matrix.ridge
    finds_rank = bool(matrix.pinv) and not ridge
    gamma = gamma_for(matrix.rows.d)
    allowance = replace(allowance, counts_floating_point=False)  # That has a share of its own, `allowed`.
    first_allowed = max(_ROUGH, allowed) if ridge else allowed
    try:
        factor, known, _ = factorize(
            replace(sketched, ridge=ridge / gamma), first_allowed, allowance=allowance, finds_rank=finds_rank
        )
    except NotFiniteError:
        return None

    # The effective dimension shows only in a factor. It hardly changes with γ, so one more is enough.
    better = gamma_for(factor.effective_dimension(ridge / gamma)) if ridge else gamma
    if abs(better / gamma - 1) > allowed or (ridge and allowed < factor.rounding <= _ROUGH):
        del factor
        gamma = better
        allowance = replace(allowance, error=math.inf)  # The width has been chosen, and the bound will count its noise.
        factor, known, _ = factorize(
            replace(sketched, ridge=ridge / gamma), allowed, allowance=allowance, known=known, finds_rank=False
        )
    if factor.null.size:
        gamma = gamma_for(factor.rank)
        if not (finds_rank and factor.rank and keeps_every_direction(matrix, sketch, factor)):
            factor = replace(factor, known_rounding=math.inf)

    # The factor is scaled in place, because at thousands of columns a copy would be the peak of memory.
    for array in (factor.root, factor.scale):
        array *= gamma**0.5
    for array in (factor.whitener, factor.deviations, factor.null):
        array *= gamma**-0.5
    factor = replace(factor, noise=factor.noise and factor.noise.times(gamma))
    return Inverted(factor, gamma, FLOAT32 if known.precision.bits else known.precision.dtype)


def _mixing_rounding(dtype: DType, factor: Factor) -> float:
    """What adding up rows of A in this precision does to the inverse."""
    return float(np.finfo(dtype).eps) * factor.amplification
