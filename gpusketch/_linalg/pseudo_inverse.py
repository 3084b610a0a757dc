"""The factor that a result stands on: of the inverse, or on request of the Moore-Penrose inverse."""

from dataclasses import replace

import numpy as np

from .._base.device import to_host
from .._base.threads import small_algebra
from .._base.types import FLOAT64
from .._data.inputs import Labels
from .factor import Factor, deviations_of
from .graded import graded_qr

_EVEN_COLUMNS = 1e4  # up to this ratio of their lengths, an orthonormal basis of the null space loses only 8 digits


def invertible(factor: Factor, labels: Labels, ridge: float, pinv: bool) -> Factor:
    if ridge or not pinv:
        factor.require_full_rank(labels, ridge)
    if factor.null.size and not factor.is_projected:
        with small_algebra(len(factor.scale)):
            factor = _within_row_space(factor)
    factor.require_representable()
    return factor


def _within_row_space(factor: Factor) -> Factor:
    """Any whitener gives a generalised inverse. Its projection onto the span of the rows gives Moore and Penrose's."""
    algebra = factor.algebra
    whitener = factor.whitener.astype(FLOAT64, copy=False)
    # A column that lies in the null space by itself has no length to compare, and no part in the result.
    is_dead = np.linalg.norm(factor.null * factor.scale[:, None], axis=1) > 1 - 1e-12
    lengths = factor.scale[~is_dead]
    if factor.rank and lengths.max() > _EVEN_COLUMNS * lengths.min():
        space = algebra.put(graded_qr(to_host(factor.root).astype(FLOAT64) * ~is_dead).row_space()[0])
        whitener = algebra.product(space, algebra.product(space.T, whitener))
    elif factor.rank:
        scale = np.where(is_dead, lengths.max(), factor.scale)
        null = algebra.xp.linalg.qr(algebra.put(factor.null * (factor.scale / scale)[:, None]))[0]
        whitener = whitener - algebra.product(null, algebra.product(null.T, whitener))
    whitener = whitener * algebra.put(~is_dead)[:, None]
    deviations = to_host(deviations_of(algebra, whitener, factor.scale))
    return replace(factor, whitener=whitener, deviations=deviations, is_projected=True)
