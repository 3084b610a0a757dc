"""R with RᵀR = AᵀA + ridge·I, and its inverse, from Gram matrices alone.

A Gram matrix resolves singular values down to about 1e-7 of the largest. Below that, a second pass
over A in the coordinates of the first resolves the next seven digits, at any rank.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from .._backends.algebra import Algebra
from .._base.device import fetch, to_host
from .._base.errors import RankDeficientError
from .._base.memory import host_memory, require_memory
from .._base.products import spectral_norm
from .._base.threads import small_algebra
from .._base.types import FLOAT32, FLOAT64, DType, HostArray
from .._matrix.checked import CheckedMatrix
from .._matrix.inputs import Labels
from .._matrix.passes import column_peaks_of, gram_of, require_finite
from .._matrix.rows import RowSet
from .weak_directions import measured, weak_directions

RANK_TOLERANCE = 1e-13  # of the largest singular value, with columns scaled to unit length
_FLOAT32_NOISE = 1e-7  # a combination of unit columns shorter than this is float32 rounding
ONE_PASS_LIMIT = 300.0  # one pass errs by about eps·amplification²
_UNSHIFTED_LIMIT = 1e6
_EPSILON = float(np.finfo(FLOAT64).eps)
_SQUARES = 12  # d×d matrices alive at once


@dataclass(frozen=True)
class Factor:
    root: HostArray  # R, (rank, d)
    whitener: HostArray  # W, (d, rank), with R·W = I
    null: HostArray  # (d, d - rank): combinations of the columns that vanish
    scale: HostArray  # the columns' lengths
    amplification: float  # ‖diag(scale)·W‖₂: how much whitening magnifies rounding errors
    known_rounding: float | None = None  # for a factor that was not made to full precision

    @property
    def rank(self) -> int:
        return len(self.root)

    @property
    def rounding(self) -> float:
        """The relative error that floating point leaves in the inverse."""
        if self.known_rounding is not None:
            return self.known_rounding
        passes_square_it = self.amplification <= ONE_PASS_LIMIT
        return _EPSILON * self.amplification ** (2 if passes_square_it else 1)

    def scaled(self, by: float) -> "Factor":
        """The factor of the matrix times `by`."""
        return replace(self, root=self.root * by, whitener=self.whitener / by, scale=self.scale * by)

    def effective_dimension(self, ridge: float) -> float:
        lost = float(np.linalg.norm(np.sqrt(ridge) * self.whitener) ** 2) if ridge else 0.0
        return max(self.rank - lost, 0.0)

    def require_representable(self) -> None:
        size = np.abs(self.whitener).max(axis=1)
        if not (size.min() > 1e-150 and size.max() < 1e150):
            column = int(np.abs(np.log(size)).argmax())
            raise ValueError(
                f"the inverse is outside the range of float64: its entry ({column}, {column}) would be near "
                f"1e{2 * np.log10(size[column]):+.0f}; rescale that column of A"
            )

    def require_full_rank(self, labels: Labels, ridge: float) -> None:
        if not self.null.size:
            return
        involvement = np.linalg.norm(self.null * self.scale[:, None], axis=1)
        columns = [labels.column(j) for j in np.flatnonzero(involvement > 1e-4 * involvement.max())]
        listed = ", ".join(map(repr, columns[:20])) + (f" and {len(columns) - 20} more" if len(columns) > 20 else "")
        void = "constant" if labels.centred else "zero"
        cause = (
            f"column {listed} is {void}"
            if len(columns) == 1
            else f"columns {listed} are constant"
            if labels.centred and self.null.shape[1] == len(columns)
            else f"columns {listed} are linearly dependent"
        )
        fix = f"raise ridge={ridge:g}, which is lost in rounding" if ridge else "pass ridge= greater than 0"
        raise RankDeficientError(
            f"{labels.name} has rank {self.rank} but {len(self.scale)} columns: {cause}, to working precision. "
            f"Drop {self.null.shape[1]} of them, or {fix}",
            columns,
        )


def require_room(d: int, fix: str = "use fewer columns") -> None:
    require_memory(f"the d×d matrices for d={d} columns", _SQUARES * 8 * d**2, host_memory(), fix)


def has_room(d: int) -> bool:
    return _SQUARES * 8 * d**2 <= host_memory()


def factorize(
    rows: RowSet[object],
    ridge: float,
    labels: Labels,
    one_pass_limit: float = ONE_PASS_LIMIT,
    gram: HostArray | None = None,
) -> Factor:
    """`gram` is the rows' Gram matrix, if it is known."""
    require_room(rows.d)
    with small_algebra(rows.d):
        return _factorize(rows, rows.sum(gram_of) if gram is None else gram, ridge, labels, one_pass_limit)


