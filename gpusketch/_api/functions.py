"""The one-call functions."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._backends.choice import within_device_memory
from .._base.checks import (
    check_confidence,
    check_correction,
    check_flag,
    check_integer,
    check_number,
    check_optional_integer,
    check_start,
)
from .._base.device import to_host
from .._base.errors import warn
from .._base.files import PathLike
from .._base.random import UNSEEDED, seeding_from
from .._base.types import FLOAT64, Array, Seed
from .._data.checked import check_matrix
from .._data.inputs import as_values
from .._data.stacks import check_problems, diagonals_of, is_stack
from .._estimate.costs import drawing_work
from .._estimate.goal import StoppingRule
from .._estimate.job import Job, Stages, open_job, require_sketching
from .._estimate.results.estimate import Estimate, record_of
from .._estimate.results.stack import EstimateStack
from .._estimate.routes import check_method, estimate
from .._estimate.stacks import stack_record
from .._estimate.sums import error_of_spectrum
from .._linalg.factor import require_room
from .._linalg.factorize import exact_factor
from .._linalg.gram import gram_of
from .._linalg.stacked import check_question
from .._linalg.targets import check_target
from .._sketch.families.base import Family
from .._sketch.families.registry import family_from
from .._sketch.families.sampled import LESS
from .drawing import draw_inverses, draw_sketches


@within_device_memory
def inverse_gram(
    A: Any,
    tol: float | None = None,
    *,
    target: Any = "spectral",
    confidence: float = 0.95,
    ridge: float = 0.0,
    damp: float = 0.0,
    pinv: bool | float = False,
    weights: Any = None,
    center: bool = False,
    rng: Seed = None,
    backend: str = "auto",
    progress: bool | None = None,
) -> Any:
    """(AᵀA)⁻¹ by the fastest route: exact without `tol`, and otherwise perhaps from rounded or sketched rows.

    It takes no fingerprint of A, so the result can be saved, but not merged or resumed.

    Parameters
    ----------
    A : array_like, sparse matrix or table, (n, d) or (g, n, d)
        On the host or a device, or a Dask array or DataFrame. Three dimensions are a stack of g separate problems.
    tol : float, optional
        The relative error allowed in the target's values. ``error_of`` tells what was reached, and ``route`` how.
    weights : array_like, (n,) or (g, n), optional
        Non-negative. AᵀA then stands for Aᵀ·diag(weights)·A.

    Returns
    -------
    Estimate or EstimateStack
        The latter for a stack.

    Examples
    --------
    >>> import gpusketch as gs
    >>> est = gs.inverse_gram([[1, 0], [0, 2], [1, 0]])
    >>> est.matrix.round(9).tolist(), est.route
    ([[0.5, 0.0], [0.0, 0.25]], 'exact')
    """
    values = check_target(target)
    confidence = check_confidence(confidence)
    rule = None if tol is None else StoppingRule(check_number("tol", tol), values, confidence)
    job = Job(rule=rule, target=values, progress=check_flag("progress", progress))
    seeding = UNSEEDED if tol is None and rng is None else seeding_from(rng)
    if is_stack(A):
        stack = check_problems(A, weights, center, backend)
        values.require_fit(stack.data.shape[2], None)
        question = check_question(ridge, damp, pinv, stack.epsilon)
        return EstimateStack(stack_record(stack, question, rule.tol if rule else None), stack.residence)
    matrix = check_matrix(
        A, ridge=ridge, weights=weights, center=center, backend=backend, skip_zeros=True, any_order=True
    )
    matrix = replace(matrix, is_casual=True).regularised(damp, pinv)
    matrix.require_tall()
    return estimate(Stages(matrix, LESS(), seeding), "auto", job)


@within_device_memory
def inverse_covariance(
    A: Any,
    m: int | None = None,
    q: int | None = None,
    *,
    tol: float | None = None,
    target: Any = "spectral",
    confidence: float = 0.95,
    method: str | Family = "less",
    ridge: float = 0.0,
    damp: float = 0.0,
    pinv: bool | float = False,
    weights: Any = None,
    center: bool = False,
    correction: str | float = "auto",
    rng: Seed = None,
    backend: str = "auto",
    progress: bool | None = None,
    start: int = 0,
    checkpoint: PathLike | None = None,
    client: Any = None,
) -> Estimate:
    """Estimate (AᵀA)⁻¹ by averaging the corrected inverses of q sketches.

    Use it to choose a sketch, to resume a run or to merge several. For the answer alone, `inverse_gram` is faster.
    With LESS each inverse has bias O(√d / m), and the noise in the average is close to 2·sqrt(d / (q·(m - d))). AᵀA is
    not divided by n, and is centred only on request.

    Parameters
    ----------
    q : int, optional
        The number of sketches, 100 by default. With `tol`, the most to draw.
    tol : float, optional
        Add sketches until ``error_of(target, confidence=confidence)`` is at most this. Where `m`, `q`, the family,
        the correction or rounding rule that out, it warns and names the cause.
    method : str or sketch family
        A name such as "less" or "exact", or a value such as ``LESS(nnz_per_row=4)``. "auto" takes the route of
        `inverse_gram`.

    Returns
    -------
    Estimate
        It can be merged with others from the same data.

    Raises
    ------
    RankDeficientError
        If A's columns are dependent, to within the rounding of its entries, and there is no `ridge`, `damp` or `pinv`.

    References
    ----------
    Dereziński, Liao, Dobriban, Mahoney, "Sparse sketches with small inversion bias", arXiv:2011.10695.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> A = np.random.default_rng(0).standard_t(3, (5000, 8))
    >>> est = gs.inverse_covariance(A, tol=0.05, rng=0)
    >>> gs.spectral_error(est, A) < 0.05
    True
    """
    with open_job(
        m=m,
        q=q,
        start=start,
        tol=tol,
        target=target,
        confidence=confidence,
        correction=correction,
        progress=progress,
        checkpoint=checkpoint,
        client=client,
    ) as job:
        way, family = check_method(method)
        seeding = job.reseeded(seeding_from(rng))
        matrix = check_matrix(
            A,
            ridge=ridge,
            weights=weights,
            center=center,
            backend=backend,
            client=job.client,
            skip_zeros=way != "sketch",
            any_order=way != "sketch",
        ).regularised(damp, pinv)
        matrix.require_tall()
        stages = Stages(matrix, family, seeding)
        if way == "sketch":
            stages = stages.suited_to(drawing_work(family, matrix.rows, job))
        return estimate(stages, way, job)


@within_device_memory
def inverse_estimates(
    A: Any, m: int, q: int, *, start: int = 0, correction: str | float = "auto", **options: Any
) -> Array:
    """The q corrected inverses that `inverse_covariance` averages.

    Parameters
    ----------
    **options
        Those of `Sketcher`.

    Returns
    -------
    array, (q, d, d)
        A singular sketch gives all NaN, and a warning.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> A = np.random.default_rng(0).standard_normal((500, 3))
    >>> each = gs.inverse_estimates(A, 24, 10, rng=1)
    >>> np.allclose(each.mean(axis=0), gs.inverse_covariance(A, 24, 10, rng=1).matrix)
    True
    """
    m = check_integer("m", m)
    q = check_integer("q", q)
    start = check_start(start)
    correction = check_correction(correction)
    return draw_inverses(_checked_stages(A, **options).suited_to_drawing(m, q), m, q, start, correction)


def _checked_stages(
    A: Any,
    method: object = "less",
    *,
    ridge: object = 0.0,
    damp: object = 0.0,
    pinv: object = False,
    weights: Any = None,
    center: bool = False,
    rng: Seed = None,
    backend: str = "auto",
) -> Stages:
    family = require_sketching(family_from(method))
    seeding = seeding_from(rng)
    matrix = check_matrix(A, ridge=ridge, weights=weights, center=center, backend=backend).regularised(damp, pinv)
    matrix.require_tall()
    return Stages(matrix, family, seeding)


@within_device_memory
def sketch(
    A: Any,
    m: int,
    q: int | None = None,
    *,
    start: int = 0,
    method: str | Family = "less",
    ridge: float = 0.0,
    weights: Any = None,
    center: bool = False,
    rng: Seed = None,
    backend: str = "auto",
) -> Array:
    """S·A as an (m, d) array, or q independent sketches as (q, m, d), with E[SᵀS] = I.

    Returns
    -------
    array, (m, d) or (q, m, d)
        In float32 for float32 or half-precision data, and otherwise in float64.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> gs.sketch(np.ones((100, 2), np.float32), 8, q=3, rng=0).dtype
    dtype('float32')
    """
    m = check_integer("m", m)
    q = check_optional_integer("q", q)
    start = check_start(start)
    stages = _checked_stages(A, method, ridge=ridge, weights=weights, center=center, rng=rng, backend=backend)
    return draw_sketches(stages.suited_to_drawing(m, q or 1), m, q, start)


@within_device_memory
def spectral_error(
    Q: Any, A: Any, *, ridge: float | None = None, weights: Any = None, center: bool | None = None
) -> float:
    """The smallest η with C / (1 + η) ⪯ Q ⪯ (1 + η)·C, for C = (Aᵀ·diag(weights)·A + ridge·I)⁻¹.

    This computes the exact answer, so it costs n·d².

    Parameters
    ----------
    Q : Estimate or array_like, (d, d)
        Of a matrix, the symmetric part counts.
    ridge, center : optional
        By default those of the estimate itself, its damping included. For a matrix, 0 and False.

    Returns
    -------
    float
        It is infinite if Q is not positive definite.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> round(gs.spectral_error(np.diag([1.1, 0.8]), np.eye(2)), 6)
    0.25
    """
    own = Q.settings if isinstance(Q, Estimate) else {}
    ridge = own.get("ridge", 0.0) if ridge is None else ridge
    center = own.get("center", False) if center is None else center
    if own.get("weights") and weights is None:
        warn("Q was made with weights, which it does not hold, and is compared with A without them; pass weights=")
    matrix = check_matrix(A, ridge=ridge, weights=weights, center=center, skip_zeros=True)
    d = matrix.rows.d
    matrix = matrix.regularised(0.0, pinv=own.get("pinv", isinstance(Q, Estimate) and Q.rank < d))
    matrix.require_tall()
    given = record_of(Q).root if isinstance(Q, Estimate) else as_values(Q, "Q", d, per="column of A", columns=True)
    if len(given) != d or (given.shape != (d, d) and not matrix.pinv):
        raise ValueError(f"Q must have shape {(d, d)} to match A, got shape {given.shape}")
    factor = exact_factor(matrix)
    root = factor.root
    given = factor.algebra.put(given).astype(FLOAT64, copy=False)
    linalg = factor.algebra.xp.linalg
    if isinstance(Q, Estimate) and Q.rank < factor.rank:
        return math.inf
    if isinstance(Q, Estimate):
        return error_of_spectrum(to_host(linalg.svd(root @ given, compute_uv=False)) ** 2)
    return error_of_spectrum(to_host(linalg.eigvalsh(root @ ((given + given.T) / 2) @ root.T)))


@within_device_memory
def gram(A: Any, *, weights: Any = None, center: bool = False, backend: str = "auto") -> Array:
    """The exact Aᵀ·diag(weights)·A, with no copy of A.

    Parameters
    ----------
    A : array_like, sparse matrix or table, (n, d) or (g, n, d)
        As in `inverse_gram`.

    Returns
    -------
    array, (d, d) or (g, d, d)
        In float64.

    Examples
    --------
    >>> import gpusketch as gs
    >>> gs.gram([[1, 0], [3, 2]], center=True).tolist()
    [[2.0, 2.0], [2.0, 2.0]]
    """
    if is_stack(A):
        stack = check_problems(A, weights, center, backend)
        grams = stack.all_grams()
        stack.require_finite(to_host(diagonals_of(grams)))
        return stack.residence.deliver(grams)
    matrix = check_matrix(A, weights=weights, center=center, backend=backend, skip_zeros=True, any_order=True)
    require_room(matrix.rows.d, squares=4)
    product = gram_of(matrix.rows).matrix
    if not np.isfinite(to_host(product.diagonal())).all():
        matrix.require_finite()
        raise ValueError("the Gram matrix of A overflows float64; rescale its columns or weights")
    return matrix.residence.deliver(product)
