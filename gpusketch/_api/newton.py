"""`newton_sketch`, the Distributed Newton Sketch, and its result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends.choice import within_device_memory
from .._base.checks import check_client, check_correction, check_integer, check_number, check_optional_integer
from .._base.errors import warn
from .._base.random import seeding_from
from .._base.threads import small_algebra
from .._base.types import Array, HostArray, Seed, public
from .._data.checked import check_matrix
from .._data.foreign import check_same_index
from .._estimate.cluster import runner_for
from .._estimate.inversion import chosen_m
from .._models.newton.descent import Descent, NewtonStep
from .._models.newton.hessian import SKETCHES_PER_STEP, InverseHessians, RoundedInverseHessians, SketchedInverseHessians
from .._models.newton.losses import MULTINOMIAL, Terms, loss_from
from .._models.newton.observed import observed_rows
from .._sketch.families.base import Family, sketch_work
from .._sketch.families.registry import family_from

_FEWEST_STEPS = 4  # that a fit takes, for the choice of a backend
DEFAULT_TOL = 1e-14  # some tens of eps: as close to its minimum as the objective can be seen to be


@public
@dataclass(frozen=True)
class NewtonResult:
    """What `newton_sketch` returns.

    Attributes
    ----------
    x : array, (d,)
        The solution.
    converged : bool
        If it is False, a warning has said why.
    n_iter : int
        The steps taken.
    history : tuple of NewtonStep
        One for each.
    objective : float
        At x.
    columns : tuple or None
        X's column names.

    Examples
    --------
    >>> import gpusketch as gs
    >>> fit = gs.newton_sketch([[1.0]] * 4, [1, 1, 1, 0], method="exact")
    >>> fit.converged, fit.x.round(4).tolist()
    (True, [1.0986])
    """

    x: Array
    converged: bool
    n_iter: int
    history: tuple[NewtonStep, ...]
    objective: float
    columns: tuple[Any, ...] | None  # X's column names


@within_device_memory
def newton_sketch(
    X: Any,
    y: Any,
    *,
    loss: str | Callable[[Array, Array], Terms] = "logistic",
    ridge: float = 0.0,
    weights: Any = None,
    offset: Any = None,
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
    """Minimise (1/n)·Σ wᵢ·loss(xᵀφᵢ + offsetᵢ, yᵢ) + (ridge/2)·‖x‖², where φᵢ are the rows of X.

    Each step applies the average of q corrected inverse Hessian sketches to the exact gradient, with
    a line search. Near the solution the error shrinks by about sqrt(d / (q·(m - d))) a step.
    Where sketched steps stall, as under weights of very unequal size, it goes on with exact ones.
    Separable data, or no convergence, gives a warning and ``converged=False``.

    Parameters
    ----------
    loss : {"logistic", "squared", "poisson"} or callable
        log(1 + exp(z)) - y·z; (z - y)² / 2; exp(z) - y·z. A logistic y is a proportion, a boolean,
        -1 or 1, or a categorical whose second level counts as 1. Or a convex
        ``loss(z, y)`` that returns the value and its first two derivatives in z, elementwise. It is
        called on blocks of rows, from several threads, with CuPy arrays on the CUDA backend.
    offset : array_like, (n,), optional
        Added to the predictions, such as the logarithm of an exposure.
    m, q : int, optional
        The size and number of the sketches in each step: max(8·d, 64) and 4 by default.
    tol : float
        Stop once the objective is within tol, relative to its size, of the minimum, and a step moves
        no prediction by more than 10·√tol of its scale.
    method : str or sketch family
        "exact" takes the Hessian from all the rows, rounded at random where that is faster.
    callback : callable, optional
        Called with x after each step.
    X : array_like, sparse matrix or table, (n, d)
        It gets no intercept.
    y : array_like, (n,)
        The targets.
    ridge : float
        The weight of the penalty.
    weights : array_like, (n,), optional
        Non-negative.

    Returns
    -------
    NewtonResult
        The solution is its ``x``.

    References
    ----------
    Dereziński, Liao, Dobriban, Mahoney, "Sparse sketches with small inversion bias", arXiv:2011.10695.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> fit = gs.newton_sketch(np.ones((40, 1)), np.arange(40) < 30, rng=0)
    >>> fit.converged, bool(np.isclose(fit.x[0], np.log(3)))
    (True, True)
    """
    chosen_loss = loss_from(loss)
    family = family_from(method)
    correction = check_correction(correction)
    tol = check_number("tol", tol)
    max_iter = check_integer("max_iter", max_iter)
    m = check_optional_integer("m", m)
    q = SKETCHES_PER_STEP if q is None else check_integer("q", q)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got callback={callback!r}")
    key = seeding_from(rng).key
    client = check_client(client)
    matrix = check_matrix(X, ridge=ridge, weights=weights, backend=backend, name="X", client=client, skip_zeros=True)
    if family is not None:
        step_work = q * sketch_work(family, matrix.rows, chosen_m(family, matrix.rows, m))
        matrix = matrix.suited_to(_FEWEST_STEPS * step_work)
    check_same_index(X=X, y=y, weights=weights, offset=offset)
    rows = observed_rows(matrix.rows, y, offset, chosen_loss)
    start = np.zeros((rows.d, y.shape[1]) if chosen_loss is MULTINOMIAL else rows.d)

    def watch(x: HostArray) -> None:
        if callback is not None:
            callback(matrix.residence.deliver(x.copy()))

    with runner_for(matrix, client) as runner, small_algebra(rows.d):
        hessians: InverseHessians | None = None
        if family is not None and start.ndim == 1:
            hessians = SketchedInverseHessians(family, key, chosen_m(family, rows, m), q, correction, runner)
        elif start.ndim == 1 and RoundedInverseHessians.is_possible(rows):
            hessians = RoundedInverseHessians(key)
        descent = Descent(matrix, rows, start, chosen_loss, tol=tol, max_iter=max_iter, watch=watch)
        complaint = descent.run(hessians).complaint(max_iter)
    if complaint:
        warn(f"newton_sketch did not converge: {complaint}")
    return NewtonResult(
        x=matrix.residence.deliver(descent.point.x),
        converged=complaint is None,
        n_iter=len(descent.history),
        history=tuple(descent.history),
        objective=descent.point.value,
        columns=matrix.labels.columns,
    )
