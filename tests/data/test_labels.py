"""Columns are matched by their labels, of whatever type, and tables may hold wide numbers."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gpusketch as gs

from ..helpers import assert_close, gaussian

TABLE = pd.DataFrame(gaussian(50, 3) * [1, 10, 100])
USES = {
    "mahalanobis": lambda est, table: est.mahalanobis(table),
    "means": lambda est, table: est.mahalanobis(table.to_numpy(), table.iloc[:2]),
    "whiten": lambda est, table: est.whiten(table),
    "row": lambda est, table: est.quadratic_form(table.iloc[0]),
    "solve": lambda est, table: est.solve(table.iloc[0]),
    "trace": lambda est, table: est.trace(table.cov()),
    "target": lambda est, table: est.error_of(table),
    "influence": lambda est, table: gs.stats.influence(est, table, np.ones(50)),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("labels", [[2, 0, 1], [1, 2, 3], [0, 2, "x"]])
def test_integer_labels_are_no_positions(use, labels):
    fitted = TABLE.set_axis(labels, axis=1)
    est = gs.inverse_covariance(fitted, method="exact")
    USES[use](est, fitted)
    with pytest.raises(ValueError, match=r"labelled \[0, 1, 2\]"):
        USES[use](est, TABLE)


@pytest.mark.parametrize("labels", [list("abc"), [10, 20, 30], [0, 1, "x"]])
def test_default_labels_are_positions_where_nothing_contradicts_that(labels):
    est = gs.inverse_covariance(TABLE.set_axis(labels, axis=1), method="exact")
    assert_close(est.mahalanobis(TABLE), est.mahalanobis(TABLE.to_numpy()))


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020", periods=3),
        pd.period_range("2020", periods=3, freq="M"),
        pd.interval_range(0, 3),
        pd.MultiIndex.from_product([["a"], pd.date_range("2020", periods=3, tz="UTC")]),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_a_saved_estimate_takes_its_own_table(tmp_path, labels):
    table = TABLE.set_axis(labels, axis=1)
    est = gs.inverse_covariance(table, method="exact")
    est.save(tmp_path / "est.npz")
    loaded = gs.load(tmp_path / "est.npz")
    assert_close(loaded.mahalanobis(table), est.mahalanobis(table))
    with pytest.raises(ValueError, match="select them in that order"):
        loaded.mahalanobis(table.iloc[:, ::-1])


def test_128_bit_integers_and_arrow_decimals():
    values = np.arange(12.0).reshape(6, 2) ** 2
    wide = pl.DataFrame(values, list("ab")).with_columns(pl.col("a").cast(pl.Int128))
    exact = pd.Series(map(decimal.Decimal, values[:, 0]), dtype=pd.ArrowDtype(pa.decimal128(9, 2)))
    for table in (wide, pd.DataFrame({"a": exact, "b": values[:, 1]})):
        assert_close(gs.gram(table), values.T @ values)
        assert_close(gs.regress(table, table["a"], intercept=False).coefficients.to_numpy(), [1, 0])
