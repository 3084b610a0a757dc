"""The result of a regression."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._backends.choice import within_device_memory
from ..._base.checks import check_choice, check_number
from ..._base.device import array_module, on_device, to_host
from ..._base.errors import counted, import_extra, warn
from ..._base.types import Array, HostArray, public
from ..._data.checked import CheckedMatrix
from ..._data.foreign import check_same_index, is_dask_array, is_pandas, pandas_index
from ..._data.inputs import Residence
from ..._data.rows import Rows, Targets
from .design import Coding, as_table, design_for
from .families import MODEL_FAMILIES
from .identified import NullTest
from .inference import Covariance, WaldTest, formula_of, table_of_estimates, wald_test, weights_from
from .statistic import Statistic, two_sided_quantile

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def _predictions_of(rows: Rows[Any], x: HostArray, null: NullTest | None) -> Array:
    """On the linear scale, and NaN for a row outside the span of the fit's."""
    xp = rows.backend.xp
    right = rows.backend.asarray(x[:, None])
    z = rows.facts.values.copy() if isinstance(rows.facts, Targets) else xp.zeros(rows.n)

    def work(span: range) -> None:
        z[span.start : span.stop] += rows.times(span, right)[:, 0]
        if null is not None:
            z[span.start : span.stop] += xp.asarray(np.where(null.cosines(rows, span) > null.limit, np.nan, 0.0))

    rows.backend.run(work, range(rows.n), 4 * rows.block_rows())
    return z


