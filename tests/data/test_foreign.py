"""Labelled tables, and the arrays of other libraries."""

import datetime
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse.linalg
import torch

import gpusketch as gs
from gpusketch.sklearn import SketchedRidge

from ..helpers import assert_close, gaussian, sparse

A = gaussian(40, 3)


def exact(matrix, **options):
    return gs.inverse_covariance(matrix, method="exact", **options)


def test_another_index_is_refused():
    X, y = pd.DataFrame(A), pd.Series(np.linspace(0, 1, 40))
    turned = y[::-1]
    for name, call in [
        ("b", lambda: gs.lstsq(X, turned)),
        ("b", lambda: gs.lstsq(X, turned.to_frame())),
        ("weights", lambda: gs.lstsq(A, y, weights=turned)),
        ("y", lambda: gs.newton_sketch(X, turned)),
        ("offset", lambda: gs.newton_sketch(X, y, offset=turned)),
        ("weights", lambda: gs.leverage_scores(X, weights=turned)),
        ("weights", lambda: gs.Sketcher(X, weights=turned)),
    ]:
        with pytest.raises(ValueError, match=f"{name} and . have different indexes"):
            call()
    by_position = gs.lstsq(X, turned.to_numpy()).x
    assert_close(SketchedRidge(0, fit_intercept=False).fit(X, turned).coef_, by_position)
    assert_close(gs.lstsq(X[::-1], turned).x, gs.lstsq(A, y).x)


def test_a_sparse_frame_stays_sparse():
    codes = np.arange(30_000) % 200
    frame = pd.get_dummies(codes, sparse=True).assign(size=gaussian(30_000, 1)[:, 0])
    tracemalloc.start()
    est = exact(frame, backend="numpy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    plain = np.c_[np.eye(200)[codes], frame["size"]]
    assert peak < plain.nbytes / 4 and est.columns == tuple(frame.columns)
    assert_close(est.matrix, np.linalg.inv(plain.T @ plain))


def test_a_sparse_frames_other_fill_values_count():
    plain = sparse(60, 4, 0.2).toarray()
    frame = pd.DataFrame(plain).astype(pd.SparseDtype(float, 0))
    frame[4] = pd.arrays.SparseArray(1.0 + (np.arange(60) == 3), fill_value=1.0)
    assert_close(exact(frame).matrix, exact(np.c_[plain, frame[4]]).matrix)
    frame[4] = pd.arrays.SparseArray(np.where(np.arange(60) == 7, np.nan, 1))
    with pytest.raises(ValueError, match="NaN .* row 7, column 4"):
        exact(frame)


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
@pytest.mark.parametrize("value", [datetime.date(2020, 1, 1), datetime.timedelta(1), datetime.time(3), "text"], ids=str)
def test_a_column_that_is_no_number(table, value):
    assert_close(exact(table({"a": A[:, 0], "b": np.arange(40)})).matrix, exact(np.c_[A[:, 0], np.arange(40)]).matrix)
    with pytest.raises(TypeError, match="column 'when' of A is not numeric"):
        exact(table({"a": A[:, 0], "when": [value] * 40}))


def test_things_that_hold_no_rows():
    with pytest.raises(TypeError, match=r"LazyFrame.*A.collect\(\)"):
        exact(pl.DataFrame(A).lazy())
    with pytest.raises(TypeError, match="LinearOperator, whose rows cannot be read"):
        gs.lstsq(scipy.sparse.linalg.aslinearoperator(A), A[:, 0])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("layout", [lambda x: x, torch.Tensor.to_sparse], ids=["dense", "sparse"])
def test_tensors(backend, dtype, layout):
    tensor = torch.tensor(A, dtype=dtype, requires_grad=True)
    plain = tensor.detach().double().numpy()
    est = exact(layout(tensor), weights=tensor[:, 0] * 0 + 2, backend=backend)
    assert_close(est.matrix, np.linalg.inv(2 * plain.T @ plain))
    assert est.quadratic_form(tensor).sum() == pytest.approx(1.5)
    assert_close(gs.lstsq(layout(tensor), tensor[:, 1], backend=backend).x, np.eye(3)[1])
