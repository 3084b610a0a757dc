"""Regression statistics from an `Estimate` Q of (AᵀA)⁻¹, each with the error that sketching adds.

`scale` is the variance of the noise, such as ``lstsq(A, b).residual_variance``; it is 1 for logistic
and Poisson fits whose Hessian weights went into the estimate. With a ridge, scale·Q is the posterior
covariance under the matching Gaussian prior, and not the sampling covariance of the ridge fit.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._averaging.targets import check_target
from ._base.checks import check_confidence, check_number
from ._base.device import on_device, to_host
from ._base.errors import import_extra
from ._matrix.foreign import is_pandas
from ._matrix.inputs import as_values, check_names
from ._results.estimate import Estimate, error_bound, record_of, residence_of

__all__ = [
    "Statistic",
    "a_optimality",
    "confidence_intervals",
    "prediction_variance",
    "standard_errors",
    "v_optimality",
]


@dataclass(frozen=True)
class Statistic:
    """A value, and how far the sketch may have moved it.

    Attributes
    ----------
    value
        A float, an array, or a pandas object if the input had labels.
    error : float
        A bound on the relative error of all its entries at once, at the function's `confidence`.
        For an interval, that of the width.
    bounds : tuple
        Two values between which the exact one lies, if `error` holds. For intervals, the narrowest and widest.
    """

    value: Any
    error: float
    bounds: tuple[Any, Any]


def _error_of(estimate: Estimate, target: Any, confidence: float, *, summed: bool = False) -> float:
    checked = check_target(target)
    return error_bound(
        record_of(estimate), replace(checked, summed=summed or checked.summed), check_confidence(confidence)
    )


def _checked(estimate: Estimate) -> Estimate:
    if not isinstance(estimate, Estimate):
        raise TypeError(f"estimate must come from inverse_covariance, got {type(estimate).__name__}")
    return estimate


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


def _deviations(estimate: Estimate, scale: float, confidence: float) -> tuple[Any, float]:
    error = math.sqrt(1 + _error_of(_checked(estimate), "diagonal", confidence)) - 1
    return math.sqrt(_checked_scale(scale)) * np.sqrt(to_host(estimate.diagonal())), error


def standard_errors(estimate: Estimate, scale: float, *, confidence: float = 0.95) -> Statistic:
    """sqrt(scale·Q_jj) for each coefficient.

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
    scale: float,
    *,
    level: float = 0.95,
    df: float | None = None,
    confidence: float = 0.95,
) -> Statistic:
    """(d, 2) intervals around the coefficients: Student's t with `df` degrees of freedom, or normal."""
    from scipy.special import ndtri, stdtrit

    if check_number("level", level) >= 1:
        raise ValueError(f"level must be between 0 and 1, got level={level}")
    deviations, error = _deviations(estimate, scale, confidence)
    check_names(coefficients.index if hasattr(coefficients, "iloc") else None, estimate.columns, "coefficients")
    centre = to_host(as_values(coefficients, "coefficients", len(deviations), per="column of A"))
    quantile = ndtri((1 + level) / 2) if df is None else stdtrit(check_number("df", df), (1 + level) / 2)

    def intervals(stretch: float) -> Any:
        half = quantile * deviations * stretch
        return _by_column(estimate, np.column_stack([centre - half, centre + half]), ["lower", "upper"])

    return Statistic(intervals(1), error, (intervals(1 / (1 + error)), intervals(1 + error)))


def prediction_variance(estimate: Estimate, X: Any, scale: float, *, confidence: float = 0.95) -> Statistic:
    """scale·xᵀQx, the variance of the fitted mean, for one vector or each row of X. A new observation adds `scale`."""
    values = _checked(estimate).quadratic_form(X) * _checked_scale(scale)
    if is_pandas(X, "DataFrame") and not residence_of(estimate).device:
        values = import_extra("pandas", "io").Series(values, X.index)
    return _statistic(values, _error_of(estimate, X, confidence))


def a_optimality(estimate: Estimate, *, confidence: float = 0.95) -> Statistic:
    """tr(Q): the summed variance of the coefficients, for unit noise."""
    return _statistic(_checked(estimate).trace(), _error_of(estimate, "trace", confidence))


def v_optimality(estimate: Estimate, X: Any, *, confidence: float = 0.95) -> Statistic:
    """The mean of xᵀQx over the rows of X: the average prediction variance, for unit noise."""
    value = float(np.mean(to_host(_checked(estimate).quadratic_form(X))))
    return _statistic(value, _error_of(estimate, X, confidence, summed=True))
