"""Column selection, beside LAPACK's pivoted QR."""

import dask.array
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import gpusketch as gs

from ..helpers import conditioned, dense, gaussian, sparse


def lapack_pivots(A):
    return scipy.linalg.qr(dense(A).astype(float), mode="r", pivoting=True)[1]


def unexplained(A, columns):
    basis = np.linalg.qr(A[:, columns])[0]
    return np.linalg.norm(A - basis @ (basis.T @ A))


@pytest.fixture(params=["sketched", "exact"])
def way(request, monkeypatch):
    monkeypatch.setattr(
        "gpusketch._models.lowrank.columns.sketching_columns_pays", lambda *_: request.param == "sketched"
    )


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, np.float32, dask.array.asarray])
def test_lengths_that_differ_give_lapacks_pivots(backend, way, form):
    A = sparse(3000, 12).toarray() * np.random.default_rng(0).permutation(1.5 ** np.arange(12))
    np.testing.assert_array_equal(gs.select_columns(form(A), rng=0, backend=backend), lapack_pivots(A))


@pytest.mark.parametrize("A", [conditioned(200, 40, 1e11)[0], gaussian(15, 60)], ids=["ill-conditioned", "wide"])
def test_without_a_sketch_the_pivots_are_lapacks(A):
    np.testing.assert_array_equal(gs.select_columns(A), lapack_pivots(A)[: min(A.shape)])


def test_columns_that_one_row_carries_stay_apart(way):
    """With 200 such columns and 2,048 buckets, a CountSketch has about ten collisions."""
    A = scipy.sparse.hstack([scipy.sparse.eye_array(5000, 200), sparse(5000, 5)]).tocsr()
    for seed in range(3):
        assert sorted(gs.select_columns(A, rng=seed)) == list(range(205))


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.float16])
@pytest.mark.parametrize("shape", [(3000, 30), (40, 300)], ids=["tall", "wide"])
def test_by_default_it_gives_as_many_as_the_rank(way, shape, dtype):
    A = gaussian(shape[0], 7) @ gaussian(7, shape[1], seed=1)
    columns = gs.select_columns(A.astype(dtype), rng=0)
    assert len(columns) == 7 and unexplained(A, columns) < 1e-12 * np.linalg.norm(A)


@pytest.mark.parametrize("n", [3000, 3], ids=["tall", "wide"])
def test_the_rounding_of_a_huge_copy_does_not_outrank_a_tiny_column(way, n):
    x, y = gaussian(n, 2).T
    columns = gs.select_columns(np.c_[1e100 * x, 1e-100 * y, 1e100 * x / 3, 0 * x], rng=0)
    assert columns.tolist() == [0, 1]


@pytest.mark.parametrize("shape", [(3000, 100), (2500, 2200)])
def test_k_columns_explain_about_as_much_as_lapacks(way, shape):
    A = gaussian(shape[0], 60) * 0.8 ** np.arange(60) @ gaussian(60, shape[1], seed=1)
    small = np.linalg.qr(A[:, :60])[0].T @ A
    assert unexplained(A, gs.select_columns(A, 15, rng=0)) < 1.3 * unexplained(A, lapack_pivots(small)[:15])


def test_many_sparse_columns_need_no_square_matrix():
    A = sparse(2000, 1000, 0.01).sign()
    A = scipy.sparse.hstack([A, scipy.sparse.csr_array((2000, 99_000))]) @ scipy.sparse.diags_array(
        np.r_[1, 1e3, 1, 1e2, 1, 10, np.ones(99_994)]
    )
    assert gs.select_columns(A, 3, rng=0).tolist() == [1, 3, 5]


@pytest.mark.parametrize("n", [300, 20], ids=["tall", "wide"])
def test_on_a_device(cupy, way, n):
    A = gaussian(n, 260) * np.r_[1, 9, 1, 30, np.ones(256)]
    columns = gs.select_columns(cupy.asarray(A), 2, rng=0)
    assert isinstance(columns, cupy.ndarray) and columns.get().tolist() == [3, 1]


@pytest.mark.parametrize("shape", [(50, 6), (4, 6)])
def test_k_above_the_rank_is_a_warning(shape):
    with pytest.warns(gs.SketchWarning, match="only 1 columns"):
        assert len(gs.select_columns(np.ones(shape), 3)) == 1
    assert len(gs.select_columns(np.zeros(shape))) == 0


@pytest.mark.parametrize("shape", [(3000, 6), (4, 6)])
def test_bad_input_is_named(way, shape):
    A = gaussian(*shape)
    with pytest.raises(ValueError, match="k must be at most 6"):
        gs.select_columns(A, 7)
    A[2, 4] = np.nan
    with pytest.raises(ValueError, match="in row 2, column 4"):
        gs.select_columns(A)
