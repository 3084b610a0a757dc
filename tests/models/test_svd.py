"""The truncated SVD, beside LAPACK's and beside spectra that are known."""

import tracemalloc

import dask.array
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import gpusketch as gs

from ..helpers import assert_close, dense, gaussian, sparse


def with_spectrum(n, values, seed=0):
    left = np.linalg.qr(gaussian(n, len(values), seed))[0]
    return left * values @ np.linalg.qr(gaussian(len(values), len(values), seed + 1))[0]


def assert_is_svd(result, A, values=None, rtol=1e-10, rounding=1e-13):
    U, s, Vt = map(np.asarray, result)
    A, k = dense(A).astype(float), len(s)
    values = np.linalg.svd(A, compute_uv=False) if values is None else np.sort(values)[::-1]
    assert U.shape == (len(A), k) and Vt.shape == (k, A.shape[1])
    np.testing.assert_allclose(s, values[:k], rtol=rtol, atol=3e-14 * values[0])
    np.testing.assert_allclose(U.T @ U, np.eye(k), atol=1e-12)
    np.testing.assert_allclose(Vt @ Vt.T, np.eye(k), atol=1e-12)
    np.testing.assert_allclose(A @ Vt.T, U * s, atol=rounding * values[0])
    np.testing.assert_allclose(U.T @ A, s[:, None] * Vt, atol=10 * rtol * values[0])


@pytest.fixture(params=["passes", "gram"])
def way(request, monkeypatch):
    """Lanczos even on small matrices: over A alone, or over its Gram matrix."""
    module = "gpusketch._models.lowrank.eigenpairs"
    monkeypatch.setattr(f"{module}._BLOCKS_BEYOND_WANTED", 5)
    monkeypatch.setattr(f"{module}.steps_worth_a_decomposition", lambda *_, **__: 10**9)
    monkeypatch.setattr(f"{module}.forming_gram_pays", lambda *_: request.param == "gram")


@pytest.mark.slow
@pytest.mark.parametrize("center", [False, True], ids=["plain", "centred"])
@pytest.mark.parametrize("shape", [(400, 270), (130, 300)], ids=["tall", "wide"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, np.float32, np.float16])
def test_it_matches_lapack(backend, way, form, shape, center):
    A = form(abs(sparse(*shape, 0.05).toarray()) * np.arange(1, shape[1] + 1) ** -0.7)
    exact = dense(A).astype(float)
    result = gs.svd(A, 6, center=center, rng=0, backend=backend)
    rounding = 1e-8 if center and A.dtype != float else 1e-13  # a float32 mean is taken out to 1e-8 of the spread
    assert_is_svd(result, exact - center * exact.mean(axis=0), rounding=rounding)


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (7, 1), (9, 9), (40, 12), (12, 40)])
def test_all_the_values_of_a_small_matrix(backend, shape):
    A = gaussian(*shape)
    assert_is_svd(gs.svd(A, min(shape), rng=0, backend=backend), A)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("k", [5, 30])
def test_small_values_keep_their_digits(way, k, transposed):
    values = np.r_[np.geomspace(1, 1e-11, 30), np.full(270, 1e-13)]
    A = with_spectrum(350, values)
    A = A.T if transposed else A
    assert_is_svd(gs.svd(A, k, rng=0), A, values)


@pytest.mark.parametrize("copies", [3, 8, 20, 35])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_repeated_values(way, form, copies):
    values = np.r_[3.0, np.full(copies, 2.0), np.linspace(1.9, 0.1, 499 - copies)]
    A = form(np.diag(values)[np.random.default_rng(0).permutation(500)])
    assert_is_svd(gs.svd(A, 40, rng=0), A, values)


@pytest.mark.parametrize(
    "A",
    [
        gaussian(400, 3) @ gaussian(3, 300),
        gaussian(300, 3) @ gaussian(3, 400),
        np.ones((400, 300)),
        np.zeros((400, 300)),
        np.eye(300),
        scipy.sparse.csr_array(([3.0, 2.0, 1.0], ([0, 5, 9], [7, 3, 1])), (500, 400)),
    ],
    ids=["tall", "wide", "ones", "zero", "identity", "three entries"],
)
def test_k_above_the_rank_and_spaces_that_run_out(way, A):
    assert_is_svd(gs.svd(A, 5, rng=0), A)


def test_k_above_the_rank_of_a_large_sparse_matrix_takes_few_passes(monkeypatch):
    from gpusketch._models.lowrank.gram_operator import GramOperator

    passes, times = [], GramOperator.times
    monkeypatch.setattr(GramOperator, "times", lambda *args: passes.append(1) or times(*args))
    A = sparse(20_000, 3, 0.01) @ sparse(3, 4000, 0.05, seed=1)
    with pytest.warns(gs.SketchWarning, match="its 3 directions"):
        assert gs.leverage_scores(A, rank=5, rng=0).sum() == pytest.approx(3)
    assert 0 < len(passes) <= 6


