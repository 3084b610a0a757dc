"""The factor to the limit of float64, from Gram matrices alone.

A Gram matrix resolves singular values down to about 1e-7 of the largest. Below that, a second pass
over A in the coordinates of the first resolves the next seven digits, at any rank.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backends.algebra import Algebra
from .._base.device import fetch, later, to_host
from .._base.types import FLOAT64, Array, HostArray
from .._data.checked import CheckedMatrix
from .._data.passes import column_peaks_of, require_finite
from .._data.rows import RowSet
from .factor import (
    EPSILON,
    ONE_PASS_LIMIT,
    SMALLEST_SQUARE,
    Factor,
    cholesky_factor,
    factor_from_axes,
    require_room,
)
from .gram import gram_of
from .rank import RANK_TOLERANCE, is_resolved, numerical_rank
from .weak_directions import GramError, mended

_UNSHIFTED_LIMIT = 1e6  # of the amplification: beyond it, the first factor is mostly the Gram matrix's rounding
_SHIFT = 1e-14  # of the Gram matrix's norm: some tens of its roundings, which makes it positive definite
_LARGEST_ENTRY = 1e290  # either way; beyond it, dividing a column by its largest entry overflows
_GRAM_ROUNDING = 1e-12  # of the largest eigenvalue: some thousands of eps, for long sums
_MOST_CANCELLATION = 3  # of a sparse column's mean; its square is lost from a Gram matrix's digits
_MOST_DECADES = 100  # by which a column's length may differ from 1, if the squares of the whitener are to stay in range


class FirstPass(NamedTuple):
    unit_gram: Array  # of the columns scaled to unit length
    scale: HostArray
    factor: Factor | None
    beside_zeros: Factor | None = None  # where columns of zeros are all that is wrong

    def without_zero_columns(self, axes: Array) -> Array:
        """Rounding in their place would pass for a column of its own, if the root were factored again."""
        return axes * (self.unit_gram.diagonal() > 0)[:, None]


def first_pass(matrix: CheckedMatrix, gram: Array) -> FirstPass:
    """The range of the squares is checked after the factorisation, so that a device is waited for only once."""
    rows, ridge, labels = matrix.rows, matrix.ridge, matrix.labels
    algebra = rows.algebra
    gram = algebra.put(gram)
    if ridge:
        gram = gram.copy()
        gram.reshape(-1)[:: rows.d + 1] += ridge
    diagonal = later(gram.diagonal().copy())
    first = _factored(algebra, gram, np.ones(rows.d))
    # No entry is larger than the diagonal ones, and a NaN in a column shows there too.
    squares = np.asarray(diagonal)
    overflowed = not np.isfinite(squares).all()
    vanished = squares < SMALLEST_SQUARE
    if overflowed:
        rows.each(require_finite, labels)
    if overflowed or vanished.any():
        # Unless those columns are truly zero, the pass is made again with each column divided by its largest entry.
        found = np.maximum(np.max(rows.each(column_peaks_of), axis=0), np.sqrt(ridge))
        if ((found > _LARGEST_ENTRY) | ((found > 0) & (found < 1 / _LARGEST_ENTRY))).any():
            raise ValueError(f"{labels.name} has entries at the limits of float64; rescale its columns or weights")
        if overflowed or found[vanished].any():
            peaks = np.where(found > 0, found, 1.0)
            return _factored(algebra, _gram_with_ridge(rows, ridge, algebra.xp.diag(algebra.put(1 / peaks))), peaks)
        return _beside_zero_columns(first, algebra, vanished)
    return first


def _factored(algebra: Algebra, gram: Array, units: HostArray) -> FirstPass:
    """`gram` is of the columns divided by `units`."""
    xp = algebra.xp
    with np.errstate(all="ignore"):
        lengths = xp.sqrt(xp.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        unit_gram = gram / lengths
        scale = lengths * algebra.put(units)
        unit_gram /= lengths[:, None]
    host_scale = later(scale)
    factor = cholesky_factor(algebra, unit_gram, scale)
    return FirstPass(unit_gram, np.asarray(host_scale), factor)


def _beside_zero_columns(first: FirstPass, algebra: Algebra, is_zero: HostArray) -> FirstPass:
    """Such columns need no search for the rank. Each stands in as a column of its own, and is then taken out."""
    filled = first.unit_gram + algebra.xp.diag(algebra.put(is_zero * 1.0))
    factor = cholesky_factor(algebra, filled, algebra.put(first.scale))
    if factor is None or is_zero.all():
        return first
    kept = algebra.put(np.flatnonzero(~is_zero))
    null = np.zeros((len(is_zero), int(is_zero.sum())))
    null[is_zero, np.arange(null.shape[1])] = 1 / first.scale[is_zero]
    deviations = factor.deviations * ~is_zero
    return first._replace(
        beside_zeros=replace(
            factor, root=factor.root[kept], whitener=factor.whitener[:, kept], null=null, deviations=deviations
        )
    )


def trusted(first: FirstPass, matrix: CheckedMatrix, limit: float) -> Factor | None:
    """The factor of the first pass, if a second would not improve it."""
    rows = matrix.rows
    if (found := first.factor or first.beside_zeros) and found.amplification * rows.cancellation <= limit:
        return found
    if matrix.ridge or 4 * rows.width > rows.d or rows.cancellation > _MOST_CANCELLATION:
        return None
    return _if_only_dependent(first, rows)


def _if_only_dependent(first: FirstPass, rows: RowSet[object]) -> Factor | None:
    """Dummy columns are often dependent and otherwise well-conditioned. A pass for their null space alone shows it."""
    algebra = rows.algebra
    variances, axes = algebra.eigenpairs(first.unit_gram)
    variances = to_host(variances)

    # Every eigenvalue that is too small to trust must be small enough to be rounding.
    lost = int((variances <= ONE_PASS_LIMIT**-2).sum())
    if lost in (0, rows.d) or variances[lost - 1] > _GRAM_ROUNDING * variances[-1]:
        return None

    # A itself must then vanish along their eigenvectors.
    null = axes[:, :lost] / algebra.put(first.scale)[:, None]
    if float(algebra.eigenvalues(gram_of(rows, basis=null).matrix)[-1]) > RANK_TOLERANCE**2 * variances[-1]:
        return None
    kept = first.without_zero_columns(axes[:, lost:])
    return factor_from_axes(algebra, kept, np.sqrt(variances[lost:]), axes[:, :lost], first.scale)


def after_second_pass(first: FirstPass, matrix: CheckedMatrix, limit: float, finds_rank: bool) -> Factor:
    rows, ridge = matrix.rows, matrix.ridge
    require_room(rows.d, "pass damp= or ridge=, or use fewer columns")
    algebra, scale = rows.algebra, first.scale
    rough = first.factor if first.factor and first.factor.amplification <= _UNSHIFTED_LIMIT else None

    # A second Gram matrix of sparse rows would be dense, and cost far more than the first.
    if rough is not None and rows.sparse and np.abs(np.log10(scale)).max() < _MOST_DECADES:
        # Any second pass rounds in proportion to the amplification.
        allowed = EPSILON * max(limit**2, 8 * rough.amplification * rows.d**0.5)
        noise = EPSILON * rows.cancellation**2
        if found := mended(rough, rows, ridge, GramError(worst=noise, usual=noise), allowed, FLOAT64):
            return found

    # In the coordinates of the first factor the columns are nearly orthonormal, and a Gram matrix loses nothing.
    rough = rough or _shifted_factor(first, rows)
    gram = _gram_with_ridge(rows, ridge, rough.whitener)
    unit_root = rough.root / algebra.put(scale)
    largest = later(algebra.spectral_norms(unit_root)[0])
    second = cholesky_factor(algebra, gram, scale, unit_root)
    if second is not None and is_resolved(second.amplification, rows, ridge, float(largest)):
        return second
    if not finds_rank:
        return replace(rough, known_rounding=math.inf)

    # The singular values of the two roots' product are those of the unit columns, and tell the rank.
    variances, axes = algebra.eigenpairs(gram)
    lengths, directions = algebra.singular_pairs((axes * algebra.xp.sqrt(variances.clip(0))).T @ unit_root)
    lengths, is_zero = fetch(lengths, ~gram.any())
    rank = 0 if is_zero else numerical_rank(lengths, rows, ridge)
    kept = first.without_zero_columns(directions[:rank].T)
    return factor_from_axes(algebra, kept, lengths[:rank], directions[rank:].T, scale)


def _shifted_factor(first: FirstPass, rows: RowSet[object]) -> Factor:
    algebra, xp = rows.algebra, rows.algebra.xp
    shift = _SHIFT * rows.cancellation**2 * xp.maximum(abs(first.unit_gram).sum(axis=0).max(), 1.0)
    while (factor := cholesky_factor(algebra, first.unit_gram + shift * xp.eye(rows.d), first.scale)) is None:
        shift *= 10
    return factor


def _gram_with_ridge(rows: RowSet[object], ridge: float, basis: Array) -> Array:
    total = gram_of(rows, basis=basis).matrix
    if ridge:
        total += rows.algebra.outer(math.sqrt(ridge) * basis.T)
    return total
