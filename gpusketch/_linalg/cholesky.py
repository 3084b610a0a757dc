"""A Cholesky factor and its inverse, queued on an algebra. One small copy then tells whether they exist."""

import math
from dataclasses import dataclass

import numpy as np

from .._backends.algebra import Algebra
from .._base.device import array_module, fetch_named
from .._base.types import FLOAT32, FLOAT64, Array
from .factor import Factor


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

    For a root of lower rank, its last columns are zero.
    """
    xp, (d, rank) = algebra.xp, root.shape
    if rank == d and _is_lower_triangular(root):
        return root
    lower = xp.zeros((d, d), root.dtype)
    if rank:
        upper = xp.linalg.qr(root.T, mode="r")
        upper *= xp.where(upper.diagonal() < 0, -1, 1).astype(upper.dtype)[:, None]
        lower[:, :rank] = upper.T
    return lower


def _is_lower_triangular(square: Array) -> bool:
    """With a positive diagonal. It goes by panels, so that there is no d×d temporary."""
    xp, step = array_module(square), 1024
    panels = (xp.triu(square[at : at + step, at:], 1) for at in range(0, len(square), step))
    return not any(bool(panel.any()) for panel in panels) and bool((square.diagonal() > 0).all())
