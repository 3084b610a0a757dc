"""The factor R with RᵀR = AᵀA + ridge·I, and its inverse, the whitener. They stay on the algebra that made them.

The amplification is the condition number of A with columns of unit length, but for a factor of at most √d. It says by
how much whitening magnifies a relative error in A, and so it decides which precision each step needs.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._backends.algebra import HOST, Algebra
from .._backends.protocol import TF32_EPSILON
from .._backends.rounding import Noise
from .._base.device import array_module, fetch, fetch_named
from .._base.errors import RankDeficientError
from .._base.memory import host_memory, require_memory
from .._base.types import FLOAT32, FLOAT64, Array, HostArray
from .._data.inputs import Labels

ONE_PASS_LIMIT = 300.0  # one pass errs by about eps·amplification²
EPSILON = float(np.finfo(FLOAT64).eps)
SMALLEST_SQUARE = 1e-280  # of a column's length; below, the squares of its small entries underflow
_LARGEST_DEVIATION = 1e150  # either way; its square is near the limit of float64
_INVOLVED = 1e-4  # of a null vector's largest entry: a column with less is there only by rounding
_MOST_LISTED = 20  # columns in a message
_SQUARES = 12  # d×d matrices alive at once
ONE_PASS_SQUARES = 7  # the same where one Gram matrix is enough


@dataclass(frozen=True)
class Factor:
    algebra: Algebra
    root: Array  # R, (rank, d)
    whitener: Array  # W, (d, rank), with R·W = I
    null: HostArray  # (d, d - rank): combinations of the columns that vanish
    scale: HostArray  # the columns' lengths
    deviations: HostArray  # the lengths of the whitener's rows, which are the roots of the inverse's diagonal
    amplification: float  # ‖diag(scale)·W‖₂: how much whitening magnifies rounding errors
    stretch: float = math.inf  # ‖R·diag(scale)⁻¹‖₂, where it has been measured
    correlation: float = 1.0  # the length of the longest row of the unit columns' Gram matrix: from 1 to √d
    known_rounding: float | None = None  # for a factor that was not made to full precision
    null_error: float = 0.0  # of the null vectors, where the entries' own rounding blurs them
    is_projected: bool = False  # whether the whitener has been put within the span of A's rows
    noise: Noise | None = None  # of rows that were rounded at random. It is no part of `rounding`

    @property
    def rank(self) -> int:
        return len(self.root)

    @property
    def rounding(self) -> float:
        """The relative error that floating point leaves in the inverse."""
        if self.known_rounding is not None:
            return self.known_rounding
        passes_square_it = self.amplification <= ONE_PASS_LIMIT
        return EPSILON * self.amplification ** (2 if passes_square_it else 1)

    @property
    def float32_rounding(self) -> float:
        """What multiplying out the inverse in float32 would add.

        Each entry errs by eps times its two deviations, and a d×d matrix of such errors has 2·√d times their size.
        """
        mean_variance = float(np.mean((self.deviations * self.scale) ** 2))
        return float(np.finfo(FLOAT32).eps) * 2 * math.sqrt(len(self.scale)) * mean_variance * self.stretch**2

    @property
    def tf32_rounding(self) -> float:
        """What a Gram matrix in TF32 would add.

        It is that of entries that are each off by half an epsilon, which counts twice in a square. Where a column's
        entries are all off alike, that is magnified by the condition number.
        """
        return TF32_EPSILON * self.amplification * self.stretch

    def scaled(self, by: float) -> "Factor":
        """The factor of the matrix times `by`."""
        return replace(
            self,
            root=self.root * by,
            whitener=self.whitener / by,
            scale=self.scale * by,
            deviations=self.deviations / by,
        )

    def on_host(self) -> "Factor":
        root, whitener = fetch(self.root, self.whitener)
        return replace(self, algebra=HOST, root=root, whitener=HOST.as_whitener(whitener))

    def effective_dimension(self, ridge: float) -> float:
        lost = float(np.linalg.norm(math.sqrt(ridge) * self.deviations) ** 2) if ridge else 0.0
        return max(self.rank - lost, 0.0)

    def require_representable(self) -> None:
        size = np.where(self.deviations == 0, 1.0, self.deviations) if self.rank < len(self.scale) else self.deviations
        if not (size.min() > 1 / _LARGEST_DEVIATION and size.max() < _LARGEST_DEVIATION):
            column = int(np.abs(np.log(size)).argmax())
            raise ValueError(
                f"the inverse is outside the range of float64: its entry ({column}, {column}) would be near "
                f"1e{2 * np.log10(size[column]):+.0f}; rescale that column of A"
            )

    def require_full_rank(self, labels: Labels, ridge: float) -> None:
        if not self.null.size:
            return
        involvement = np.linalg.norm(self.null * self.scale[:, None], axis=1)
        least = min(_INVOLVED + self.null_error, 0.1) * involvement.max()
        columns = [labels.column(j) for j in np.flatnonzero(involvement > least)]
        listed = ", ".join(map(repr, columns[:_MOST_LISTED]))
        if len(columns) > _MOST_LISTED:
            listed += f" and {len(columns) - _MOST_LISTED} more"
        if len(columns) == 1:
            cause = f"column {listed} is {'constant' if labels.centred else 'zero'}"
        elif labels.centred and self.null.shape[1] == len(columns):
            cause = f"columns {listed} are constant"
        else:
            cause = f"columns {listed} are linearly dependent"
        fix = (
            f"raise ridge={ridge:g}, which is lost in rounding"
            if ridge
            else "pass pinv=True for the pseudo-inverse, or damp= or ridge= greater than 0"
        )
        raise RankDeficientError(
            f"{labels.name} has rank {self.rank} but {len(self.scale)} columns: {cause}, to working precision. "
            f"Drop {self.null.shape[1]} of them, or {fix}",
            columns,
        )


def require_room(d: int, fix: str = "use fewer columns", *, squares: float = _SQUARES) -> None:
    """For that many d×d matrices in float64."""
    require_memory(f"the d×d matrices for d={d} columns", int(squares * 8 * d**2), host_memory(), fix)


def has_room(d: int) -> bool:
    return _SQUARES * 8 * d**2 <= host_memory()


def deviations_of(algebra: Algebra, whitener: Array, scale: HostArray) -> Array:
    """The lengths of a whitener's rows. They are taken at unit scale, where their squares stay within range."""
    placed = algebra.put(scale)
    return algebra.xp.sqrt(algebra.squared_norms(whitener * placed[:, None])) / placed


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


