"""A single sketch, factored once in its own coordinates.

Whitening, inverting and summing would each take d³ and a d×d matrix. One sketch needs none of them: its own corrected
inverse is the estimate, and can serve as the whitener of any further sketches.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._base.errors import NotFiniteError
from .._base.types import Array, DType
from .._data.checked import CheckedMatrix
from .._linalg.factor import Factor
from .._linalg.factorize import factorize
from .._sketch.leverage.pilot import keeps_every_direction

ROUNDING_SHARE = 0.03  # of tol; making up for that much takes 6% more rows
_ROUGH = 0.1  # a rounding that still tells the effective dimension, over which it averages out


@dataclass(frozen=True)
class Inverted:
    factor: Factor  # of γ·(SA)ᵀ(SA) + ridge·I. Its rounding is infinite if the sketch may be singular
    gamma: float
    dtype: DType  # of its Gram matrix


def invert_sketch(
    matrix: CheckedMatrix, sketch: Array, gamma_for: Callable[[float], float], allowed: float
) -> Inverted | None:
    """`gamma_for` gives γ for an effective dimension. None if the sketch is not finite.

    γ·G + λ is γ·(G + λ/γ), so the Gram matrix itself is never scaled.
    """
    sketched, ridge = matrix.sketched(sketch), matrix.ridge
    finds_rank = matrix.pinv and not ridge
    gamma = gamma_for(matrix.rows.d)
    first_allowed = max(_ROUGH, allowed) if ridge else allowed
    try:
        factor, known = factorize(replace(sketched, ridge=ridge / gamma), first_allowed, finds_rank=finds_rank)
    except NotFiniteError:
        return None

    # The effective dimension shows only in a factor. It hardly changes with γ, so one more is enough.
    better = gamma_for(factor.effective_dimension(ridge / gamma)) if ridge else gamma
    if abs(better / gamma - 1) > allowed or (ridge and allowed < factor.rounding <= _ROUGH):
        del factor
        gamma = better
        factor, known = factorize(replace(sketched, ridge=ridge / gamma), allowed, known=known, finds_rank=False)
    if factor.null.size:
        gamma = gamma_for(factor.rank)
        if not (finds_rank and factor.rank and keeps_every_direction(matrix, sketch, factor)):
            factor = replace(factor, known_rounding=math.inf)

    # The factor is scaled in place, because at thousands of columns a copy would be the peak of memory.
    for array in (factor.root, factor.scale):
        array *= gamma**0.5
    for array in (factor.whitener, factor.deviations, factor.null):
        array *= gamma**-0.5
    return Inverted(factor, gamma, known.precision.dtype)


def mixing_rounding(dtype: DType, factor: Factor) -> float:
    """What adding up rows of A in this precision does to the inverse."""
    return float(np.finfo(dtype).eps) * factor.amplification
