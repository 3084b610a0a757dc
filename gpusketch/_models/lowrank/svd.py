"""The truncated SVD: right vectors from the Gram operator, then values and left vectors from A itself.

`eigenpairs.py` finds the top eigenvectors of the Gram matrix, which give the right vectors V. The eigenvalues are
squares and have lost half their digits, so one more pass forms A·V, and the SVD of that thin matrix gives the values
and the left vectors.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._base.device import array_module, to_host
from ..._base.errors import warn
from ..._base.progress import progress_bar
from ..._base.threads import small_algebra
from ..._base.types import FLOAT64, Array, HostArray
from ..._data.checked import CheckedMatrix
from ..._data.foreign import is_dask_array
from ..._data.passes import product_of, transposed_product_of
from ..._data.rows import require_one_part
from ..._linalg.gram import gram_of
from ..._linalg.orthonormal import orthonormalised
from ..._linalg.rank import RANK_TOLERANCE
from .eigenpairs import largest_eigenpairs
from .gram_operator import gram_operator

FULL_TOL = 1e-10  # the 10 digits that `svd` promises
_CLEAR_GAP = 0.01  # between two singular values, as a share of the larger
_SCORES_ANGLE = 1e-9  # between the computed and the true top directions, where no `tol` allows more
_GRAM_RESOLVES = 1e-3  # of the largest singular value; above it, A times a Gram matrix's eigenvector has 10 digits

_NEAR_THE_TOP = 0.1  # of the largest singular value; above it, that product has all but one of its digits


class _SingularVectors(NamedTuple):
    vectors: Array  # as columns
    of_rows: bool  # whether they are the left ones, as for a wide A
    values: HostArray  # of A·unit
    next_value: float  # a lower bound
    unit: float


class Triplets(NamedTuple):
    left: Array  # where A's rows are
    values: HostArray
    right: HostArray  # as rows


def _top_vectors(matrix: CheckedMatrix, k: int, tol: float, key: int, progress: bool | None) -> _SingularVectors:
    gram = gram_operator(matrix, key)
    with progress_bar(progress, 0, unit="pass") as bar:
        pairs = largest_eigenpairs(gram, k, tol, key, bar)
    values = np.sqrt(pairs.values)
    found = _SingularVectors(pairs.vectors.T, gram.of_rows, values, math.sqrt(pairs.next_value), gram.unit)
    # A·V must be U·S to rounding, and only vectors as good as these give that with no product for it.
    if not gram.of_rows or (pairs.is_exact and values[-1] > _NEAR_THE_TOP * values[0]):
        return found
    basis, whitener, _ = orthonormalised(
        transposed_product_of(require_one_part(matrix.rows, "A·Aᵀ"), found.vectors * gram.unit)
    )
    return found._replace(vectors=basis @ array_module(basis).asarray(whitener), of_rows=False)


def singular_triplets(matrix: CheckedMatrix, k: int, tol: float, key: int, progress: bool | None) -> Triplets:
    return _triplets_within(matrix, _top_vectors(matrix, k, tol, key, progress))


def _triplets_within(matrix: CheckedMatrix, found: _SingularVectors) -> Triplets:
    """The SVD of A·V for the right vectors V, or of Aᵀ·U. It squares nothing, so small values keep their digits."""
    rows, vectors = matrix.rows, to_host(found.vectors)
    k = len(found.values)
    if found.of_rows:
        images = transposed_product_of(require_one_part(rows, "A·Aᵀ"), vectors * found.unit)
    else:
        images = rows.tabulate(partial(product_of, right=vectors * found.unit), k, FLOAT64)
    # Lazy images would take several tasks for each chunk.
    gram = gram_of(rows, basis=vectors * found.unit).matrix if is_dask_array(images) else None
    basis, whitener, root = orthonormalised(images, gram)
    with small_algebra(k):
        image_turn, values, own_turn = scipy.linalg.svd(root, lapack_driver="gesvd")
    turn, own = whitener @ image_turn, own_turn @ vectors.T
    put = array_module(basis).asarray
    right = to_host(put(turn.T) @ basis.T) if found.of_rows else own
    # The largest entry of each right vector is made positive, so that signs do not depend on the seed.
    signs = np.sign(right[np.arange(k), np.abs(right).argmax(axis=1)])
    left = put(own.T * signs) if found.of_rows else basis @ put(turn * signs)
    return Triplets(left, values / found.unit, right * signs[:, None])


def top_basis(matrix: CheckedMatrix, k: int, tol: float | None, key: int, progress: bool | None) -> HostArray:
    """B such that the rows of A·B have the rank-k leverage scores as their squared lengths."""
    angle = _SCORES_ANGLE if tol is None else min(tol, 1.0) / 1000
    # By the theorem of Davis and Kahan, the angle is at most the residual over the gap.
    found = _top_vectors(matrix, k, angle * _CLEAR_GAP, key, progress)
    vectors = to_host(found.vectors)
    values = found.values / found.unit
    next_value = found.next_value / found.unit
    if found.of_rows or values[-1] < _GRAM_RESOLVES * values[0]:
        triplets = _triplets_within(matrix, found)
        vectors, values = triplets.right.T, triplets.values
    is_real = values > RANK_TOLERANCE * matrix.rows.cancellation * values[0]
    if not is_real.all():
        warn(f"rank={k} is above the rank of A, so the scores are those of its {is_real.sum()} directions")
    elif next_value > (1 - _CLEAR_GAP) * values[-1]:
        warn(
            f"rank={k} is ill-defined: singular values {k} and {k + 1} are {values[-1]:.6g} and {next_value:.6g}, "
            "so a small change in A changes the scores; choose a rank at a gap"
        )
    return vectors[:, is_real] / np.hypot(values[is_real], math.sqrt(matrix.ridge))
