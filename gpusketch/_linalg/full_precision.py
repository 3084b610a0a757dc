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
from .._base.threads import small_algebra
from .._base.types import FLOAT64, Array, HostArray
from .._data.checked import CheckedMatrix
from .._data.inputs import Labels
from .._data.passes import column_peaks_of, gram_of, require_finite
from .._data.rows import RowSet
from .cholesky import cholesky_factor
from .factor import EPSILON, ONE_PASS_LIMIT, ONE_PASS_SQUARES, SMALLEST_SQUARE, Factor, deviations_of, require_room
from .rank import RANK_MARGIN, RANK_TOLERANCE, noise_floor, without_noise
from .weak_directions import Noise, mended

_UNSHIFTED_LIMIT = 1e6  # of the amplification: beyond it, the first factor is mostly the Gram matrix's rounding
_SHIFT = 1e-14  # of the Gram matrix's norm: some tens of its roundings, which makes it positive definite
_LARGEST_ENTRY = 1e290  # either way; beyond it, dividing a column by its largest entry overflows
_GRAM_ROUNDING = 1e-12  # of the largest eigenvalue: some thousands of eps, for long sums
_MOST_CANCELLATION = 3  # of a sparse column's mean; its square is lost from a Gram matrix's digits
_MOST_DECADES = 100  # by which a column's length may differ from 1, if the squares of the whitener are to stay in range


class _FirstPass(NamedTuple):
    unit_gram: Array  # of the columns scaled to unit length
    scale: HostArray
    factor: Factor | None

    def without_zero_columns(self, axes: Array) -> Array:
        """Rounding in their place would pass for a column of its own, if the root were factored again."""
        return axes * (self.unit_gram.diagonal() > 0)[:, None]


def factorize(
    rows: RowSet[object],
    ridge: float,
    labels: Labels,
    one_pass_limit: float = ONE_PASS_LIMIT,
    gram: Array | None = None,
) -> Factor:
    """`gram` is the rows' Gram matrix, if it is known."""
    require_room(rows.d, squares=ONE_PASS_SQUARES)
    with small_algebra(rows.d):
        first = _first_pass(rows, rows.sum(gram_of) if gram is None else gram, ridge, labels)
        return _trusted(first, rows, ridge, one_pass_limit) or _after_second_pass(first, rows, ridge, one_pass_limit)


def factor_from_gram(
    rows: RowSet[object], ridge: float, labels: Labels, limit: float = ONE_PASS_LIMIT, gram: Array | None = None
) -> Factor | None:
    """None where the Gram matrix cannot be trusted. For sparse rows, a second pass costs far more than the first."""
    require_room(rows.d, squares=ONE_PASS_SQUARES)
    with small_algebra(rows.d):
        first = _first_pass(rows, rows.sum(gram_of) if gram is None else gram, ridge, labels)
        return _trusted(first, rows, ridge, limit)


def factor_of_full_rank(rows: RowSet[object], ridge: float, labels: Labels) -> Factor:
    """`factorize` without the costly search for a null space. Where there may be one, the rounding is infinite."""
    with small_algebra(rows.d):
        first = _first_pass(rows, rows.sum(gram_of), ridge, labels)
        found = _trusted(first, rows, ridge, ONE_PASS_LIMIT)
        return found or _after_second_pass(first, rows, ridge, ONE_PASS_LIMIT, finds_null_space=False)


def factor_of(matrix: CheckedMatrix, one_pass_limit: float = ONE_PASS_LIMIT, gram: Array | None = None) -> Factor:
    """Of the caller's matrix, at the rank that its entries can show."""
    factor = factorize(matrix.rows, matrix.ridge, matrix.labels, one_pass_limit, gram)
    return without_noise(factor, matrix.input_precision, matrix.ridge, matrix.labels.name)


def exact_factor(matrix: CheckedMatrix) -> Factor:
    """The same for a matrix that must have an inverse, unless the pseudo-inverse will do."""
    factor = factor_of(matrix)
    if not matrix.pinv:
        factor.require_full_rank(matrix.labels, matrix.ridge)
    return factor


def _first_pass(rows: RowSet[object], gram: Array, ridge: float, labels: Labels) -> _FirstPass:
    """The range of the squares is checked after the factorisation, so that a device is waited for only once."""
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
    return first


