"""A's largest singular values and their right vectors: from its factor, or by a randomised block Krylov iteration."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .._base.device import to_host
from .._base.errors import warn
from .._base.random import Batch, Law, Stream, random_values
from .._base.threads import small_algebra
from .._base.types import HostArray
from .._costs.scores import affordable_krylov_passes
from .._factor.factor import has_room, require_room
from .._factor.full_precision import factorize
from .._factor.rank import RANK_TOLERANCE
from .._matrix.checked import CheckedMatrix
from .._matrix.passes import gram_of, gram_times

_SPARE = 4  # vectors beyond those that are wanted
_DEPTH = 12  # blocks in the basis before it is cut back
_USUAL_PASSES, _MOST_PASSES = 8, 500
_GRAM_RESOLVES = 1e-3  # of the largest singular value
_CLEAR_GAP = 0.01


class _Top(NamedTuple):
    values: HostArray  # singular values, falling; one more than there are vectors
    vectors: HostArray
    converged: bool = True


def _from_factor(matrix: CheckedMatrix, k: int) -> _Top:
    rows, d = matrix.rows, matrix.rows.d
    gram = to_host(rows.sum(gram_of))
    if np.isfinite(gram).all() and gram.max() > 1e-250:
        variances, axes = scipy.linalg.eigh(gram, subset_by_index=(d - k - 1, d - 1))
        if variances[1] > _GRAM_RESOLVES**2 * variances[-1]:
            return _Top(np.sqrt(variances[::-1].clip(0)), axes[:, :0:-1])
    root = factorize(rows, 0.0, matrix.labels, gram=gram).on_host().root
    _, values, directions = scipy.linalg.svd(np.vstack([root, np.zeros((d - len(root), d))]), lapack_driver="gesvd")
    values[len(root) :] = 0
    return _Top(values[: k + 1], directions[:k].T)


def _new_directions(basis: HostArray, candidates: HostArray) -> HostArray:
    for _ in range(2):
        candidates = scipy.linalg.qr(
            (candidates.T - candidates.T @ basis @ basis.T).T, mode="economic", check_finite=False
        )[0]
    return candidates


def _by_iteration(matrix: CheckedMatrix, k: int, angle: float, key: int, passes: int) -> _Top:
    """It goes on until the residuals put the vectors within `angle` of the true ones (Davis and Kahan)."""
    rows, width = matrix.rows, k + _SPARE
    residuals = random_values(Batch(key, rows.d, stream=Stream.PROJECTION), Law.NORMAL, range(rows.d), range(width))
    basis = images = np.empty((rows.d, 0))
    size = 0.0
    for _ in range(passes):
        fresh = _new_directions(basis, residuals)
        image = rows.sum(gram_times, fresh)
        basis, images, size = np.hstack([basis, fresh]), np.hstack([images, image]), np.maximum(size, abs(image).max())
        if not 1e-140 <= size <= 1e140:
            matrix.require_finite()
            return _Top(np.zeros(k + 1), basis[:, :k], converged=False)
        variances, turn = (part[..., ::-1] for part in np.linalg.eigh(basis.T @ images))
        vectors = basis @ turn[:, :width]
        residuals = images @ turn[:, :width] - vectors * variances[:width]
        sizes = np.linalg.norm(residuals, axis=0)
        gaps = np.maximum(variances[:k] - variances[k] - sizes[k], 1e-3 * variances[k - 1])
        if settled := bool((sizes[:k] <= np.maximum(angle * gaps, 1e-14 * variances[0])).all()):
            break
        if basis.shape[1] >= _DEPTH * width:
            basis, images = basis @ turn[:, : 3 * width], images @ turn[:, : 3 * width]
    resolved = 1e-14 * variances[0] <= max(angle, 1e-6) * variances[k - 1]
    return _Top(np.sqrt(variances[: k + 1].clip(0)), vectors[:, :k], settled and bool(resolved))


def _top(matrix: CheckedMatrix, k: int, angle: float, key: int) -> _Top:
    rows, d = matrix.rows, matrix.rows.d
    width = k + _SPARE
    passes = min(affordable_krylov_passes(rows, width), _MOST_PASSES) if has_room(d) else _MOST_PASSES
    if passes >= _USUAL_PASSES and (_DEPTH + 1) * width < d:
        with small_algebra(width):
            top = _by_iteration(matrix, k, angle, key, passes)
        if top.converged:
            return top
    require_room(d, f"rank={k} could not be resolved without them; lower rank, or rescale the columns")
    return _from_factor(matrix, k)


def top_basis(matrix: CheckedMatrix, k: int, tol: float | None, key: int) -> HostArray:
    """B such that the rows of A·B have the rank-k scores as their squared lengths."""
    values, vectors, _ = _top(matrix, k, 1e-10 if tol is None else min(tol, 1.0) / 1000, key)
    real = values[:k] > RANK_TOLERANCE * values[0]
    if not real.all():
        warn(f"rank={k} is above the rank of A, so the scores are those of its {real.sum()} directions")
    elif values[k] > (1 - _CLEAR_GAP) * values[k - 1]:
        warn(
            f"rank={k} is ill-defined: singular values {k} and {k + 1} are {values[k - 1]:.6g} and {values[k]:.6g}, "
            "so a small change in A changes the scores; choose a rank at a gap"
        )
    return vectors[:, real] / np.hypot(values[:k][real], math.sqrt(matrix.ridge))
