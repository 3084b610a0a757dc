"""A single sketch, factored once in its own coordinates.

Whitening, inverting and summing would each take d³ and a d×d matrix. One sketch needs none of them: its own corrected
inverse is the estimate, and can serve as the whitener of any further sketches.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._backends.costs import single_precision_pays
from .._base.types import FLOAT32, FLOAT64, Array, DType
from .._data.checked import CheckedMatrix
from .._data.rows import Rows, plain_rows
from .._linalg.factor import Factor
from .._linalg.full_precision import factor_of, factor_of_full_rank
from .._linalg.rank import is_clear_of_noise
from .._linalg.rounded import RoundedGram, has_quick_float32
from .._linalg.tf32 import tf32_is_promising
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
    """`gamma_for` gives γ for an effective dimension. None if the sketch is not finite."""
    source = matrix.rows
    rows = replace(plain_rows(source.backend, sketch, source.dtype), cancellation=source.cancellation)
    for gram in _from_coarse_to_fine(rows, matrix.ridge, allowed):
        found = _corrected(gram.factor, rows, matrix.ridge, gamma_for, allowed)
        if found is not None and is_clear_of_noise(found[0], matrix.input_precision, matrix.ridge):
            return Inverted(*found, gram.dtype)
    if not bool(rows.backend.xp.isfinite(sketch).all()):
        return None

    def to_full_precision(ridge: float, _: float) -> Factor:
        if matrix.pinv and not ridge:
            factor = factor_of(replace(matrix, rows=rows))
            is_sound = factor.rank > 0 and keeps_every_direction(matrix, sketch, factor)
        else:
            factor = factor_of_full_rank(rows, ridge, matrix.labels)
            is_sound = is_clear_of_noise(factor, matrix.input_precision, ridge)
        return factor if is_sound else replace(factor, known_rounding=math.inf)

    found = _corrected(to_full_precision, rows, matrix.ridge, gamma_for, allowed)
    return None if found is None else Inverted(*found, FLOAT64)


def _from_coarse_to_fine(rows: Rows[None], ridge: float, allowed: float) -> Iterator[RoundedGram]:
    if tf32_is_promising(rows, ridge, allowed):
        yield RoundedGram.of(rows, FLOAT32, tf32=True)
    if single_precision_pays(rows) or has_quick_float32(rows):
        yield RoundedGram.of(rows, FLOAT32)
    yield RoundedGram.of(rows, FLOAT64)


def _corrected(
    factor_at: Callable[[float, float], Factor | None],
    rows: Rows[None],
    ridge: float,
    gamma_for: Callable[[float], float],
    allowed: float,
) -> tuple[Factor, float] | None:
    """γ·G + λ is γ·(G + λ/γ), so the Gram matrix itself is never scaled."""
    gamma = gamma_for(rows.d)
    factor = factor_at(ridge / gamma, max(_ROUGH, allowed) if ridge else allowed)
    if factor is not None and ridge:
        # The effective dimension shows only in a factor. It hardly changes with γ, so one more is enough.
        better = gamma_for(factor.effective_dimension(ridge / gamma))
        if abs(better / gamma - 1) > allowed or allowed < factor.rounding <= _ROUGH:
            del factor
            factor = factor_at(ridge / better, allowed)
            gamma = better
    if factor is None:
        return None
    if factor.null.size:
        gamma = gamma_for(factor.rank)

    # The factor is scaled in place, because at thousands of columns a copy would be the peak of memory.
    for array in (factor.root, factor.scale):
        array *= gamma**0.5
    for array in (factor.whitener, factor.deviations, factor.null):
        array *= gamma**-0.5
    return factor, gamma


def mixing_rounding(dtype: DType, factor: Factor) -> float:
    """What adding up rows of A in this precision does to the inverse."""
    return float(np.finfo(dtype).eps) * factor.amplification
