"""`regress`: a whole regression in one call."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from .._backends.choice import within_device_memory
from .._base.checks import check_choice, check_flag, check_number, check_switch
from .._base.device import to_host
from .._base.errors import import_extra, listing, warn
from .._base.progress import progress_bar
from .._base.types import Array, HostArray, Seed
from .._data.checked import CheckedMatrix
from .._data.dummies import coded
from .._data.foreign import check_same_index, pandas_index
from .._data.rows import Rows, RowSet, Targets
from .._linalg.factor import require_room
from .._models.lstsq.request import KnownInverse, Request, Variances
from .._models.lstsq.solve import absorbs, solve
from .._models.newton.observed import observed_rows
from .._models.regression.design import Design, design_of
from .._models.regression.errors import KINDS, Clusters, Fit, standard_errors
from .._models.regression.families import MODEL_FAMILIES, ModelFamily
from .._models.regression.generalised import Optimum, fit_generalised
from .._models.regression.result import Regression
from .._models.regression.statistic import Bounded

ERRORS = tuple(kind for kind in KINDS if kind != "clustered")

_MOST_NAMED = 10  # columns in a message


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
    family = check_choice("family", family, MODEL_FAMILIES)
    errors = _checked_errors(errors, cluster)
    tol = None if tol is None else check_number("tol", tol)
    check_same_index(X=X, y=y, weights=weights, offset=offset, cluster=cluster)
    design = design_of(X, check_switch("intercept", intercept), weights, backend)
    matrix = design.matrix
    positions = design.coding.positions(focus)
    if not matrix.weighted_rows:
        raise ValueError("weights is zero for every row; at least one must be positive")
    clusters = None if cluster is None else _clusters(cluster, matrix, weights is not None)

    model = MODEL_FAMILIES[family]
    wanted = Variances(positions, focus is not None, tol if errors == "classical" else None, errors in ("HC2", "HC3"))
    _require_a_route(matrix.rows, wanted)

    with progress_bar(check_flag("progress", progress), total=0, unit="pass") as bar:
        request = Request(rng=rng, variances=wanted, after_pass=bar.update)
        optimum = _fitted(matrix, y, offset, model, request)
        fit = Fit(
            rows=optimum.rows,
            solution=optimum.solution,
            inverse=cast(KnownInverse, optimum.solution.inverse),
            request=request,
            positions=positions,
            count=matrix.weighted_rows,
            nullity=optimum.whole.dependence.nullity,
            has_scale=model.has_scale,
            clusters=clusters,
            index=pandas_index(X, y),
            tol=tol,
        )
        diverges = np.isin(positions, optimum.diverging) if len(optimum.diverging) else False
        spread = Bounded(*(np.where(diverges, np.nan, x) for x in standard_errors(fit, errors)))

    names = design.coding.names
    complaint = _complaint(optimum, [names[k] for k in positions[diverges].ravel().tolist()])
    if complaint is not None:
        warn(f"regress did not converge: {complaint}")
    dropped = optimum.whole.dependence.exchange.dropped
    coefficients = optimum.whole.refined.x[:, 0].copy()
    coefficients[dropped] = np.nan
    return Regression(
        coefficients=_labelling(design, np.arange(len(names)))(coefficients),
        standard_errors=spread.statistic(_labelling(design, positions)),
        n=matrix.weighted_rows,
        df_resid=max(round(float(fit.freedom.value)), 0),
        dropped=tuple(names[k] for k in dropped),
        converged=complaint is None,
        family=family,
        errors=errors,
        route=optimum.solution.route,
        _layout=design.coding.plain,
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


def _clusters(cluster: Any, matrix: CheckedMatrix, is_weighted: bool) -> Clusters:
    codes, levels = coded(cluster, "cluster")
    if len(codes) != matrix.rows.n:
        raise ValueError(f"cluster must have one label for each row of X ({matrix.rows.n}), got {len(codes)}")
    count = len(levels)
    if is_weighted:
        count = int(np.count_nonzero(np.bincount(codes, np.asarray(to_host(matrix.rows.collect(_has_weight))))))
    if count < 2:
        raise ValueError("cluster has only one label, and clustered errors need two or more; use errors='HC1'")
    return Clusters(codes, count)


def _less_offset(rows: Rows[tuple[Targets, Targets]]) -> Rows[Targets]:
    return rows.knowing(Targets(rows.facts[0].values - rows.facts[1].values))


def _require_a_route(rows: RowSet[object], wanted: Variances) -> None:
    if not absorbs(rows, wanted):
        sparse_advice = "pass focus=, with the columns whose errors you need"
        require_room(rows.d, sparse_advice if rows.sparse else "use fewer columns, or a sparse matrix and focus=")


def _fitted(matrix: CheckedMatrix, y: Any, offset: Any, model: ModelFamily, request: Request) -> Optimum:
    rows = matrix.rows
    if model.loss is not None:
        return fit_generalised(matrix, observed_rows(rows, y, offset, model.loss), model.loss, request)
    targets: RowSet[Targets] = rows.with_targets(y, "y")[0]
    if offset is not None:
        targets = targets.beside(rows.with_targets(offset, "offset")[0]).map(_less_offset)
    return Optimum.plain(targets, solve(matrix, targets, request))


def _complaint(optimum: Optimum, diverging: list[Any]) -> str | None:
    """That effects outside the focus grow without bound is usual, and does the focus no harm."""
    if diverging:
        listed = listing(list(map(repr, diverging[:_MOST_NAMED])), len(diverging))
        return (
            f"the data are separable, so the coefficients of {listed} grow without bound, and have no errors; "
            "drop those columns, or the rows that they predict perfectly"
        )
    if optimum.complaint is None and not optimum.solution.refined.converged:
        return "X is too ill-conditioned; centre columns with a large offset, or drop nearly dependent ones"
    return optimum.complaint


def _labelling(design: Design, positions: HostArray) -> Callable[[HostArray], Any]:
    """How values for these coefficients are handed over."""
    if design.coding.labels is None:
        return design.matrix.residence.deliver
    pandas = import_extra("pandas", "io")
    index = pandas.Index([design.coding.names[k] for k in positions.tolist()])
    return lambda values: pandas.Series(values, index)