@dataclass(frozen=True)
class QueuedCholesky:
    algebra: Algebra
    root: Array
    whitener: Array
    scale: Array
    status: Array
    unit_squares: Array  # of the whitener's rows, for columns of unit length
    norms: Array  # of that whitener, and on a device in float32 also of that root
    gram_squares: Array  # of the rows of the matrix that was factored

    def checked(self) -> Factor | None:
        """None if the matrix is not positive definite to working precision."""
        found = fetch_named(
            status=self.status,
            scale=self.scale,
            squares=self.unit_squares,
            norms=self.norms,
            gram_squares=self.gram_squares,
        )
        scale, squares, norms = found.scale, found.squares, found.norms
        # The power iteration takes fourth powers.
        if found.status or not math.sqrt(squares.max()) < min(1e50, float(np.finfo(squares.dtype).max) ** 0.2):
            return None
        return Factor(
            algebra=self.algebra,
            root=self.root,
            whitener=self.whitener,
            null=np.empty((len(scale), 0)),
            scale=scale,
            deviations=np.sqrt(squares, dtype=FLOAT64) / scale,
            amplification=float(norms[0]),
            stretch=float(norms[1]) if len(norms) > 1 else math.inf,
            correlation=math.sqrt(found.gram_squares.max()),
        )


def queue_cholesky(algebra: Algebra, unit_gram: Array, scale: Array, earlier: Array | None = None) -> QueuedCholesky:
    """`unit_gram` is of columns that were divided by `scale`, and then perhaps whitened by the root `earlier`."""
    unit_gram = algebra.put(unit_gram)
    with np.errstate(all="ignore"):
        gram_squares = algebra.squared_norms(unit_gram)
        root, status = algebra.cholesky(unit_gram)
        if not algebra.on_device and status:  # The host knows at once, and is spared the rest.
            return QueuedCholesky(algebra, root, root, scale, status, gram_squares, np.zeros(1), gram_squares)
        root = root if earlier is None else algebra.product(root, earlier)
        inverse = algebra.triangular_inverse(root)
        # Only there does a choice of precision rest on the largest singular value too.
        measured = (inverse, root) if algebra.on_device and root.dtype == FLOAT32 else (inverse,)
        squares = algebra.squared_norms(inverse)
        norms = algebra.spectral_norms(*measured)
        placed = algebra.put(scale)
        root *= placed
        inverse /= placed[:, None]
    return QueuedCholesky(algebra, root, inverse, scale, status, squares, norms, gram_squares)


def cholesky_factor(algebra: Algebra, unit_gram: Array, scale: Array, earlier: Array | None = None) -> Factor | None:
    return queue_cholesky(algebra, unit_gram, scale, earlier).checked()


def lower_root(algebra: Algebra, root: Array) -> Array:
    """The Cholesky factor of root·rootᵀ, by a QR factorisation, which cannot fail as one of the product can.

    For a root of lower rank, its last columns are zero. On the host it may be a stack.
    """
    xp, (d, rank) = algebra.xp, root.shape[-2:]
    if root.shape == (d, d) and _is_lower_triangular(root):
        return root
    lower = xp.zeros((*root.shape[:-1], d), root.dtype)
    if rank:
        upper = xp.linalg.qr(root.swapaxes(-1, -2), mode="r")
        upper *= xp.where(upper.diagonal(0, -2, -1) < 0, -1, 1).astype(upper.dtype)[..., None]
        lower[..., :rank] = upper.swapaxes(-1, -2)
    return lower


def _is_lower_triangular(square: Array) -> bool:
    """With a positive diagonal. It goes by panels, so that there is no d×d temporary."""
    xp, step = array_module(square), 1024
    panels = (xp.triu(square[at : at + step, at:], 1) for at in range(0, len(square), step))
    return not any(bool(panel.any()) for panel in panels) and bool((square.diagonal() > 0).all())
