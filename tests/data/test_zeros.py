"""Dense matrices and tables that are mostly zeros go by their non-zeros."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gpusketch as gs
from gpusketch._data.checked import check_matrix

from ..helpers import assert_close, gaussian, true_scores

N = 12_000


def frame():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"one": 1.0, "x": rng.normal(50, 1, N), "count": rng.poisson(3, N)})
    table["level"], table["day"] = rng.integers(0, 150, N), np.arange(N) * 50 // N
    return pd.get_dummies(table, columns=["level", "day"], drop_first=True)


FORMS = {
    "C": lambda table: np.ascontiguousarray(table.to_numpy(float)),
    "Fortran": lambda table: np.asfortranarray(table.to_numpy(float)),
    "pandas": lambda table: table,
    "pandas floats": lambda table: table.astype(float),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
}


def is_compressed(A):
    return check_matrix(A, skip_zeros=True).rows.sparse


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_dense_answer_and_fingerprint(form):
    table = frame()
    A, given = table.to_numpy(float), FORMS[form](table)
    assert is_compressed(given)
    est = gs.inverse_covariance(given, method="exact")
    assert gs.spectral_error(est, A) < 1e-9
    np.testing.assert_allclose(est.diagonal(), (np.linalg.inv(np.linalg.qr(A, mode="r")) ** 2).sum(axis=1), rtol=1e-10)
    assert est.settings["fingerprint"] == check_matrix(A, backend="numpy").fingerprints.matrix
    assert est.columns == (None if form in ("C", "Fortran") else tuple(table.columns))


@pytest.mark.slow
def test_every_backend_with_weights_a_ridge_and_centring(backend):
    A, weights = frame().to_numpy(float)[:, 1:], np.linspace(0, 2, N)
    est = gs.inverse_covariance(A, method="auto", tol=0.01, weights=weights, ridge=2.0, backend=backend)
    assert_close(est.matrix, np.linalg.inv((A.T * weights) @ A + 2 * np.eye(A.shape[1])), 1e-8)
    est = gs.inverse_covariance(A, method="exact", center=True, backend=backend)
    assert_close(est.matrix, np.linalg.inv(N * np.cov(A.T, bias=True)), 1e-9)


@pytest.mark.slow
def test_scores_solvers_and_dask_chunks():
    import dask.array

    table, y = frame(), gaussian(N, 1, 9)[:, 0]
    A = table.to_numpy(float)
    assert_close(gs.leverage_scores(table), true_scores(A), 1e-9)
    assert_close(gs.lstsq(table, y, rng=0).x, np.linalg.lstsq(A, y)[0], 1e-8)
    gradient = A.T @ (1 / (1 + np.exp(-A @ gs.newton_sketch(table, y > 0, rng=0).x)) - (y > 0))
    assert np.abs(gradient).max() < 1e-3
    chunked = dask.array.from_array(np.vstack([A, A]), (N, -1))
    with dask.config.set(scheduler="synchronous"):
        assert_close(2 * gs.inverse_covariance(chunked, method="exact").matrix, np.linalg.inv(A.T @ A), 1e-8)


def test_boolean_dummies_are_not_copied_to_float64():
    table = pd.concat([frame()] * 8, ignore_index=True)
    gs.inverse_covariance(table, method="exact")
    tracemalloc.start()
    gs.inverse_covariance(table, method="exact")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * table.size * 0.7


def test_dense_data_stay_dense():
    assert not is_compressed(gaussian(N, 200)) and not is_compressed(gaussian(N, 200).clip(0))


def test_non_zeros_that_would_crowd_the_memory_are_left_in_place(monkeypatch):
    monkeypatch.setattr("gpusketch._data.zeros.host_memory", lambda: 2**20)
    assert not is_compressed(FORMS["C"](frame()))


def test_rows_that_the_sample_missed_may_be_full():
    from gpusketch._data.zeros import _sampled_rows

    A = gaussian(N, 200)
    A[_sampled_rows(*A.shape)] = 0
    assert is_compressed(A)
    assert_close(gs.inverse_covariance(A, method="exact").matrix, np.linalg.inv(A.T @ A))


def test_errors_name_the_row_and_the_column():
    table = frame()
    with pytest.raises(gs.RankDeficientError, match="'level_7', 'twin'"):
        gs.inverse_covariance(table.assign(twin=table["level_7"]), method="auto", tol=0.1)
    with pytest.raises(TypeError, match="column 'name' of A is not numeric"):
        gs.inverse_covariance(table.assign(name="a"), method="exact")
    table.loc[4321, "x"] = np.nan
    for A, column in ((table, "'x'"), (FORMS["C"](table), "1")):
        with pytest.raises(ValueError, match=f"NaN.*row 4321, column {column}"):
            gs.inverse_covariance(A, method="auto", tol=0.1)
