"""`regress`: a whole regression in one call."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends.fallback import within_device_memory
from .._base.checks import check_choice, check_flag, check_number, check_switch
from .._base.device import to_host
from .._base.errors import import_extra, warn
from .._base.progress import progress_bar
from .._base.random import seeding_from
from .._base.types import Array, HostArray, Seed
from .._data.checked import CheckedMatrix
from .._data.dummies import coded
from .._data.foreign import check_same_index, pandas_index, two_level_codes
from .._data.rows import Rows, RowSet, Targets
from .._models.newton.losses import loss_from
from .._models.newton.observed import observed_rows
from .._models.regression.design import Design, design_of
from .._models.regression.errors import Errors
from .._models.regression.fit import FitOptions
from .._models.regression.fitted_rows import HC_POWERS
from .._models.regression.generalised import Working, working_problem
from .._models.regression.linear import fit_linear, require_a_way
from .._models.regression.result import Regression

FAMILIES = ("gaussian", "logistic", "poisson")
ERRORS = ("classical", *HC_POWERS)


@within_device_memory
def regress(
    X: Any,
    y: Any,
    *,
    family: str = "gaussian",
    intercept: bool = True,
    weights: Any = None,
    offset: Any = None,
    errors: str = "classical",
    cluster: Any = None,
    focus: Any = None,
    tol: float | None = None,
    rng: Seed = None,
    backend: str = "auto",
    progress: bool | None = None,
) -> Regression:
    """Fit a linear, logistic or Poisson model, with exact standard errors.

    A column that depends on earlier ones is left out, as in R.

    Parameters
    ----------
    X : array_like, sparse matrix, table or dask.array, (n, d)
        A table's text and categorical columns become dummies called ``name_level``, with the first level left out.
    y : array_like, (n,)
        A logistic y is a proportion, a boolean, -1 or 1, or a categorical whose second level counts as 1.
    family : {"gaussian", "logistic", "poisson"}
    intercept : bool
        Add a first coefficient called "intercept", unless X has a constant column.
    weights : array_like, (n,), optional
        As in statsmodels' WLS, and its ``var_weights`` for the other families. A row of weight 0 does not count.
    offset : array_like, (n,), optional
        Added to the linear predictor, such as the logarithm of an exposure.
    errors : {"classical", "HC0", "HC1", "HC2", "HC3"}
    cluster : array_like, (n,), optional
        A label for each row. It gives clustered errors, with statsmodels' default correction.
    focus : list, optional
        The columns whose errors are wanted, by name or by position in X. For a few among a thousand or more, it
        saves the n·d² product. It is required for more sparse columns than a d×d matrix has room for.
    tol : float, optional
        Permit this relative error in the variances, with 95% confidence.

    The other parameters are those of `inverse_covariance`.

    Examples
    --------
    >>> import gpusketch as gs
    >>> fit = gs.regress([[0.0], [1.0], [2.0], [3.0]], [1.0, 3.0, 2.0, 4.0])
    >>> fit.coefficients.round(6).tolist(), fit.standard_errors.value.round(3).tolist()
    ([1.3, 0.8], [0.794, 0.424])
    """
    family = check_choice("family", family, FAMILIES)
    errors = _checked_errors(errors, cluster)
    tol = None if tol is None else check_number("tol", tol)
    seeding = seeding_from(rng)
    check_same_index(X=X, y=y, weights=weights, offset=offset, cluster=cluster)
    design = design_of(X, check_switch("intercept", intercept), weights, backend)
    matrix = design.matrix
    positions = design.layout.positions(focus)
    if not matrix.weighted_rows:
        raise ValueError("weights is zero for every row; at least one must be positive")
    clusters, cluster_count = (None, 0) if cluster is None else _clusters(cluster, matrix, weights is not None)

    with progress_bar(check_flag("progress", progress), total=0, unit="pass") as bar:
        options = FitOptions(
            positions=positions,
            is_focused=focus is not None,
            errors=errors,
            tol=tol,
            seeding=seeding,
            after_pass=bar.update,
        )
        require_a_way(matrix.rows, options)
        working = _least_squares_problem(matrix, y, offset, family, options)
        fit = fit_linear(working.matrix, working.targets, options)
        spread = Errors(
            rows=working.targets,
            fit=fit,
            options=options,
            count=matrix.weighted_rows,
            has_scale=family == "gaussian",
            clusters=clusters,
            cluster_count=cluster_count,
            index=pandas_index(X, y),
        )
        standard_errors = spread.standard_errors()

    complaint = working.complaint
    if complaint is None and not fit.converged:
        complaint = "X is too ill-conditioned; drop nearly dependent columns"
    if complaint is not None:
        warn(f"regress did not converge: {complaint}")
    coefficients = fit.x.copy()
    names = design.layout.names
    coefficients[fit.dropped] = np.nan
    return Regression(
        coefficients=_labelling(design, np.arange(len(names)))(coefficients),
        standard_errors=standard_errors.statistic(_labelling(design, positions)),
        n=matrix.weighted_rows,
        df_resid=max(round(float(spread.freedom.value)), 0),
        dropped=tuple(names[k] for k in fit.dropped),
        converged=complaint is None,
        family=family,
        errors=errors,
        _layout=design.layout.plain,
        _focus=tuple(positions.tolist()),
        _backend="auto" if backend == "cuda" else backend,  # a fit may be used where there is no GPU
    )


def _checked_errors(errors: object, cluster: Any) -> str:
    kind = check_choice("errors", errors, ERRORS)
    if cluster is not None and kind not in ("classical", "HC1"):
        raise ValueError(f"cluster= gives the clustered form of HC1, and none of {kind}; leave errors= out")
    return kind if cluster is None else "clustered"


def _has_weight(rows: Rows[object]) -> Array:
    return rows.backend.xp.ones(rows.n) if rows.root_weights is None else (rows.root_weights > 0) * 1.0


def _clusters(cluster: Any, matrix: CheckedMatrix, is_weighted: bool) -> tuple[HostArray, int]:
    """Their numbers, and how many of them have any weight."""
    codes, levels = coded(cluster, "cluster")
    if len(codes) != matrix.rows.n:
        raise ValueError(f"cluster must have one label for each row of X ({matrix.rows.n}), got {len(codes)}")
    count = len(levels)
    if is_weighted:
        count = int(np.count_nonzero(np.bincount(codes, np.asarray(to_host(matrix.rows.collect(_has_weight))))))
    if count < 2:
        raise ValueError("cluster has only one label, and clustered errors need two or more; use errors='HC1'")
    return codes, count


def _less_offset(rows: Rows[tuple[Targets, Targets]]) -> Rows[Targets]:
    return rows.knowing(Targets(rows.facts[0].values - rows.facts[1].values))


def _least_squares_problem(matrix: CheckedMatrix, y: Any, offset: Any, family: str, options: FitOptions) -> Working:
    rows = matrix.rows
    if family != "gaussian":
        loss = loss_from(family)
        observed = observed_rows(rows, two_level_codes(y, "y") if family == "logistic" else y, offset, loss)
        return working_problem(matrix, observed, loss, options)
    targets: RowSet[Targets] = rows.with_targets(y, "y")[0]
    if offset is not None:
        targets = targets.beside(rows.with_targets(offset, "offset")[0]).map(_less_offset)
    return Working(matrix, targets)


def _labelling(design: Design, positions: HostArray) -> Callable[[HostArray], Any]:
    """How values for these coefficients are handed over."""
    if design.layout.labels is None:
        return design.matrix.residence.deliver
    pandas = import_extra("pandas", "io")
    index = pandas.Index([design.layout.names[k] for k in positions.tolist()])
    return lambda values: pandas.Series(values, index)