def factor_from_gram(
    rows: RowSet[object], ridge: float, labels: Labels, limit: float = ONE_PASS_LIMIT
) -> Factor | None:
    """None where the Gram matrix cannot be trusted. For sparse rows, a second pass costs far more than the first."""
    require_room(rows.d)
    with small_algebra(rows.d):
        gram, scale = _unit_gram(rows, rows.sum(gram_of), ridge, labels)
        return _trusted(
            cholesky_factor(rows.backend.for_size(rows.d).algebra, gram, scale), rows, gram, scale, ridge, limit
        )


def _trusted(
    first: Factor | None, rows: RowSet[object], gram: HostArray, scale: HostArray, ridge: float, limit: float
) -> Factor | None:
    """Dummy columns are often dependent and otherwise well-conditioned. A pass for their null space alone shows it."""
    if first is not None and first.amplification * rows.cancellation <= limit:
        return first
    if ridge or 4 * rows.width > rows.d or rows.cancellation > 3:
        return None
    variances, axes = np.linalg.eigh(gram)
    kept, basis = variances > ONE_PASS_LIMIT**-2, axes / scale[:, None]
    if kept.all() or not kept.any() or variances[~kept].max() > 1e-12 * variances[-1]:
        return None
    if np.linalg.eigvalsh(rows.sum(gram_of, basis[:, ~kept]))[-1] > RANK_TOLERANCE**2 * variances[-1]:
        return None
    lengths = np.sqrt(variances[kept])
    return Factor((axes[:, kept] * lengths).T * scale, basis[:, kept] / lengths, basis[:, ~kept], scale, 1 / lengths[0])


def factor_of_full_rank(rows: RowSet[object], ridge: float, labels: Labels) -> Factor:
    """`factorize` without the costly search for a null space. Where there may be one, the rounding is infinite."""
    with small_algebra(rows.d):
        return _factorize(rows, rows.sum(gram_of), ridge, labels, ONE_PASS_LIMIT, finds_null_space=False)


def noise_floor(rows: RowSet[object], ridge: float) -> float:
    """A combination of unit columns that is shorter than this is no more than the rounding in A's entries."""
    return _FLOAT32_NOISE if rows.dtype == FLOAT32 and not ridge else RANK_TOLERANCE * (rows.cancellation - 1)


def mended(
    first: Factor, rows: RowSet[object], ridge: float, noise: float, allowed: float, dtype: DType
) -> Factor | None:
    """A factor with a rounding within `allowed`, after one pass in `dtype` along its weak directions; or None.

    `noise` is the norm of the error in the Gram matrix of unit columns that `first` was made from.
    """
    weak = weak_directions(first.whitener, first.scale, (allowed / noise / 2) ** 0.5)
    if weak is None:
        return None
    whitener = first.whitener.astype(FLOAT64, copy=False)
    correction = measured(rows, ridge, whitener, weak.basis, dtype)
    # What is left is magnified in a direction that turned out much shorter than it had seemed.
    shortest = min(float(correction.variances.min()), 1.0)
    pass_rounding = float(np.finfo(dtype).eps) * first.amplification * 2 * rows.d**0.5
    whitener_rounding = 2 * float(np.finfo(first.whitener.dtype).eps) * first.amplification
    rounding = noise * weak.amplification_left**2 + pass_rounding + whitener_rounding
    if not rounding <= allowed * shortest:
        return None
    amplification = first.amplification / shortest**0.5
    if 10 * amplification * max(noise_floor(rows, ridge), RANK_TOLERANCE * rows.d**0.5) >= 1:
        return None
    root = correction.applied(first.root.T, 0.5).T
    return Factor(root, correction.applied(whitener, -0.5), first.null, first.scale, amplification, rounding / shortest)


