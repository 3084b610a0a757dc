"""The result of a regression."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._backends.choice import within_device_memory
from ..._base.device import to_host
from ..._base.errors import import_extra
from ..._base.types import Array, HostArray, public
from ..._data.foreign import check_same_index, is_dask_array, is_pandas
from ..._data.rows import Rows, Targets
from .design import Coding, design_for
from .families import MODEL_FAMILIES
from .statistic import Statistic, two_sided_quantile

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def _means_of(rows: Rows[Any], x: HostArray, family: str) -> Array:
    xp = rows.backend.xp
    right = rows.backend.asarray(x[:, None])
    z = rows.facts.values.copy() if isinstance(rows.facts, Targets) else xp.zeros(rows.n)

    def work(span: range) -> None:
        z[span.start : span.stop] += rows.times(span, right)[:, 0]

    rows.backend.run(work, range(rows.n), 4 * rows.block_rows())
    with np.errstate(over="ignore"):
        return MODEL_FAMILIES[family].mean(xp, z)


@public
@dataclass(frozen=True, repr=False)
class Regression:
    """What `regress` returns.

    Attributes
    ----------
    coefficients
        With any intercept first. A pandas Series if X had column names, and NaN for the columns in `dropped`.
    standard_errors : gpusketch.stats.Statistic
        Of the `focus`, in its order.
    n, df_resid : int
        The rows of positive weight, and that number less the rank.
    dropped : tuple
        The names, or positions in X, of the columns that depend on earlier ones.
    family, errors : str
        As they were asked for; `errors` is "clustered" after ``cluster=``.
    route : str
        "exact", "rounded", "sketch" or "absorbed". A fit from an earlier release has "unknown".
    """

    coefficients: "Array | Series"
    standard_errors: Statistic
    n: int
    df_resid: int
    dropped: tuple[Any, ...]
    converged: bool
    family: str
    errors: str
    # Only plain values, so that a pickle names no private class.
    _layout: dict[str, Any] = field(compare=False)
    _focus: tuple[int, ...] = field(compare=False)
    _backend: str = field(compare=False)
    route: str = "unknown"

    def summary(self, level: float = 0.95) -> "DataFrame":
        """A DataFrame with a row for each coefficient in the focus, and intervals at this level.

        As in statsmodels, a linear model's classical errors go with Student's t, and all others with the normal law.
        """
        from scipy.special import ndtr, stdtr

        df = self.df_resid if MODEL_FAMILIES[self.family].has_scale and self.errors == "classical" else None
        quantile = two_sided_quantile(level, df)
        names = Coding(**self._layout).names
        estimates = np.asarray(to_host(self.coefficients))[list(self._focus)]
        errors = np.asarray(to_host(self.standard_errors.value))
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
        return import_extra("pandas", "io").DataFrame(columns, index=[names[k] for k in self._focus])

    @within_device_memory
    def predict(self, X: Any, *, offset: Any = None) -> "Array | Series":
        """The mean of y for each row of X: a probability for a logistic fit, and a count for a Poisson one."""
        check_same_index(X=X, offset=offset)
        matrix = design_for(X, Coding(**self._layout), self._backend)
        rows = matrix.require_finite()
        rows = rows if offset is None else rows.with_targets(offset, "offset")[0]
        means = rows.collect(_means_of, np.nan_to_num(np.asarray(to_host(self.coefficients))), self.family)
        if is_pandas(X, "DataFrame"):
            return import_extra("pandas", "io").Series(to_host(means), X.index)
        return means if is_dask_array(X) else matrix.residence.deliver(means)

    def __repr__(self) -> str:
        return (
            f"Regression(family={self.family!r}, errors={self.errors!r}, route={self.route!r}, n={self.n}, "
            f"coefficients={len(self.coefficients)}, dropped={len(self.dropped)}, converged={self.converged})"
        )
