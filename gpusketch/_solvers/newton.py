"""The Distributed Newton Sketch."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._averaging.cluster import runner_for
from .._averaging.sizes import chosen_m
from .._base.checks import check_client, check_correction, check_integer, check_number, check_optional_integer
from .._base.errors import warn
from .._base.random import seeding_from
from .._base.threads import small_algebra
from .._base.types import Array, HostArray, Seed, public
from .._families.base import Family, sketch_work
from .._families.registry import family_from
from .._matrix.checked import CheckedMatrix, check_matrix
from .._matrix.rows import RowSet, Targets
from .hessian import SketchedInverseHessians, exact_inverse_hessian
from .losses import Loss, Terms, loss_from
from .objective import evaluate, line_search

DEFAULT_TOL = 1e-14
_DEFAULT_Q = 4
_SETTLED = 0.1  # a change of a prediction, on the log scale
_VANISHED = 1e-28  # of the objective at the start: all that rounding leaves of a perfect fit
_PATIENCE = 6


@public
@dataclass(frozen=True)
class NewtonStep:
    objective: float  # after the step
    gap: float  # the estimated distance of the objective from its minimum, before the step
    step: float  # the length that the line search took; 1 is the full step
    refreshed: bool  # whether scores were computed afresh


@public
@dataclass(frozen=True)
class NewtonResult:
    """What `newton_sketch` returns."""

    x: Array
    converged: bool
    n_iter: int
    history: tuple[NewtonStep, ...]
    objective: float
    columns: tuple[Any, ...] | None  # X's column names


def newton_sketch(
    X: Any,
    y: Any,
    *,
    loss: str | Callable[[Array, Array], Terms] = "logistic",
    ridge: float = 0.0,
    weights: Any = None,
    m: int | None = None,
    q: int | None = None,
    tol: float = DEFAULT_TOL,
    max_iter: int = 100,
    method: str | Family = "less",
    correction: str | float = "auto",
    rng: Seed = None,
    backend: str = "auto",
    callback: Callable[[Array], object] | None = None,
    client: Any = None,
) -> NewtonResult:
    """Minimise (1/n)·Σ wᵢ·loss(xᵀφᵢ, yᵢ) + (ridge/2)·‖x‖², where φᵢ are the rows of X.

    Each step applies the average of q corrected inverse Hessian sketches to the exact gradient, with
    a line search [1]_. Near the solution the error shrinks by about sqrt(d / (q·(m - d))) a step.
    Separable data, or no convergence, gives a warning and ``converged=False``.

    Parameters
    ----------
    loss : {"logistic", "squared", "poisson"} or callable
        log(1 + exp(∓z)) for y in {0, 1} or {-1, 1}; (z - y)² / 2; exp(z) - y·z. Or a convex
        ``loss(z, y)`` that returns the value and its first two derivatives in z, elementwise. It is
        called on blocks of rows, from several threads, with CuPy arrays on the CUDA backend.
    m, q : int, optional
        The size and number of the sketches in each step: max(8·d, 64) and 4 by default.
    tol : float
        Stop once the objective is within tol, relative to its size, of the minimum.
    method : str or sketch family
        "exact" gives plain Newton steps.
    callback : callable, optional
        Called with x after each step.

    The other parameters are those of `inverse_covariance`.

    References
    ----------
    .. [1] Dereziński, Liao, Dobriban, Mahoney, "Sparse sketches with small inversion bias",
       arXiv:2011.10695.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> fit = gs.newton_sketch(np.ones((40, 1)), np.arange(40) < 30, rng=0)
    >>> fit.converged, bool(np.isclose(fit.x[0], np.log(3)))
    (True, True)
    """
    chosen_loss, family, correction = loss_from(loss), family_from(method), check_correction(correction)
    tol, max_iter = check_number("tol", tol), check_integer("max_iter", max_iter)
    m, q = check_optional_integer("m", m), _DEFAULT_Q if q is None else check_integer("q", q)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got callback={callback!r}")
    key, client = seeding_from(rng).key, check_client(client)
    matrix = check_matrix(X, ridge=ridge, weights=weights, backend=backend, name="X", client=client)
    if family is not None:
        matrix = matrix.suited_to(4 * q * sketch_work(family, matrix.rows, chosen_m(family, matrix.rows, m)))
    rows = matrix.rows.with_targets(y, "y")[0]
    if chosen_loss.check_targets:
        chosen_loss.check_targets(rows)
    with runner_for(matrix, client) as runner, small_algebra(rows.d):
        sketched = family and SketchedInverseHessians(family, key, chosen_m(family, rows, m), q, correction, runner)
        hessians = sketched or exact_inverse_hessian
        result, complaint = _iterate(matrix, rows, chosen_loss, hessians, tol, max_iter, callback)
    if sketched:
        sketched.report()
    if complaint:
        warn(f"newton_sketch did not converge: {complaint}")
    return result


def _iterate(
    matrix: CheckedMatrix,
    rows: RowSet[Targets],
    loss: Loss,
    hessians: Callable[[CheckedMatrix], tuple[HostArray, bool]],
    tol: float,
    max_iter: int,
    callback: Callable[[Array], object] | None,
) -> tuple[NewtonResult, str]:
    point = evaluate(rows, np.zeros(rows.d), loss, matrix.ridge)
    if not math.isfinite(point.value):
        matrix.require_finite()
        raise ValueError("the loss or its gradient is not finite at x = 0; rescale X and y, or check the loss")
    floor, history, adrift = _VANISHED * point.magnitude, list[NewtonStep](), list[float]()
    complaint = f"it stopped at max_iter={max_iter}; raise max_iter, m or q, or pass ridge="
    while len(history) < max_iter:
        root, refreshed = hessians(replace(matrix, rows=point.rows))
        whitened = root.T @ point.gradient
        gap = float(whitened @ whitened) / 2
        close = gap <= tol * point.magnitude + floor
        found = line_search(point, -root @ whitened, loss, matrix.ridge)
        if found is None:
            complaint = "" if close else "no step lowers the objective; raise tol, or check the loss's derivatives"
            break
        point, step = found
        history.append(NewtonStep(point.value, gap, step, refreshed))
        if callback is not None:
            callback(matrix.residence.deliver(point.x.copy()))

        # Without a minimiser the objective settles, but some predictions move on at an undiminished pace.
        moving = loss.flattens and point.movement > _SETTLED * step
        if close and not moving:
            complaint = ""
            break
        settled = gap <= 1e-12 * history[0].gap or close
        adrift = [*adrift, point.movement / step] if moving and settled and not matrix.ridge else []
        if len(adrift) >= _PATIENCE and adrift[-1] > adrift[-_PATIENCE] / 2:
            complaint = "the data are separable, so some coefficients grow without bound; pass ridge= greater than 0"
            break
    x = matrix.residence.deliver(point.x)
    return NewtonResult(x, not complaint, len(history), tuple(history), point.value, matrix.labels.columns), complaint
