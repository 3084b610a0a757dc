"""`regress`: a whole regression in one call."""

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from .._backends.choice import requested_backend, within_device_memory
from .._base.checks import check_choice, check_flag, check_number, check_switch
from .._base.errors import import_extra, listing, warn
from .._base.progress import progress_bar
from .._base.types import HostArray, Seed
from .._data.checked import CheckedMatrix
from .._data.foreign import check_same_index
from .._data.rows import Rows, RowSet, Targets, reads_no_entries
from .._linalg.factor import require_room
from .._models.lstsq.request import KnownInverse, Request, Variances
from .._models.lstsq.solve import absorbs, solve
from .._models.newton.observed import Observed, observed_rows
from .._models.regression.design import Design, as_table, design_of
from .._models.regression.errors import KINDS, spread_of
from .._models.regression.families import MODEL_FAMILIES, ModelFamily
from .._models.regression.fit import Fit
from .._models.regression.generalised import Optimum, fit_generalised
from .._models.regression.goodness import of_generalised, of_least_squares
from .._models.regression.identified import NullTest
from .._models.regression.result import Regression
from .._models.regression.sample import EstimationSample
from .._models.regression.small import small_fit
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
    absorb: Any = None,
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
    X : array_like, sparse matrix, table, or Dask array or DataFrame, (n, d)
        A table's text and categorical columns become dummies called ``name_level``, with the first level left out.
    y : array_like, (n,)
        A logistic y is a proportion, a boolean, -1 or 1, or a categorical or text whose second level counts as 1.
    family : {"gaussian", "logistic", "poisson"}
        A linear model, or one with the logit or the log link.
    intercept : bool
        Add a first coefficient called "intercept", unless X has a constant column. With neither, the first factor
        keeps all of its levels.
    weights : array_like, (n,), optional
        As in statsmodels' WLS, and its ``var_weights`` for the other families. A row of weight 0 does not count.
    offset : array_like, (n,), optional
        Added to the linear predictor, such as the logarithm of an exposure.
    errors : {"classical", "HC0", "HC1", "HC2", "HC3"}
        All but the first allow each row its own variance.
    cluster : array_like or table, (n,) or (n, k), optional
        A label for each row, or a column of them for each way of clustering. It gives clustered errors.
    absorb : list, optional
        Columns of X, of any type, that are fixed effects, and get no line in the summary. The call then follows
        pyfixest's conventions, and otherwise those of statsmodels.
    focus : list, optional
        The columns whose errors are wanted, by name or by position in X. For a few among a thousand or more, it
        saves the n·d² product. It is required for more sparse columns than a d×d matrix has room for.
    tol : float, optional
        Permit this relative error in the variances, with 95% confidence.

    Returns
    -------
    Regression
        The coefficients, their errors, and the inference that rests on them.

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
    intercept = check_switch("intercept", intercept)
    has_no_options = (
        all(x is None for x in (weights, offset, cluster, absorb, focus, rng, progress)) and family == "gaussian"
    )
    if has_no_options and requested_backend(backend) == "auto" and (small := small_fit(X, y, intercept, errors)):
        return small
    check_same_index(X=X, y=y, weights=weights, offset=offset, cluster=cluster)
    model = MODEL_FAMILIES[family]
    sample = EstimationSample.of(as_table(X), y, weights, offset, cluster, absorb, model)
    design = design_of(sample.X, intercept, sample.weights, backend, sample.absorbed)
    matrix, names = design.matrix, design.coding.names
    if not matrix.weighted_rows:
        raise ValueError("weights is zero for every row; at least one must be positive")
    shown = design.coding.positions(focus)
    clusters, has_weight = sample.clusters(matrix)
    if intercept and not sample.absorbed:
        _warn_of_stand_in(design, () if focus is None else shown)

    # Every named column goes after the fixed effects, so that it is the one to be dropped if they span it.
    positions = np.arange(len(names)) if sample.absorbed else shown
    is_focused = focus is not None or bool(sample.absorbed)
    wanted = Variances(positions, is_focused, tol if errors == "classical" else None, errors in ("HC2", "HC3"))
    _require_a_route(matrix.rows, wanted)
    with progress_bar(check_flag("progress", progress), total=0, unit="pass") as bar:
        request = Request(rng=rng, variances=wanted, after_pass=bar.update)
        observed = None if model.loss is None else observed_rows(matrix.rows, sample.y, sample.offset, model.loss)
        optimum = _fitted(matrix, sample, observed, model, request)
        dependence = optimum.whole.dependence
        dropped = dependence.dropped[dependence.dropped < len(names)]
        fit = Fit(
            rows=optimum.rows,
            solution=optimum.solution,
            inverse=cast(KnownInverse, optimum.solution.inverse),
            request=request,
            positions=positions,
            count=matrix.weighted_rows,
            nullity=dependence.nullity,
            has_scale=model.has_scale,
            clusters=clusters,
            has_weight=has_weight,
            absorbed=sample.parameters(len(names) - len(dropped), clusters),
            index=sample.index,
            tol=tol,
        )
        spread = spread_of(fit, errors)
    diverges = np.isin(positions, optimum.diverging) if len(optimum.diverging) else np.zeros(len(positions), bool)
    rows = shown if sample.absorbed else np.arange(len(shown))
    complaint = _complaint(optimum, [names[k] for k in shown[diverges[rows]].tolist()])
    if complaint is not None:
        warn(f"regress did not converge: {complaint}")

    x = optimum.whole.refined.x[:, 0].copy()
    x[dropped] = np.nan
    parameters = sample.parameters(len(names) - len(dropped))
    freedom = float(fit.freedom.value) if parameters is None else fit.count - parameters
    if observed is None or optimum.fitted is None:
        goodness = of_least_squares(fit, design.has_constant)
    else:
        goodness = of_generalised(observed, optimum.fitted, model)
    inference = {
        "root": fit.coordinates.root[rows] * np.nan_to_num(spread.scale),
        "middle": spread.middle,
        "noise": float(optimum.solution.refined.residual_norm[0]) / math.sqrt(freedom) if freedom > 0 else math.nan,
        "effects": x[len(names) :],
        "null": tuple(NullTest.of(matrix.rows, dependence.null)) if dependence.null.size else None,
        "n_clusters": min((way.number for way in clusters), default=None),
    }
    errors_shown = Bounded(*(values[rows] for values in spread.errors.without(diverges)))
    return Regression(
        coefficients=_labelling(design, np.arange(len(names)))(x[: len(names)]),
        standard_errors=errors_shown.statistic(_labelling(design, shown)),
        n=fit.count,
        df_resid=max(round(freedom), 0),
        dropped=tuple(names[k] for k in dropped),
        converged=complaint is None,
        family=family,
        errors=errors,
        route=optimum.solution.route,
        _layout=design.coding.plain,
        _focus=tuple(shown.tolist()),
        _backend="auto" if backend == "cuda" else backend,  # a fit may be used where there is no GPU
        _inference=inference | goodness._asdict(),
    )


