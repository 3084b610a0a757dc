"""Work on single d×d matrices. This does it on the host; a backend may offer a subclass for large ones."""

from collections.abc import Callable
from functools import cache
from statistics import NormalDist
from typing import Any, ClassVar

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike

from .._base.device import to_host
from .._base.threads import run_in_threads
from .._base.types import FLOAT32, FLOAT64, Array, DType, HostArray, T
from .digest import GOLDEN, mixed

_PANEL = 256  # columns: wide enough for BLAS's full speed, and narrow enough to skip most of a triangle's zeros
POWER_STEPS = 6  # they give a norm to within some tens of percent, which is all that a threshold needs


def _support(used: ArrayLike) -> range:
    places = np.flatnonzero(used)
    return range(places[0], places[-1] + 1) if len(places) else range(0)


def product(left: HostArray, right: HostArray) -> HostArray:
    """left @ right. Most whiteners are triangular, so it passes over panels of zeros."""
    if len(left) * right.size <= 2**25:
        return left @ right
    out = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    panels = [slice(at, at + _PANEL) for at in range(0, right.shape[1], _PANEL)]
    supports = [_support(right[:, panel].any(axis=1)) for panel in panels]

    def work(rows: range) -> None:
        block = left[rows.start : rows.stop]
        own = range(len(right)) if block[:, 0].any() else _support(block.any(axis=0))
        for panel, other in zip(panels, supports, strict=True):
            inner = slice(max(own.start, other.start), min(own.stop, other.stop))
            np.matmul(block[:, inner], right[inner, panel], out=out[rows.start : rows.stop, panel])

    run_in_threads(work, range(len(left)), max(_PANEL, 2**26 // right.size, len(left) // 8), id)
    return out


def outer_product(root: HostArray) -> HostArray:
    """root @ root.T, exactly symmetric."""
    d = len(root)
    out = np.empty((d, d), root.dtype)

    def work(rows: range) -> None:
        at = slice(rows.start, rows.stop)
        # In an upper triangular root, these rows start further right than all those above.
        first = 0 if root[at, :1].any() else _support(root[at].any(axis=0)).start
        block = root[at, first:]
        out[at, at] = block @ block.T
        np.matmul(block, root[: rows.start, first:].T, out=out[at, : rows.start])
        out[: rows.start, at] = out[at, : rows.start].T
        out[at, at] = (out[at, at] + out[at, at].T) / 2

    run_in_threads(work, range(d), max(_PANEL // 2, d // 16), id)
    return out


def spectral_norm(matrix: HostArray) -> float:
    """Roughly, by power iteration from the longest row."""
    vector = matrix[np.einsum("ij,ij->i", matrix, matrix).argmax()]
    matrix = matrix if matrix.flags.forc else matrix.copy()  # `dot` would copy it each time.
    for _ in range(POWER_STEPS):
        vector = matrix.dot(vector / np.sqrt(vector.dot(vector))).dot(matrix)
    return float(vector.dot(vector) ** 0.25)


_QUANTILE_BITS = 10  # 1,024 quantiles reach out to 3.3 deviations, which is enough for starting vectors


@cache
def _normal_quantiles() -> HostArray:
    count = 2**_QUANTILE_BITS
    quantiles = np.array([NormalDist().inv_cdf((k + 0.5) / count) for k in range(count)])
    return (quantiles / quantiles.std()).astype(FLOAT32)


class Algebra:
    """Nothing here raises for a matrix that is not positive definite: a device could not do so without a wait."""

    xp: Any = np
    on_device: ClassVar[bool] = False

    def put(self, array: Array) -> Array:
        return to_host(array)

    def as_whitener(self, whitener: Array) -> Array:
        """In the precision that later work on it is done in. The host's float64 costs too little to be spared."""
        return whitener.astype(FLOAT64, copy=False)

    def product(self, left: Array, right: Array) -> Array:
        return product(left, right)

    def plain_product(self, left: Array, right: Array) -> Array:
        """`product` for factors that are used many times over, and have no zeros worth looking for."""
        return left @ right

    def outer(self, root: Array) -> Array:
        """root·rootᵀ, exactly symmetric."""
        return outer_product(root)

    def squared_norms(self, rows: Array) -> Array:
        return np.einsum("...j,...j->...", rows, rows)

    def fixed_normals(self, rows: int, columns: int) -> Array:
        """Nearly normal float32 values, the same on every algebra. They are made in place, and so cross no bus."""
        return self.put(_normal_quantiles())[self.fixed_words(rows, columns) >> np.uint64(64 - _QUANTILE_BITS)]

    def fixed_words(self, rows: int, columns: int) -> Array:
        """The start of SplitMix64's stream, as uint64."""
        return mixed(self.xp.arange(1, rows * columns + 1, dtype=np.uint64) * GOLDEN).reshape(rows, columns)

    def spectral_norms(self, *matrices: Array) -> Array:
        """Roughly, for matrices of one shape."""
        return np.array([spectral_norm(matrix) for matrix in matrices])

    def unit_columns(self, gram: Array, ridge: float, shift: float, dtype: DType) -> tuple[Array, Array]:
        """gram + ridge·I in `dtype`, for columns scaled to unit length and with `shift` added; and their lengths."""
        with np.errstate(all="ignore"):
            scale = np.sqrt(gram.diagonal().astype(FLOAT64) + ridge)
            unit = np.multiply(gram, (1 / scale).astype(gram.dtype), dtype=dtype)
            unit *= (1 / scale).astype(dtype)[:, None]
        np.fill_diagonal(unit, 1 + shift)  # the scale holds the ridge
        return unit, scale

    def cholesky(self, matrix: Array) -> tuple[Array, Array]:
        """Upper triangular U with UᵀU = the matrix, and a status that is 0 if there is one."""
        return scipy.linalg.get_lapack_funcs("potrf", (matrix,))(matrix.T)

    def triangular_inverse(self, upper: Array) -> Array:
        inverse, status = scipy.linalg.get_lapack_funcs("trtri", (upper,))(upper)
        return inverse * np.nan if status else inverse

    def eigenvalues(self, matrix: Array) -> Array:
        return np.linalg.eigvalsh(matrix) if np.isfinite(matrix).all() else np.full(len(matrix), np.nan)

    def eigenpairs(self, matrix: Array) -> tuple[Array, Array]:
        """The eigenvalues, and the eigenvectors as columns."""
        return np.linalg.eigh(matrix) if np.isfinite(matrix).all() else (self.eigenvalues(matrix), matrix)

    def singular_pairs(self, matrix: Array) -> tuple[Array, Array]:
        """The singular values, falling, and the right singular vectors as rows."""
        try:
            return np.linalg.svd(matrix, full_matrices=False)[1:]
        except np.linalg.LinAlgError:  # The older routine is ten times slower, and converges where this one may not.
            return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")[1:]

    def largest_ratio(self, matrix: Array, other: Array) -> Array:
        """The largest xᵀ·matrix·x / xᵀ·other·x."""
        try:
            return scipy.linalg.eigh(matrix, other, eigvals_only=True, subset_by_index=[len(other) - 1] * 2)[0]
        except np.linalg.LinAlgError:
            return np.array(np.nan)

    def attempt(self, work: Callable[["Algebra"], T]) -> T:
        """For a result's later use, when the device may be full, or lost to a fork."""
        return work(self)


HOST = Algebra()