def _deviations_of(rows: Rows[Any], covariance: Covariance, marks: HostArray) -> Array:
    """Of the predictions. It is NaN for a row with a part in any column that has a mark."""
    right = rows.backend.asarray(np.column_stack([marks, covariance.root]))
    out = np.empty(rows.n)

    def work(span: range) -> None:
        combined = to_host(rows.times(span, right))
        out[span.start : span.stop] = np.where(combined[:, 0] == 0, covariance.deviations(combined[:, 1:]), np.nan)

    rows.backend.run(work, range(rows.n), rows.block_rows(right.shape[1]))
    return out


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
    converged : bool
        If it is False, a warning has said why.
    family, errors : str
        As they were asked for; `errors` is "clustered" after ``cluster=``.
    n_clusters : int or None
        The fewest among the ways of clustering. It is None without ``cluster=``.
    r_squared, deviance, log_likelihood : float
        As in statsmodels. For a logistic or Poisson fit, R² is the share of a constant's deviance that it explains.
    covariance
        Of the coefficients in the summary, and of the same kind as their errors. A DataFrame if X had column names.
    base_levels : dict
        For each factor in the summary, the level that has no dummy.
    route : str
        "exact", "rounded", "sketch" or "absorbed". A fit from an earlier release has "unknown".

    Examples
    --------
    >>> import gpusketch as gs
    >>> fit = gs.regress([[0.0], [1.0], [2.0], [3.0]], [1.0, 3.0, 2.0, 4.0])
    >>> round(fit.r_squared, 2), fit.df_resid
    (0.64, 2)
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
    _inference: dict[str, Any] | None = field(default=None, compare=False)  # Earlier releases stored none.

    def _stored(self, name: str, what: str) -> Any:
        if self._inference is None:
            raise ValueError(f"this fit was stored by a release that kept nothing for {what}; call regress again")
        return self._inference[name]

    @property
    def n_clusters(self) -> int | None:
        return self._stored("n_clusters", "n_clusters") if self.errors == "clustered" else None

    @property
    def r_squared(self) -> float:
        return float(self._stored("r_squared", "r_squared"))

    @property
    def deviance(self) -> float:
        return float(self._stored("deviance", "deviance"))

    @property
    def log_likelihood(self) -> float:
        return float(self._stored("log_likelihood", "log_likelihood"))

    @property
    def base_levels(self) -> dict[Any, Any]:
        return self._coding.base_levels

    @property
    def _coding(self) -> Coding:
        return Coding(**self._layout)

    @property
    def _names(self) -> list[Any]:
        """Of the summary's rows."""
        names = self._coding.names
        return [names[k] for k in self._focus]

    @property
    def _estimates(self) -> HostArray:
        return np.asarray(to_host(self.coefficients))[list(self._focus)]

    @property
    def _df(self) -> float | None:
        """Of Student's t; or None for the normal law."""
        if not MODEL_FAMILIES[self.family].has_scale:
            return None
        if self._coding.absorbed:
            return self.df_resid if self.n_clusters is None else self.n_clusters - 1
        return self.df_resid if self.errors == "classical" else None

    def _covariance(self, what: str) -> Covariance:
        return Covariance(self._stored("root", what), self._stored("middle", what))

    @property
    def covariance(self) -> "Array | DataFrame":
        matrix = self._covariance("covariance").of()
        errors = np.asarray(self.standard_errors)
        matrix[np.isnan(errors)] = matrix[:, np.isnan(errors)] = np.nan
        np.fill_diagonal(matrix, errors * errors)
        if self._coding.labels is None:
            return Residence(on_device(self.coefficients)).deliver(matrix)
        return import_extra("pandas", "io").DataFrame(matrix, self._names, self._names)

    def summary(self, level: float = 0.95, *, df: float | None = None) -> "DataFrame":
        """A row for each coefficient in the focus, with its error, test and interval.

        Parameters
        ----------
        level : float
            Of the intervals.
        df : float, optional
            Use Student's t with these degrees of freedom, such as ``n_clusters - 1``, or with ``math.inf`` the normal
            law. By default a linear model takes t for classical errors and under ``absorb=``, and all else is normal.

        Returns
        -------
        DataFrame
            With the columns estimate, std_error, statistic, p_value, lower and upper.

        Examples
        --------
        >>> import gpusketch as gs
        >>> gs.regress([[0.0], [1.0], [2.0], [3.0]], [1.0, 3.0, 2.0, 4.0]).summary()["p_value"].round(2).tolist()
        [0.24, 0.2]
        """
        chosen = self._df if df is None else None if df == math.inf else check_number("df", df)
        return table_of_estimates(self._estimates, np.asarray(self.standard_errors), self._names, level, chosen)

    def _weights(self, given: Any, argument: str, *, takes_names: bool = False) -> HostArray:
        """A row for each combination, and a column for each row of the summary."""
        names, places = self._coding.names, {position: k for k, position in enumerate(self._focus)}
        combinations = weights_from(given, self._coding, argument, takes_names=takes_names)
        out = np.zeros((len(combinations), len(self._focus)))
        for row, weights in zip(out, combinations, strict=True):
            if not isinstance(weights, dict) and weights.shape == row.shape:
                row[:] = weights
                continue
            if not isinstance(weights, dict) and weights.shape != (len(names),):
                raise ValueError(
                    f"a vector in {argument} must have {len(row)} weights, one for each row of the summary, got shape "
                    f"{weights.shape}"
                )
            for position, weight in weights.items() if isinstance(weights, dict) else enumerate(weights.tolist()):
                if weight and position not in places:
                    raise ValueError(
                        f"{names[position]!r} is not in this fit's focus; call regress again with it in focus="
                    )
                row[places.get(position, 0)] += weight
        if not (np.isfinite(out).all() and out.any(axis=1).all()):
            raise ValueError(f"each combination in {argument} needs finite weights that are not all 0")
        return out

    def contrast(self, weights: Any, *, level: float = 0.95) -> "DataFrame":
        """Linear combinations of the coefficients, such as the difference between two treatments.

        Parameters
        ----------
        weights : dict, array_like or list of them
            From the coefficients' names to their weights, or a weight for each row of the summary.
        level : float
            Of the intervals.

        Returns
        -------
        DataFrame
            A row like the summary's for each combination. It is NaN where a coefficient in it is.

        Examples
        --------
        >>> import pandas as pd, gpusketch as gs
        >>> fit = gs.regress(pd.DataFrame({"arm": list("aabbcc")}), [1, 2, 2, 3, 6, 7])
        >>> fit.contrast({"arm_c": 1, "arm_b": -1})["estimate"].round(6).to_dict()
        {'- arm_b + arm_c': 4.0}
        """
        covariance, matrix = self._covariance("contrast"), self._weights(weights, "weights")
        is_used = matrix != 0
        estimates = np.where(is_used @ np.isnan(self._estimates), np.nan, matrix @ np.nan_to_num(self._estimates))
        errors = covariance.deviations(matrix @ covariance.root)
        errors[is_used @ np.isnan(np.asarray(self.standard_errors))] = np.nan
        return table_of_estimates(estimates, errors, [formula_of(row, self._names) for row in matrix], level, self._df)

    def test(self, restrictions: Any) -> WaldTest:
        """Wald's test that some combinations of the coefficients are all 0.

        Parameters
        ----------
        restrictions : list of names, or what `contrast` takes
            A factor's name stands for all of its dummies.

        Returns
        -------
        WaldTest

        Examples
        --------
        >>> import pandas as pd, gpusketch as gs
        >>> gs.regress(pd.DataFrame({"arm": list("aabbcc")}), [1, 2, 2, 3, 6, 7]).test(["arm"]).df
        (2, 3)
        """
        covariance, matrix = self._covariance("test"), self._weights(restrictions, "restrictions", takes_names=True)
        if len(unknown := np.flatnonzero(matrix.any(axis=0) & np.isnan(np.asarray(self.standard_errors)))):
            raise ValueError(f"{self._names[unknown[0]]!r} has no standard error in this fit; leave it out of the test")
        return wald_test(matrix, np.nan_to_num(self._estimates), covariance, self._df)

    def _predicted(self, X: Any, offset: Any) -> tuple[CheckedMatrix, Array]:
        """The rows in the fit's columns, and their predictions on the linear scale."""
        check_same_index(X=X, offset=offset)
        matrix, is_unseen = design_for(X, self._coding, self._backend)
        rows = matrix.require_finite()
        rows = rows if offset is None else rows.with_targets(offset, "offset")[0]
        stored = self._inference or {}
        x = np.nan_to_num(np.concatenate([np.asarray(to_host(self.coefficients)), stored.get("effects", ())]))
        null = NullTest(*stored["null"]) if stored.get("null") else None
        z = rows.collect(_predictions_of, x, null)
        z = z if is_unseen is None else z + array_module(z).asarray(np.where(is_unseen, np.nan, 0.0))
        if (null or is_unseen is not None) and (count := int((z != z).sum())):
            warn(
                f"the fit cannot identify {counted(count, 'row')} of X, whose predictions are NaN: it has not seen "
                "their groups, or has seen nothing that links them"
            )
        return matrix, z

    @within_device_memory
    def predict(self, X: Any, *, offset: Any = None) -> "Array | Series":
        """The mean of y for new rows: a probability for a logistic fit, and a count for a Poisson one.

        Parameters
        ----------
        X : array_like, sparse matrix or table
            With the columns of the fit's X.
        offset : array_like, optional
            As in `regress`.

        Returns
        -------
        array or Series
            It is NaN, with a warning, for a row that the fit cannot identify.

        Examples
        --------
        >>> import gpusketch as gs
        >>> gs.regress([[0.0], [1.0], [2.0], [3.0]], [1.0, 3.0, 2.0, 4.0]).predict([[10.0]]).round(6)
        array([9.3])
        """
        matrix, z = self._predicted(X := as_table(X), offset)
        with np.errstate(over="ignore"):
            means = MODEL_FAMILIES[self.family].mean(array_module(z), z)
        if is_pandas(X, "DataFrame"):
            return import_extra("pandas", "io").Series(to_host(means), X.index)
        return means if is_dask_array(means) else matrix.residence.deliver(means)

    @within_device_memory
    def intervals(self, X: Any, *, level: float = 0.95, kind: str = "mean", offset: Any = None) -> "DataFrame":
        """What `predict` gives, with intervals.

        Parameters
        ----------
        X, offset
            As in `predict`.
        level : float
            Of the intervals.
        kind : {"mean", "new"}
            For the mean of y; or, in a linear model, for one new observation of weight 1.

        Returns
        -------
        DataFrame
            With the columns estimate, lower and upper.

        Examples
        --------
        >>> import gpusketch as gs
        >>> fit = gs.regress([[0.0], [1.0], [2.0], [3.0]], [1.0, 3.0, 2.0, 4.0])
        >>> fit.intervals([[1.5]]).round(2).to_numpy().tolist()
        [[2.5, 0.46, 4.54]]
        """
        model, coding, covariance = MODEL_FAMILIES[self.family], self._coding, self._covariance("intervals")
        if check_choice("kind", kind, ("mean", "new")) == "new" and not model.has_scale:
            raise ValueError(f"kind='new' is for a linear model; a {self.family} fit has only kind='mean'")
        if coding.absorbed or len(set(self._focus)) < len(coding.names):
            option = "absorb=, and with those columns as categoricals" if coding.absorbed else "focus="
            raise ValueError(f"intervals need the errors of all coefficients; call regress again without {option}")
        quantile = two_sided_quantile(level, self._df)
        matrix, z = self._predicted(X := as_table(X), offset)

        order = np.unique(self._focus, return_index=True)[1]
        lacks_error = (np.isnan(np.asarray(self.standard_errors)) & ~np.isnan(self._estimates))[order]
        marks = lacks_error * np.random.default_rng(0).uniform(1, 2, len(order))
        deviations = np.asarray(
            matrix.rows.collect(_deviations_of, covariance._replace(root=covariance.root[order]), marks)
        )
        if kind == "new":
            deviations = np.hypot(deviations, self._stored("noise", "intervals"))
        z = np.asarray(to_host(z))
        with np.errstate(over="ignore"):
            ends = {"estimate": z, "lower": z - quantile * deviations, "upper": z + quantile * deviations}
            return import_extra("pandas", "io").DataFrame(
                {name: model.mean(np, x) for name, x in ends.items()}, pandas_index(X)
            )

    def __repr__(self) -> str:
        return (
            f"Regression(family={self.family!r}, errors={self.errors!r}, route={self.route!r}, n={self.n}, "
            f"coefficients={len(self.coefficients)}, dropped={len(self.dropped)}, converged={self.converged})"
        )