def _warn_of_stand_in(design: Design, focus: Sequence[int] | HostArray) -> None:
    """A column of ones is the usual way to pass an intercept. Any other constant is likely constant by accident."""
    for k in np.flatnonzero(design.constants)[:1].tolist():
        if design.constants[k] != 1 or k in focus:
            warn(
                f"column {design.coding.names[k]!r} of X is {design.constants[k]:g} in every row, so it stands in for "
                "the intercept, and its coefficient is no effect of its own; drop it, or pass intercept=False if "
                "that is meant"
            )


def _checked_errors(errors: object, cluster: Any) -> str:
    kind = check_choice("errors", errors, ERRORS)
    if cluster is not None and kind not in ("classical", "HC1"):
        raise ValueError(f"cluster= gives the clustered form of HC1, and none of {kind}; leave errors= out")
    return kind if cluster is None else "clustered"


@reads_no_entries
def _less_offset(rows: Rows[tuple[Targets, Targets]]) -> Rows[Targets]:
    return rows.knowing(Targets(rows.facts[0].values - rows.facts[1].values))


def _require_a_route(rows: RowSet[object], wanted: Variances) -> None:
    if not absorbs(rows, wanted):
        sparse_advice = "pass focus=, with the columns whose errors you need"
        require_room(rows.d, sparse_advice if rows.sparse else "use fewer columns, or a sparse matrix and focus=")


def _fitted(
    matrix: CheckedMatrix,
    sample: EstimationSample,
    observed: RowSet[Observed] | None,
    model: ModelFamily,
    request: Request,
) -> Optimum:
    if observed is not None and model.loss is not None:
        return fit_generalised(matrix, observed, model.loss, request)
    targets: RowSet[Targets] = matrix.rows.with_targets(sample.y, "y")[0]
    if sample.offset is not None:
        targets = targets.beside(matrix.rows.with_targets(sample.offset, "offset")[0]).map(_less_offset)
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
