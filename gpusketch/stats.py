"""Regression statistics from an `Estimate` Q of (AᵀA)⁻¹, each with the error that sketching adds.

`scale` is the variance of the noise, such as ``lstsq(A, b).residual_variance``; it is 1 for logistic
and Poisson fits whose Hessian weights went into the estimate. With a ridge, scale·Q is the posterior
covariance under the matching Gaussian prior, and not the sampling covariance of the ridge fit.
An estimate with ``center=True`` stands for a model with an intercept, and its columns for the slopes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ._backends.choice import within_device_memory
from ._base.checks import check_choice, check_confidence, check_number
from ._base.device import on_device, to_host
from ._base.docstrings import complete_docstrings as _complete_docstrings
from ._base.errors import import_extra
from ._base.types import HostArray, Values
from ._data.foreign import is_pandas
from ._data.inputs import as_values, check_names
from ._estimate.results.estimate import Estimate, error_bound, in_own_form, record_of, residence_of
from ._linalg.targets import SPECTRAL, check_target
from ._models.regression.estimated_rows import EstimatedRows, estimated_rows
from ._models.regression.fitted_rows import HC_POWERS
from ._models.regression.statistic import Bounded, Statistic, two_sided_quantile

__all__ = [
    "Influence",
    "Statistic",
    "a_optimality",
    "confidence_intervals",
    "influence",
    "prediction_variance",
    "robust_standard_errors",
    "standard_errors",
    "v_optimality",
]


@dataclass(frozen=True)
class Influence:
    """What `influence` returns: a `Statistic` with one entry for each row.

    Attributes
    ----------
    leverage
        h, the diagonal of the hat matrix.
    loo_residuals
        e / (1 - h): the residual under the fit without that row.
    studentized
        e / (s·√(1 - h)), with s from all rows. This is the internal kind, R's ``rstandard``.
    cooks_distance
        studentized²·h / (d·(1 - h)).

    Examples
    --------
    >>> import gpusketch as gs
    >>> rows = gs.stats.influence(gs.inverse_gram([[1]] * 4), [[1]] * 4, [3, -1, -1, -1])
    >>> rows.loo_residuals.value.round(2).tolist()
    [4.0, -1.33, -1.33, -1.33]
    """

    leverage: Statistic
    loo_residuals: Statistic
    studentized: Statistic
    cooks_distance: Statistic


def _error_of(estimate: Estimate, target: Any, confidence: float, *, summed: bool = False) -> float:
    checked = check_target(target)
    if checked.width and estimate.mean is not None:  # the values are for those rows less the mean
        checked = SPECTRAL
    return error_bound(
        record_of(estimate), replace(checked, summed=summed or checked.summed), check_confidence(confidence)
    )


def _checked(estimate: Estimate) -> Estimate:
    if not isinstance(estimate, Estimate):
        raise TypeError(f"estimate must come from inverse_covariance, got {type(estimate).__name__}")
    return in_own_form(estimate)


def _checked_scale(scale: Any) -> float:
    """A fit to a one-column target gives its variance as an array of one."""
    if getattr(scale, "shape", ()) or on_device(scale):
        values = np.asarray(to_host(scale))
        if values.size != 1:
            raise ValueError(
                f"scale must be one number, got {values.size}; pass the variance of one target, as scale[k]"
            )
        scale = values.item()
    return check_number("scale", scale, allow_zero=True)


def _statistic(value: Any, error: float) -> Statistic:
    return Statistic(value, error, (value / (1 + error), value * (1 + error)))


def _by_column(estimate: Estimate, values: Any, names: list[str] | None = None) -> Any:
    if estimate.columns is None or residence_of(estimate).device:
        return residence_of(estimate).deliver(values)
    pandas = import_extra("pandas", "io")
    index = list(estimate.columns)
    return pandas.Series(values, index) if names is None else pandas.DataFrame(values, index, names)


def _deviations(estimate: Estimate, scale: Values, confidence: float) -> tuple[Any, float]:
    error = math.sqrt(1 + _error_of(_checked(estimate), "diagonal", confidence)) - 1
    return math.sqrt(_checked_scale(scale)) * np.sqrt(to_host(_checked(estimate).diagonal())), error


def _fitted_variances(estimate: Estimate, X: Any) -> Any:
    estimate = _checked(estimate)
    if estimate.mean is None:
        return estimate.quadratic_form(X)
    return (estimate.mahalanobis(X) + 1) / record_of(estimate).weight


def standard_errors(estimate: Estimate, scale: Values, *, confidence: float = 0.95) -> Statistic:
    """sqrt(scale·Q_jj) for each coefficient.

    Parameters
    ----------
    scale : float
        The noise's variance, such as ``lstsq(X, y).residual_variance``.

    Returns
    -------
    Statistic
        With an entry for each coefficient.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> gs.stats.standard_errors(gs.inverse_covariance(np.ones((100, 1)), method="exact"), 4.0).value
    array([0.2])
    """
    deviations, error = _deviations(estimate, scale, confidence)
    return _statistic(_by_column(estimate, deviations), error)


def confidence_intervals(
    estimate: Estimate,
    coefficients: Any,
    scale: Values,
    *,
    level: float = 0.95,
    df: float | None = None,
    confidence: float = 0.95,
) -> Statistic:
    """Intervals around the coefficients.

    Parameters
    ----------
    coefficients : array_like, (d,)
        Their centres.
    scale : float
        The noise's variance, such as ``lstsq(X, y).residual_variance``.
    level : float
        The share of fits whose interval should hold the truth.
    df : float, optional
        The degrees of freedom of Student's t. By default the law is normal.

    Returns
    -------
    Statistic
        Of shape (d, 2).

    Examples
    --------
    >>> import gpusketch as gs
    >>> est = gs.inverse_gram([[1, 0], [0, 2]])
    >>> gs.stats.confidence_intervals(est, [0, 10], 1.0).value.round(2).tolist()
    [[-1.96, 1.96], [9.02, 10.98]]
    """
    quantile = two_sided_quantile(level, None if df is None else check_number("df", df))
    deviations, error = _deviations(estimate, scale, confidence)
    check_names(coefficients.index if hasattr(coefficients, "iloc") else None, estimate.columns, "coefficients")
    centre = to_host(as_values(coefficients, "coefficients", len(deviations), per="column of A"))

    def intervals(stretch: float) -> Any:
        half = quantile * deviations * stretch
        return _by_column(estimate, np.column_stack([centre - half, centre + half]), ["lower", "upper"])

    return Statistic(intervals(1), error, (intervals(1 / (1 + error)), intervals(1 + error)))


def prediction_variance(estimate: Estimate, X: Any, scale: Values, *, confidence: float = 0.95) -> Statistic:
    """scale·xᵀQx, the variance of the fitted mean, for one vector or each row of X. A new observation adds `scale`.

    Parameters
    ----------
    X : array_like, (k, d) or (d,)
        New rows.
    scale : float
        The noise's variance, such as ``lstsq(X, y).residual_variance``.

    Returns
    -------
    Statistic
        With an entry for each row.

    Examples
    --------
    >>> import gpusketch as gs
    >>> est = gs.inverse_gram([[1, 0], [0, 2]])
    >>> float(gs.stats.prediction_variance(est, [1, 2], 3.0).value)
    6.0
    """
    values = _fitted_variances(estimate, X) * _checked_scale(scale)
    if is_pandas(X, "DataFrame") and not residence_of(estimate).device:
        values = import_extra("pandas", "io").Series(values, X.index)
    return _statistic(values, _error_of(estimate, X, confidence))


def a_optimality(estimate: Estimate, *, confidence: float = 0.95) -> Statistic:
    """tr(Q): the summed variance of the coefficients, for unit noise.

    Returns
    -------
    Statistic
        Of one number.

    Examples
    --------
    >>> import gpusketch as gs
    >>> est = gs.inverse_gram([[1, 0], [0, 2]])
    >>> float(gs.stats.a_optimality(est).value)
    1.25
    """
    return _statistic(_checked(estimate).trace(), _error_of(estimate, "trace", confidence))


def v_optimality(estimate: Estimate, X: Any, *, confidence: float = 0.95) -> Statistic:
    """The mean of xᵀQx over the rows of X: the average prediction variance, for unit noise.

    Parameters
    ----------
    X : array_like, (k, d)
        The rows to predict at.

    Returns
    -------
    Statistic
        Of one number.

    Examples
    --------
    >>> import gpusketch as gs
    >>> est = gs.inverse_gram([[1, 0], [0, 2]])
    >>> float(gs.stats.v_optimality(est, [[1, 0], [0, 1]]).value)
    0.625
    """
    value = float(np.mean(to_host(_fitted_variances(estimate, X))))
    return _statistic(value, _error_of(estimate, X, confidence, summed=True))


def _fitted(estimate: Estimate, X: Any, residuals: Any, weights: Any, confidence: float) -> EstimatedRows:
    return estimated_rows(record_of(_checked(estimate)), X, residuals, weights, check_confidence(confidence))


@within_device_memory
def robust_standard_errors(
    estimate: Estimate, X: Any, residuals: Any, *, kind: str = "HC3", weights: Any = None, confidence: float = 0.95
) -> Statistic:
    """Standard errors that allow each row its own variance: the roots of the diagonal of Q·Xᵀ·diag(ω)·X·Q.

    Parameters
    ----------
    X, residuals
        The matrix of the estimate, and y - X·coefficients.
    kind : {"HC0", "HC1", "HC2", "HC3"}
        ω is e², e²·n / (n - d), e² / (1 - h) or e² / (1 - h)². The last two are NaN for the coefficients
        that depend on a row of leverage 1.
    weights : array_like, (n,), optional
        Those of a weighted fit. Or leave them out, and pass X and the residuals times their square roots.

    Returns
    -------
    Statistic
        With an entry for each coefficient.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> X = np.ones((4, 1))
    >>> est = gs.inverse_covariance(X, method="exact")
    >>> gs.stats.robust_standard_errors(est, X, [1, -1, 1, -1], kind="HC0").value
    array([0.5])
    """
    kind = check_choice("kind", kind, HC_POWERS)
    fitted = _fitted(estimate, X, residuals, weights, confidence).fitted
    return fitted.robust_errors(kind, np.arange(fitted.rows.d))[0].statistic(partial(_by_column, estimate))


@within_device_memory
def influence(
    estimate: Estimate, X: Any, residuals: Any, *, weights: Any = None, confidence: float = 0.95
) -> Influence:
    """How much each row moves a least-squares fit.

    For a row of leverage 1, all but the leverage is NaN, and a warning names the row.

    Parameters
    ----------
    X, residuals
        The matrix of the estimate, and y - X·coefficients.
    weights : array_like, (n,), optional
        As in `robust_standard_errors`.

    Returns
    -------
    Influence
        Four statistics for each row.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> X = np.ones((4, 1))
    >>> gs.stats.influence(gs.inverse_covariance(X, method="exact"), X, [3, -1, -1, -1]).loo_residuals.value.round(2)
    array([ 4.  , -1.33, -1.33, -1.33])
    """
    fitted, given = _fitted(estimate, X, residuals, weights, confidence)
    fitted.warn_of_lone_rows("only the leverage is given there, and the rest is NaN")
    leverage = fitted.leverage
    slack = fitted.slack
    weighted = fitted.residuals
    with np.errstate(invalid="ignore"):  # a perfect fit has no scale
        scaled = weighted / scipy.linalg.norm(weighted) * math.sqrt(fitted.count - fitted.parameters)

    def wrap(values: HostArray) -> Any:
        if fitted.index is None or residence_of(estimate).device:
            return residence_of(estimate).deliver(values)
        return import_extra("pandas", "io").Series(values, fitted.index)

    def statistic(formula: Callable[[HostArray, HostArray], HostArray]) -> Statistic:
        """Each grows in size with the leverage."""
        return Bounded(*map(formula, leverage, (slack.value, slack.high, slack.low))).statistic(wrap)

    return Influence(
        leverage.statistic(wrap),
        statistic(lambda h, rest: given / rest),
        statistic(lambda h, rest: scaled / np.sqrt(rest)),
        statistic(lambda h, rest: (scaled / rest) ** 2 * h / fitted.parameters),
    )


_complete_docstrings(globals())