def _factored(algebra: Algebra, gram: Array, units: HostArray) -> _FirstPass:
    """`gram` is of the columns divided by `units`."""
    xp = algebra.xp
    with np.errstate(all="ignore"):
        lengths = xp.sqrt(xp.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        unit_gram = gram / lengths
        scale = lengths * algebra.put(units)
        unit_gram /= lengths[:, None]
    host_scale = later(scale)
    factor = cholesky_factor(algebra, unit_gram, scale)
    return _FirstPass(unit_gram, np.asarray(host_scale), factor)


def _trusted(first: _FirstPass, rows: RowSet[object], ridge: float, limit: float) -> Factor | None:
    """The factor of the first pass, if a second would not improve it."""
    if first.factor is not None and first.factor.amplification * rows.cancellation <= limit:
        return first.factor
    if ridge or 4 * rows.width > rows.d or rows.cancellation > _MOST_CANCELLATION:
        return None
    return _if_only_dependent(first, rows)


def _if_only_dependent(first: _FirstPass, rows: RowSet[object]) -> Factor | None:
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
    if float(algebra.eigenvalues(rows.sum(gram_of, null))[-1]) > RANK_TOLERANCE**2 * variances[-1]:
        return None
    kept = first.without_zero_columns(axes[:, lost:])
    return factor_from_axes(algebra, kept, np.sqrt(variances[lost:]), axes[:, :lost], first.scale)


def factor_from_axes(algebra: Algebra, axes: Array, lengths: HostArray, null_axes: Array, scale: HostArray) -> Factor:
    """From the right singular vectors of the unit columns, and their singular values."""
    placed_lengths = algebra.put(lengths)
    placed_scale = algebra.put(scale)
    whitener = axes / placed_scale[:, None] / placed_lengths
    null_axes, deviations = fetch(null_axes, deviations_of(algebra, whitener, scale))
    return Factor(
        algebra=algebra,
        root=(axes * placed_lengths).T * placed_scale,
        whitener=whitener,
        null=null_axes / scale[:, None],
        scale=scale,
        deviations=deviations,
        amplification=1 / lengths.min(initial=1.0),
    )


def _after_second_pass(
    first: _FirstPass, rows: RowSet[object], ridge: float, one_pass_limit: float, finds_null_space: bool = True
) -> Factor:
    require_room(rows.d, "pass damp= or ridge=, or use fewer columns")
    algebra, scale = rows.algebra, first.scale
    floor = noise_floor(rows, ridge)
    rough = first.factor if first.factor and first.factor.amplification <= _UNSHIFTED_LIMIT else None

    # A second Gram matrix of sparse rows would be dense, and cost far more than the first.
    if rough is not None and rows.sparse and np.abs(np.log10(scale)).max() < _MOST_DECADES:
        # Any second pass rounds in proportion to the amplification.
        allowed = EPSILON * max(one_pass_limit**2, 8 * rough.amplification * rows.d**0.5)
        noise = EPSILON * rows.cancellation**2
        if found := mended(rough, rows, ridge, Noise(worst=noise, usual=noise), allowed, FLOAT64):
            return found

    # In the coordinates of the first factor the columns are nearly orthonormal, and a Gram matrix loses nothing.
    rough = rough or _shifted_factor(first, rows)
    gram = _gram_with_ridge(rows, ridge, rough.whitener)
    unit_root = rough.root / algebra.put(scale)
    largest = later(algebra.spectral_norms(unit_root)[0])
    second = cholesky_factor(algebra, gram, scale, unit_root)
    if second is not None and RANK_MARGIN * second.amplification * max(RANK_TOLERANCE * float(largest), floor) < 1:
        return second
    if not finds_null_space:
        return replace(rough, known_rounding=math.inf)

    # The singular values of the two roots' product are those of the unit columns, and tell the rank.
    variances, axes = algebra.eigenpairs(gram)
    lengths, directions = algebra.singular_pairs((axes * algebra.xp.sqrt(variances.clip(0))).T @ unit_root)
    lengths, is_zero = fetch(lengths, ~gram.any())
    rank = 0 if is_zero else int((lengths > max(RANK_TOLERANCE * lengths[0], floor)).sum())
    kept = first.without_zero_columns(directions[:rank].T)
    return factor_from_axes(algebra, kept, lengths[:rank], directions[rank:].T, scale)


def _shifted_factor(first: _FirstPass, rows: RowSet[object]) -> Factor:
    algebra, xp = rows.algebra, rows.algebra.xp
    shift = _SHIFT * rows.cancellation**2 * xp.maximum(abs(first.unit_gram).sum(axis=0).max(), 1.0)
    while (factor := cholesky_factor(algebra, first.unit_gram + shift * xp.eye(rows.d), first.scale)) is None:
        shift *= 10
    return factor


def _gram_with_ridge(rows: RowSet[object], ridge: float, basis: Array) -> Array:
    gram = rows.sum(gram_of, basis)
    if ridge:
        gram += rows.algebra.outer(math.sqrt(ridge) * basis.T)
    return gram
