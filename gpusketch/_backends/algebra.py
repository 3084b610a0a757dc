"""Work on single d×d matrices. This does it on the host; a backend may offer a subclass for large ones."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import scipy.linalg
import scipy.sparse

from .._base.device import to_host
from .._base.products import outer_product, product
from .._base.types import Array, T


class Algebra:
    """Nothing here raises for a matrix that is not positive definite: a device could not do so without a wait."""

    xp: Any = np
    on_device: ClassVar[bool] = False

    def put(self, array: Array) -> Array:
        return to_host(array)

    def product(self, left: Array, right: Array) -> Array:
        return product(left, right)

    def plain_product(self, left: Array, right: Array) -> Array:
        """`product` for factors that are used many times over, and have no zeros worth looking for."""
        return left @ right

    def outer(self, root: Array) -> Array:
        """root·rootᵀ, exactly symmetric."""
        return outer_product(root)

    def squared_norms(self, rows: Array) -> Array:
        return np.einsum("ij,ij->i", rows, rows)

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

    def largest_ratio(self, matrix: Array, other: Array) -> Array:
        """The largest xᵀ·matrix·x / xᵀ·other·x."""
        try:
            return scipy.linalg.eigh(matrix, other, eigvals_only=True, subset_by_index=[len(other) - 1] * 2)[0]
        except np.linalg.LinAlgError:
            return np.nan

    def attempt(self, work: Callable[["Algebra"], T]) -> T:
        """For a result's later use, when the device may be full, or lost to a fork."""
        return work(self)


HOST = Algebra()
