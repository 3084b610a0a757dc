"""`lstsq`, and its result."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends.choice import within_device_memory
from .._base.checks import check_number, check_optional_integer
from .._base.device import to_host
from .._base.errors import warn
from .._base.types import Array, Seed, public
from .._data.checked import check_matrix
from .._data.foreign import check_same_index
from .._models.lstsq.request import Request
from .._models.lstsq.solve import solve
from .._sketch.families.base import Family
from .._sketch.families.registry import family_from
from .._sketch.families.sampled import LESS

_SMALLEST_ROOT, _LARGEST_ROOT = 1.5e-154, 1.3e154  # of a normal float64


@public
@dataclass(frozen=True)
class LstsqResult:
    """What `lstsq` returns. With several right-hand sides, norms and variances have one entry for each.

    Attributes
    ----------
    x : array, (d,) or (d, k)
        The solution.
    converged : bool
        Whether it is as accurate as was asked for.
    n_iter : int
        The steps of conjugate gradients.
    residual_norm : float or array
        ‖A·x - b‖, with the weights.
    rank, df_resid : int
        The rank of A, and the rows of positive weight less that.
    columns : tuple or None
        A's column names.
    route : str
        "exact", "rounded", "sketch" or "wide".

    Examples
    --------
    >>> import gpusketch as gs
    >>> fit = gs.lstsq([[1, 1], [1, 1], [1, 1]], [1, 2, 3])
    >>> fit.rank, fit.df_resid, fit.x.round(9).tolist()
    (1, 2, [1.0, 1.0])
    """

    x: Array
    converged: bool
    n_iter: int  # 0 for a direct solve
    residual_norm: float | Array  # ‖√weights·(A·x - b)‖, without the ridge term
    rank: int
    df_resid: int  # the rows of positive weight, less the rank
    columns: tuple[Any, ...] | None  # A's column names
    route: str = "unknown"  # "exact", "rounded", "sketch" or "wide"; earlier releases stored none

    @property
    def residual_std(self) -> float | Array:
        """residual_norm / √df_resid. NaN if the fit has no freedom left."""
        return self.residual_norm / math.sqrt(self.df_resid if self.df_resid > 0 else math.nan)

    @property
    def residual_variance(self) -> float | Array:
        """residual_std²: the `scale` for `gpusketch.stats`. It warns if that is outside the range of float64."""
        deviation = self.residual_std
        sizes = np.asarray(to_host(deviation))
        if ((sizes > _LARGEST_ROOT) | ((sizes > 0) & (sizes < _SMALLEST_ROOT))).any():
            warn("residual_variance is outside the range of float64; use residual_std, or rescale b")
        with np.errstate(over="ignore", under="ignore"):
            return deviation * deviation


@within_device_memory
def lstsq(
    A: Any,
    b: Any,
    *,
    ridge: float = 0.0,
    weights: Any = None,
    tol: float | None = None,
    method: str | Family = "auto",
    m: int | None = None,
    q: int | None = None,
    rng: Seed = None,
    backend: str = "auto",
) -> LstsqResult:
    """Minimise Σ wᵢ·(aᵢᵀx - bᵢ)² + ridge·‖x‖², as accurately as a direct solver.

    It takes a rough inverse from the Gram matrix or from a sketch, and refines on the exact gradient.
    Dependent columns give the solution of least norm.

    Parameters
    ----------
    b : array_like, (n,) or (n, k)
        One target, or k of them.
    tol : float, optional
        Stop once ‖A·(x - x*)‖ ≤ tol·‖A·x‖. By default, go on to the limit of float64.
    method : str or sketch family
        "auto" takes the fastest way for the shape, the number of targets and the conditioning, or a sketch if `m` is
        given. "exact" always takes the Gram matrix. Any other method gives a preconditioner averaged
        from q sketches (1 by default).
    m, q : int, optional
        The size and number of the sketches, where there are any.

    Returns
    -------
    LstsqResult
        The solution is its ``x``.

    References
    ----------
    Epperly, Meier, Nakatsukasa, arXiv:2406.03468.

    Examples
    --------
    >>> import gpusketch as gs
    >>> A = gs.datasets.gaussian(500, 3, rng=0)
    >>> gs.lstsq(A, A @ [1.0, 2.0, 3.0]).x.round(12).tolist()
    [1.0, 2.0, 3.0]
    """
    accuracy = 0.0 if tol is None else check_number("tol", tol)
    m = check_optional_integer("m", m)
    q = check_optional_integer("q", q)
    automatic = isinstance(method, str) and method == "auto"
    family = None if automatic else family_from(method)
    if automatic and q is not None:
        family = LESS()
    request = Request(rng=rng, accuracy=accuracy, automatic=automatic, family=family, m=m, q=q)
    matrix = check_matrix(A, ridge=ridge, weights=weights, backend=backend, skip_zeros=True)
    check_same_index(A=A, b=b, weights=weights)
    targets, shape = matrix.rows.with_targets(b, "b", columns=True)
    found = solve(matrix, targets, request)
    solution = found.refined
    rank = targets.d - int(found.dependence.nullity.value)
    if not solution.converged:
        warn("lstsq did not converge: A is too ill-conditioned; pass ridge=, or drop nearly dependent columns")
    norms = solution.residual_norm
    deliver = matrix.residence.deliver
    return LstsqResult(
        x=deliver(solution.x.reshape(targets.d, *shape[1:])),
        converged=solution.converged,
        n_iter=solution.steps,
        residual_norm=deliver(norms) if len(shape) == 2 else float(norms[0]),
        rank=rank,
        df_resid=max(matrix.weighted_rows - rank, 0),
        columns=matrix.labels.columns,
        route=found.route,
    )