@pytest.mark.parametrize("unit", [1e170, 1e-170, 1e20])
@pytest.mark.parametrize("tol", [None, 0.01])
def test_any_unit(way, unit, tol):
    values = 0.7 ** np.arange(200)
    np.testing.assert_allclose(
        gs.svd(with_spectrum(250, values) * unit, 4, tol=tol)[1], values[:4] * unit, tol or 1e-10
    )


@pytest.mark.parametrize("tol", [0.1, 0.02, 1e-4])
@pytest.mark.parametrize(
    "values",
    [
        np.arange(1, 3001) ** -0.25,
        np.r_[1.25, np.ones(2999)],
        np.r_[1.25, 1.2, np.linspace(1, 0.99, 2998)],
        np.r_[1e6, np.linspace(1, 0.1, 2999)],
    ],
    ids=["power", "one above a flat", "two above a slope", "one huge"],
)
def test_tol_holds(values, tol):
    A = scipy.sparse.diags_array(values).tocsr()
    for seed in range(5):
        np.testing.assert_allclose(gs.svd(A, 3, tol=tol, rng=seed)[1], values[:3], rtol=tol)


@pytest.mark.parametrize("largest", [2, 1e3, 1e7])
def test_float32_products_are_used_only_where_they_reach_tol(way, largest):
    values = np.r_[largest, 0.8 ** np.arange(299)]
    np.testing.assert_allclose(gs.svd(with_spectrum(350, values), 6, tol=0.01, rng=0)[1], values[:6], rtol=0.01)


def test_a_mean_far_above_the_spread(way):
    A = with_spectrum(400, 0.9 ** np.arange(200)) + 1e6
    shifted = A - A[0]
    assert_is_svd(gs.svd(A, 4, center=True, rng=0), shifted - shifted.mean(axis=0))


def test_signs_do_not_depend_on_the_seed(way):
    A = with_spectrum(300, 0.8 ** np.arange(200))
    for one, other in zip(gs.svd(A, 4, rng=0), gs.svd(A, 4, rng=1), strict=True):
        assert_close(one, other, 1e-8)


@pytest.mark.parametrize("rank", [3, 150])
def test_dask_arrays(way, rank):
    A = gaussian(300, rank) * 0.8 ** np.arange(rank) @ gaussian(rank, 150) + 2
    result = gs.svd(dask.array.from_array(A, ((2, 198, 100), 150)), 5, center=True, rng=0)
    assert isinstance(result[0], dask.array.Array)
    assert_is_svd(result, A - A.mean(axis=0))


def test_a_memory_map_and_a_centred_sparse_matrix_are_not_copied(tmp_path):
    np.save(tmp_path / "a.npy", gaussian(40_000, 300) * 0.9 ** np.arange(300))
    wide = sparse(4000, 3000, 0.002) @ scipy.sparse.diags_array(0.9 ** np.arange(3000))
    for A in (np.load(tmp_path / "a.npy", mmap_mode="r"), wide):
        gs.svd(A, 3, center=True, rng=0)
        tracemalloc.start()
        gs.svd(A, 3, center=True, rng=0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8 * np.prod(A.shape) / 4


@pytest.mark.parametrize("rank", [2, 260])
def test_device_arrays_give_device_arrays(cupy, way, rank):
    A = gaussian(300, rank) * 0.5 ** np.arange(rank) @ gaussian(rank, 260)
    result = gs.svd(cupy.asarray(A), 3, rng=0)
    assert all(isinstance(part, cupy.ndarray) for part in result)
    assert_is_svd([part.get() for part in result], A)


def test_values_that_do_not_converge_are_a_warning(way, monkeypatch):
    monkeypatch.setattr("gpusketch._models.lowrank.eigenpairs._MOST_STEPS", 4)
    with pytest.warns(gs.SketchWarning, match="known only to a relative error of"):
        gs.svd(gaussian(400, 300), 3, rng=0)


def test_bad_input_is_named():
    A = gaussian(30, 5)
    with pytest.raises(ValueError, match="k must be at most 5"):
        gs.svd(A, 6)
    with pytest.raises(ValueError, match="tol is a relative error"):
        gs.svd(A, 2, tol=1)
    A[7, 2] = np.nan
    with pytest.raises(ValueError, match="in row 7, column 2"):
        gs.svd(A, 2)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("shape", [(3000, 100), (100, 3000)])
@pytest.mark.parametrize("towering", ["mean", "columns", "one row"])
def test_long_directions_cost_the_others_no_digits(fast_backend, towering, shape, center):
    A = np.random.default_rng(0).standard_normal(shape)
    if towering == "mean":
        A += 1e4
    else:
        A[(slice(None), [3, 9]) if towering == "columns" else 7] *= 1e5
    U, s, Vt = gs.svd(A, 12, center=center, rng=0, backend=fast_backend)
    A -= center * A.mean(axis=0)
    assert_allclose(s, np.linalg.svd(A, compute_uv=False)[:12], 1e-9)
    assert_allclose(A @ Vt.T / s, U, atol=1e-7)
