"""`leverage_scores`, and its choice of a way."""

import math
from typing import Any

import numpy as np

from .._backends.choice import within_device_memory
from .._base.checks import check_choice, check_confidence, check_flag, check_number, check_optional_integer
from .._base.errors import warn
from .._base.random import seeding_from
from .._base.types import FLOAT64, Array, HostArray, Seed
from .._data.checked import CheckedMatrix, check_matrix
from .._data.rows import Rows, RowSet, reads_no_entries
from .._data.zeros import without_empty_columns
from .._linalg.factor import Factor, has_room, require_room
from .._linalg.factorize import wide_factor
from .._models.lowrank.svd import top_basis
from .._sketch.leverage.costs import compiled_scores_work, iterating_pays
from .._sketch.leverage.many_columns import probed_scores
from .._sketch.leverage.preparation import PreparedMatrix, prepare, prepare_within
from .._sketch.leverage.scores import MOST_PROBES, Accuracy, Scores, with_scores


@within_device_memory
def leverage_scores(
    A: Any,
    *,
    tol: float | None = None,
    confidence: float = 0.95,
    rank: int | None = None,
    method: str = "auto",
    ridge: float = 0.0,
    damp: float = 0.0,
    weights: Any = None,
    center: bool = False,
    rng: Seed = None,
    backend: str = "auto",
    progress: bool | None = None,
) -> Array:
    """The leverage score wᵢ·aᵢᵀ(Aᵀ·diag(w)·A + ridge·I)⁺aᵢ of each row, in float64. A may have any rank.

    Parameters
    ----------
    tol : float, optional
        Each score is within a factor 1 + tol of the true one, with probability `confidence`. A sparse A with too
        many columns for a d×d matrix needs it.
    rank : int, optional
        Give the scores of A's top `rank` left singular vectors. It warns if there is no gap after them.
        `tol` then bounds the root of each score to within √rank·tol/1000, and so is relative only for scores
        above about rank/50,000.
    method : {"auto", "exact", "sketch"}
        "auto" is exact without `tol`, and takes the fastest way with it. "sketch" takes O(nnz·log n + d³·log d).
        Without `tol`, it has all rows within a factor of 3 at once, but for about 1 run in 1,000.

    Returns
    -------
    array, (n,)
        From 0 to 1. For Dask input it is a dask.array.

    Examples
    --------
    >>> import gpusketch as gs
    >>> gs.leverage_scores([[1, 0], [0, 1], [0, 1]]).round(6).tolist()
    [1.0, 0.5, 0.5]
    >>> gs.leverage_scores([[1, 0], [0, 1], [0, 1]], rank=1).round(6).tolist()
    [0.0, 0.5, 0.5]
    """
    check_choice("method", method, ("auto", "exact", "sketch"))
    confidence = check_confidence(confidence)
    rank = check_optional_integer("rank", rank)
    progress = check_flag("progress", progress)
    accuracy = None if tol is None else Accuracy(check_number("tol", tol), confidence)
    if method == "exact":
        accuracy = None

    # Empty columns change no score, and a sparse matrix may have very many.
    given = A
    A = without_empty_columns(given, least=1 if rank is None else rank + 1)
    key = seeding_from(rng).key
    matrix = check_matrix(A, ridge=ridge, weights=weights, center=center, backend=backend, skip_zeros=True)
    # The mean diagonal counts the empty columns too.
    share = check_number("damp", damp, allow_zero=True) * matrix.rows.d / getattr(given, "shape", [matrix.rows.d])[-1]
    matrix = matrix.regularised(share, pinv=False).suited_to(compiled_scores_work(matrix.rows))
    rows = matrix.rows
    if rank is not None and rank > min(rows.n, rows.d):
        shape = getattr(given, "shape", (rows.n, rows.d))
        raise ValueError(f"rank must be at most {min(shape)} for A of shape {tuple(shape)}, got rank={rank}")

    scale = 1.0
    if rank is not None and rank < rows.d:
        basis = top_basis(matrix, rank, accuracy.tol if accuracy else None, key, progress)
        scored = rows.map(with_scores, basis, FLOAT64)
    elif not rows.sparse and method != "sketch" and (wide := wide_factor(matrix)) is not None and wide.rank:
        scored = rows.map(with_scores, _under_ridge(wide, matrix.ridge), FLOAT64)
    elif accuracy is not None and (probed := _by_iteration(matrix, accuracy, key, progress)) is not None:
        scored = probed
    else:
        prepared = _prepared(matrix, method, accuracy, key)
        scored = prepared.rows
        if not prepared.exact:
            scale = prepared.score_scale
    return matrix.residence.deliver(scored.collect(_final_scores, scale))


def _under_ridge(factor: Factor, ridge: float) -> HostArray:
    """A whitener for the factor's own rows. A ridge shrinks each of their singular directions by itself."""
    if not ridge:
        return factor.whitener
    turn, values, _ = np.linalg.svd(factor.root, full_matrices=False)
    return np.asarray(factor.whitener @ (turn * values / np.hypot(values, math.sqrt(ridge))))


def _by_iteration(matrix: CheckedMatrix, accuracy: Accuracy, key: int, progress: bool | None) -> RowSet[Scores] | None:
    """None where d×d matrices are the better way."""
    rows = matrix.rows
    probes = accuracy.probes()
    if not rows.sparse or (has_room(rows.d) and not iterating_pays(rows, probes)):
        return None
    if probes >= MOST_PROBES:
        raise ValueError(f"tol={accuracy.tol:g} would take over {MOST_PROBES:,} probes; raise tol")
    scored, converged = probed_scores(matrix, probes, key, progress)
    if not converged and has_room(rows.d):
        return None
    if not converged:
        warn(
            f"tol={accuracy.tol:g} may not hold: the iteration did not converge; "
            "centre columns with a large offset, or pass ridge="
        )
    return scored


def _prepared(matrix: CheckedMatrix, method: str, accuracy: Accuracy | None, key: int) -> PreparedMatrix:
    advice = "pass tol=, such as tol=0.25, which needs none"
    require_room(matrix.rows.d, advice if matrix.rows.sparse else "pass rank=, or use fewer columns")
    if accuracy is not None:
        return prepare_within(matrix, accuracy, key, must_sketch=method == "sketch")
    return prepare(matrix, "sketch" if method == "sketch" else "exact", key)


@reads_no_entries
def _final_scores(rows: Rows[Scores], scale: float) -> Array:
    return (rows.facts.values * scale).clip(0.0, 1.0)
