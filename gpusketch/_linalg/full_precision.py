"""The factor to the limit of float64, from Gram matrices alone.

A Gram matrix resolves singular values down to about 1e-7 of the largest. Below that, a second pass
over A in the coordinates of the first resolves the next seven digits, at any rank.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._backends.algebra import HOST, Algebra, spectral_norm
from .._base.device import fetch, later, to_host
from .._base.types import FLOAT64, Array, HostArray
from .._data.checked import CheckedMatrix
from .._data.passes import column_peaks_of, gram_times, require_finite, squared_norms_of
from .._data.rows import Rows, RowSet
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
from .rank import RANK_TOLERANCE, is_resolved, noise_floor, numerical_rank
from .weak_directions import GramError, mended

_UNSHIFTED_LIMIT = 1e6  # of the amplification: beyond it, the first factor is mostly the Gram matrix's rounding
_SHIFT = 1e-14  # of the Gram matrix's norm: some tens of its roundings, which makes it positive definite
_LARGEST_ENTRY = 1e290  # either way; beyond it, dividing a column by its largest entry overflows
_GRAM_ROUNDING = 1e-12  # of a unit column's square: some thousands of eps, for long sums
_MOST_CANCELLATION = 3  # of a sparse column's mean; its square is lost from a Gram matrix's digits
_MOST_DECADES = 100  # by which a column's length may differ from 1, if the squares of the whitener are to stay in range

_HARMLESS_SPREAD = 100  # of a Gram matrix's eigenvalues. Its eigenvectors then lose at most one digit to an SVD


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
    if (
        matrix.ridge
        or rows.cancellation > _MOST_CANCELLATION
        or (found and found.amplification < _UNSHIFTED_LIMIT / 10)
    ):
        return None
    return if_only_dependent(first, rows)


def if_only_dependent(first: FirstPass, rows: RowSet[object], noise: float = 0.0) -> Factor | None:
    """Columns are often dependent and otherwise well-conditioned. A pass for their null space alone shows it.

    `noise` is the rounding of a Gram matrix that is coarser than float64.
    CUDA has no pivoted Cholesky factorisation, so the host does it.
    """
    algebra, scale = rows.algebra, first.scale
    upper, pivots, rank, _ = scipy.linalg.lapack.dpstrf(to_host(first.unit_gram).T, tol=max(_GRAM_ROUNDING, 4 * noise))
    if rank in (0, rows.d) or (noise and 8 * (rows.d - rank) > rows.d):
        return None
    order = pivots - 1
    upper = np.triu(upper[:rank])
    inverse = HOST.triangular_inverse(upper[:, :rank])
    root, whitener, null = np.empty((rank, rows.d)), np.zeros((rows.d, rank)), np.zeros((rows.d, rows.d - rank))
    root[:, order], whitener[order[:rank]] = upper, inverse
    if rank < rows.d - rank:
        null = scipy.linalg.qr(root.T, check_finite=False)[0][:, rank:]
    else:
        null[order[:rank]] = -inverse @ upper[:, rank:]
        null[order[rank:], np.arange(rows.d - rank)] = 1
        if noise:  # A step of refinement squares the null vectors' error.
            null -= whitener @ (whitener.T @ (rows.sum(gram_times, null / scale[:, None]) / scale[:, None]))
        null = np.linalg.qr(null)[0]
        root -= root @ null @ null.T
    whitener -= null @ (null.T @ whitener)
    whitener[to_host(first.unit_gram.diagonal()) == 0] = 0
    if not (amplification := spectral_norm(whitener)) <= ONE_PASS_LIMIT:
        return None

    # A itself must vanish along the null space. No more than n rows can be independent.
    null /= scale[:, None]
    if rank < rows.n:
        leftover = math.sqrt(float(rows.sum(_squared_length_in, null)))
        if leftover > max(RANK_TOLERANCE * spectral_norm(root), noise_floor(rows, 0.0)):
            return None
    deviations = np.linalg.norm(whitener, axis=1) / scale
    return Factor(
        algebra,
        algebra.put(root * scale),
        algebra.put(whitener / scale[:, None]),
        null,
        scale,
        deviations,
        amplification,
    )


def _squared_length_in(rows: Rows[object], basis: HostArray) -> float:
    return float(to_host(squared_norms_of(rows, basis, FLOAT64).sum()))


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


def factor_of_few_rows(A: HostArray, rows: RowSet[object], ridge: float) -> tuple[Factor, HostArray, HostArray]:
    """By an SVD, for A with fewer rows than columns; and the singular values and left vectors of its unit columns.

    The factor's `null` leaves out the directions that so few rows must lack, as they would fill a d×d matrix.
    """
    peaks = np.abs(A).max(axis=0)
    unit = A / np.where(peaks > 0, peaks, 1.0)  # No square now leaves the range.
    lengths = np.sqrt(HOST.squared_norms(unit.T))
    unit /= np.where(peaks > 0, lengths, 1.0)
    scale = np.where(peaks > 0, lengths * peaks, 1.0)
    squares, turn = np.linalg.eigh(unit @ unit.T)
    if squares[0] > squares[-1] / _HARMLESS_SPREAD:
        values, left = np.sqrt(squares[::-1]), turn.T[::-1].copy()
        axes = (left / values[:, None] @ unit).T
    else:
        axes, values, left = np.linalg.svd(unit.T, full_matrices=False)
    rank = numerical_rank(values, rows, ridge)
    axes = axes[:, :rank] * (lengths > 0)[:, None]
    return factor_from_axes(HOST, axes, values[:rank], np.empty((rows.d, 0)), scale), values, left