def _factorize(
    rows: RowSet[object],
    gram: HostArray,
    ridge: float,
    labels: Labels,
    one_pass_limit: float,
    finds_null_space: bool = True,
) -> Factor:
    gram, scale = _unit_gram(rows, gram, ridge, labels)
    algebra, floor = rows.backend.for_size(rows.d).algebra, noise_floor(rows, ridge)

    first = cholesky_factor(algebra, gram, scale)
    if found := _trusted(first, rows, gram, scale, ridge, one_pass_limit):
        return found
    if first is not None and first.amplification > _UNSHIFTED_LIMIT:
        first = None
    # A second Gram matrix would be dense, and cost far more than the first.
    if first is not None and rows.sparse and np.abs(np.log10(scale)).max() < 100:
        noise = _EPSILON * rows.cancellation**2
        # Any second pass rounds in proportion to the amplification.
        allowed = _EPSILON * max(one_pass_limit**2, 8 * first.amplification * rows.d**0.5)
        if found := mended(first, rows, ridge, noise, allowed, FLOAT64):
            return found
    shift = 1e-14 * rows.cancellation**2 * max(np.abs(gram).sum(axis=0).max(), 1.0)
    while first is None:
        first = cholesky_factor(algebra, gram + shift * np.eye(rows.d), scale)
        shift *= 10

    gram = _gram_with_ridge(rows, ridge, first.whitener)
    unit_root = first.root / scale
    second = cholesky_factor(algebra, gram, scale, unit_root)
    if second is not None and 10 * second.amplification * max(RANK_TOLERANCE * spectral_norm(unit_root), floor) < 1:
        return second
    if not finds_null_space:
        return replace(first, known_rounding=np.inf)
    variances, axes = np.linalg.eigh(gram)
    _, lengths, directions = scipy.linalg.svd((axes * np.sqrt(variances.clip(0))).T @ unit_root, lapack_driver="gesvd")
    rank = int((lengths > max(RANK_TOLERANCE * lengths[0], floor)).sum()) if gram.any() else 0
    lengths, basis = lengths[:rank], directions.T / scale[:, None]
    root = lengths[:, None] * directions[:rank] * scale
    return Factor(root, basis[:, :rank] / lengths, basis[:, rank:], scale, 1 / lengths.min(initial=1.0))


def _gram_with_ridge(rows: RowSet[object], ridge: float, basis: HostArray) -> HostArray:
    gram: HostArray = rows.sum(gram_of, basis)
    if ridge:
        algebra = rows.backend.for_size(rows.d).algebra
        gram += to_host(algebra.outer(algebra.put(np.sqrt(ridge) * basis.T)))
    return gram


def _unit_gram(rows: RowSet[object], gram: HostArray, ridge: float, labels: Labels) -> tuple[HostArray, HostArray]:
    """The Gram matrix of the columns scaled to unit length, and their lengths."""
    gram, peaks = gram + ridge * np.eye(rows.d) if ridge else gram, np.ones(rows.d)
    overflowed, vanished = not np.isfinite(gram).all(), gram.diagonal() < 1e-280
    if overflowed:
        rows.each(require_finite, labels)
    if overflowed or vanished.any():
        found = np.maximum(np.max(rows.each(column_peaks_of), axis=0), np.sqrt(ridge))
        if ((found > 1e290) | ((found > 0) & (found < 1e-290))).any():
            raise ValueError(f"{labels.name} has entries at the limits of float64; rescale its columns or weights")
        if overflowed or found[vanished].any():
            peaks = np.where(found > 0, found, 1.0)
            gram = _gram_with_ridge(rows, ridge, np.diag(1 / peaks))
    lengths = np.sqrt(gram.diagonal().clip(0))
    lengths[lengths == 0] = 1.0
    return gram / lengths / lengths[:, None], lengths * peaks


def cholesky_factor(
    algebra: Algebra, gram: HostArray, scale: HostArray, earlier: HostArray | None = None
) -> Factor | None:
    root, status = algebra.cholesky(algebra.put(gram))
    with np.errstate(all="ignore"):
        root = root if earlier is None else algebra.product(root, algebra.put(earlier))
        status, root, inverse = fetch(status, root, algebra.triangular_inverse(root))
    # The power iteration takes fourth powers.
    if status or not max(inverse.max(), -inverse.min()) < min(1e50, float(np.finfo(inverse.dtype).max) ** 0.2):
        return None
    amplification = spectral_norm(inverse)
    root *= scale
    inverse /= scale[:, None]
    return Factor(root, inverse, np.empty((len(scale), 0)), scale, amplification)


def exact_factor(matrix: CheckedMatrix) -> Factor:
    """The factor of the whole matrix, which must have an inverse."""
    factor = factorize(matrix.rows, matrix.ridge, matrix.labels)
    factor.require_full_rank(matrix.labels, matrix.ridge)
    return factor
