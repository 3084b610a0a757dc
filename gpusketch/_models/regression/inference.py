"""Tables and tests for combinations of coefficients, from their covariance."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..._base.device import to_host
from ..._base.errors import import_extra
from ..._base.types import FLOAT64, HostArray, public
from ..._data.foreign import is_pandas
from ..._data.inputs import as_real_array
from .design import Coding
from .statistic import two_sided_quantile

_SINGULAR = 1e-10  # an eigenvalue of the restrictions' correlations; a covariance has no more digits


@public
@dataclass(frozen=True)
class WaldTest:
    """What `Regression.test` returns.

    Attributes
    ----------
    statistic : float
        F where the summary uses Student's t, and otherwise χ².
    df : int or (int, float)
        The number of independent restrictions. For F, it is a pair with the denominator's degrees of freedom.
    p_value : float
        The chance of a larger statistic, if the restrictions hold.

    Examples
    --------
    >>> import gpusketch as gs
    >>> found = gs.regress([[0.0], [1.0], [2.0], [3.0]], [1.0, 3.0, 2.0, 4.0]).test([0])
    >>> round(found.statistic, 3), found.df, round(found.p_value, 3)
    (3.556, (1, 2), 0.2)
    """

    statistic: float
    df: int | tuple[int, float]
    p_value: float


class Covariance(NamedTuple):
    """root·middle·rootᵀ. In this form a contrast keeps its digits, however collinear the coefficients are."""

    root: HostArray
    middle: HostArray | None  # None for the identity

    def of(self, weights: HostArray | None = None) -> HostArray:
        """Of the coefficients, or of these combinations of them."""
        rows = self.root if weights is None else weights @ self.root
        product = rows @ rows.T if self.middle is None else rows @ self.middle @ rows.T
        return (product + product.T) / 2

    def deviations(self, combined: HostArray) -> HostArray:
        """For rows that have been multiplied by the root."""
        sizes = np.abs(combined).max(axis=1, initial=1e-300)
        units = combined / sizes[:, None]
        with np.errstate(invalid="ignore"):  # Several ways of clustering can give a negative variance.
            return sizes * np.sqrt(((units if self.middle is None else units @ self.middle) * units).sum(axis=1))


def table_of_estimates(
    estimates: HostArray, errors: HostArray, names: list[Any], level: float, df: float | None
) -> Any:
    from scipy.special import ndtr, stdtr

    quantile = two_sided_quantile(level, df)
    with np.errstate(divide="ignore", invalid="ignore"):  # a perfect fit has errors of 0
        statistics = estimates / errors
    columns = {
        "estimate": estimates,
        "std_error": errors,
        "statistic": statistics,
        "p_value": 2 * (ndtr(-np.abs(statistics)) if df is None else stdtr(df, -np.abs(statistics))),
        "lower": estimates - quantile * errors,
        "upper": estimates + quantile * errors,
    }
    return import_extra("pandas", "io").DataFrame(columns, index=names)


def wald_test(weights: HostArray, coefficients: HostArray, covariance: Covariance, df: float | None) -> WaldTest:
    from scipy.special import chdtrc, fdtrc

    # A restriction that follows from the others says nothing more.
    sizes = np.linalg.norm(covariance.root, axis=1)
    scaled = weights * sizes
    triangle, order = scipy.linalg.qr(
        (scaled / np.linalg.norm(scaled, axis=1, keepdims=True)).T, mode="r", pivoting=True
    )
    weights = weights[order[: int((np.abs(triangle.diagonal()) > _SINGULAR).sum())]]
    count = len(weights)

    axes, triangle = np.linalg.qr((weights @ covariance.root).T)
    whitened = scipy.linalg.solve_triangular(triangle, weights @ coefficients, trans="T")
    middle = np.eye(count) if covariance.middle is None else axes.T @ covariance.middle @ axes
    deviations = np.sqrt(np.abs(middle.diagonal()))
    with np.errstate(all="ignore"):
        values, turn = np.linalg.eigh(np.nan_to_num(middle / deviations / deviations[:, None]))
    if not values[0] > _SINGULAR:
        raise ValueError(
            f"the covariance of these {count} restrictions is singular, as it is with more restrictions than clusters; "
            "test fewer"
        )
    statistic = float(((turn.T @ (whitened / deviations)) ** 2 / values).sum())
    if df is None:
        return WaldTest(statistic, count, float(chdtrc(count, statistic)))
    return WaldTest(statistic / count, (count, df), float(fdtrc(count, df, statistic / count)))


def weights_from(given: Any, coding: Coding, argument: str, *, takes_names: bool) -> list[dict[int, float] | HostArray]:
    """Each combination as weights by coefficient, or as a vector. With `takes_names`, a name stands for weight 1."""

    def is_name(item: Any) -> bool:
        return isinstance(item, str) or (isinstance(item, numbers.Integral) and coding.labels is None)

    def parsed(item: Any) -> dict[int, float] | HostArray:
        if not (isinstance(item, Mapping) or is_pandas(item, "Series")):
            return to_host(as_real_array(item, argument)).astype(FLOAT64)
        places = {name: k for k, name in enumerate(coding.names)}
        if unknown := [name for name, _ in item.items() if name not in places]:
            raise ValueError(f"{argument} names {unknown[0]!r}, but the coefficients are {list(coding.names)!r:.300}")
        return {places[name]: float(weight) for name, weight in item.items()}

    items = [given] if isinstance(given, str | Mapping) or is_pandas(given, "Series") else given
    items = [row for _, row in given.iterrows()] if is_pandas(given, "DataFrame") else items
    if not isinstance(items, Iterable):
        raise TypeError(f"{argument} must be a dict from names to weights, a vector, or a list of them, got {given!r}")
    items = list(items)
    if not items:
        raise ValueError(f"{argument} is empty; list at least one combination")
    # Without labels, positions are names. Those differ from each other, unlike the entries of most vectors.
    are_names = isinstance(given, list | tuple | str) and all(map(is_name, items)) and len(set(items)) == len(items)
    if takes_names and are_names:
        if not any(isinstance(item, str) for item in items) and len(items) == len(coding.names) > 1:
            raise ValueError(
                f"{argument}={items} could be positions or weights; pass dicts, or a NumPy array of weights"
            )
        return [{place: 1.0} for place in coding.positions(items).tolist()]
    if any(isinstance(item, str) for item in items):
        raise TypeError(f"{argument} must be a dict such as {{'a': 1, 'b': -1}}, a vector, or a list of them")
    return (
        [parsed(items)]
        if all(np.ndim(x) == 0 and not isinstance(x, Mapping) for x in items)
        else list(map(parsed, items))
    )


def formula_of(weights: HostArray, names: Sequence[Any]) -> str:
    """As in "a - 2·b"."""
    terms = (
        f"{'-' if weights[k] < 0 else '+'} {'' if abs(weights[k]) == 1 else f'{abs(weights[k]):g}·'}{names[k]}"
        for k in np.flatnonzero(weights).tolist()
    )
    return " ".join(terms).removeprefix("+ ")
