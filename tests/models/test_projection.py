"""Random projection, beside an explicit S."""

import tracemalloc

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
import torch
from numpy.testing import assert_allclose

import gpusketch as gs

from ..helpers import assert_close, dense, gaussian, sparse

METHODS = ["sparse_sign", "countsketch", "gaussian", "rademacher", gs.SparseSign(3)]


@pytest.fixture
def small_tiles(monkeypatch):
    module = "gpusketch._models.lowrank.projection"
    monkeypatch.setattr(f"{module}._MOST_TILE_WIDTH", 70)
    monkeypatch.setattr(f"{module}._tile_height", lambda *_: 4)


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
def test_it_is_x_times_the_sketchs_transpose(backend, small_tiles, form, method):
    X = form(sparse(9, 200).toarray())
    S = dense(gs.Sketcher(np.ones((200, 1)), method=method, rng=3).operator(16))
    assert_close(gs.project(X, 16, method=method, rng=3, backend=backend), dense(X) @ S.T)


def test_a_row_has_the_same_image_in_every_batch():
    X = gaussian(300, 70_000).astype(np.float32)
    whole = gs.project(X, 32, rng=1, backend="numba")
    for batch in (slice(0, 1), slice(5, 70), slice(290, 300)):
        np.testing.assert_array_equal(gs.project(X[batch], 32, rng=1, backend="numba"), whole[batch])


RELEASED = {
    "sparse_sign": [-97.0733902, 1.0763122, 2.307622],
    "countsketch": [43.9925269, 14.6664807, -21.2642262],
    "gaussian": [98.4433704, -31.9959321, -78.8870825],
    "rademacher": [-0.5571401, 9.0909533, 46.0523272],
}


@pytest.mark.parametrize("method", RELEASED)
def test_s_is_the_same_in_every_release(method):
    """People store projections, and compare them with later ones. A new random stream must leave these alone."""
    x = np.cos(np.arange(100_000.0))
    np.testing.assert_allclose(gs.project(x, 24, method=method, rng=7)[:3], RELEASED[method], rtol=1e-6)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_squared_lengths_are_kept_within_the_chi_squared_law(method):
    X, k = gaussian(200, 3000), 128
    ratios = (gs.project(X, k, method=method, rng=0) ** 2).sum(axis=1) / (X**2).sum(axis=1)
    low, high = scipy.stats.chi2.ppf([1e-6, 1 - 1e-6], k) / k
    assert low < ratios.min() and ratios.max() < high
    assert abs(ratios.mean() - 1) < 4.5 * np.sqrt(2 / k / len(X))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32], ids=str)
def test_a_tensor_gives_a_tensor_with_its_leading_dimensions(backend, small_tiles, dtype):
    X = torch.from_numpy(gaussian(6, 150)).to(dtype).reshape(2, 3, 150)
    Y = gs.project(X, 8, rng=0, backend=backend)
    assert Y.shape == (2, 3, 8) and Y.dtype == dtype
    assert_close(Y.double().numpy(), gs.project(X.double().numpy(), 8, rng=0), 2 * torch.finfo(dtype).eps)


def test_frames_dask_arrays_and_integers():
    X = np.arange(60).reshape(6, 10)
    expected = gs.project(X.astype(float), 4, rng=0)
    frame = gs.project(pd.DataFrame(X, list("abcdef")), 4, rng=0)
    assert list(frame.index) == list("abcdef")
    lazy = gs.project(dask.array.from_array(X, (4, 5)), 4, rng=0)
    assert isinstance(lazy, dask.array.Array)
    for result in (frame.to_numpy(), lazy.compute(), gs.project(X, 4, rng=0)):
        assert_close(result, expected)


def test_device_arrays_give_device_arrays(cupy):
    import cupyx.scipy.sparse

    X = sparse(5, 90)
    for placed in (cupy.asarray(X.toarray()), cupyx.scipy.sparse.csr_matrix(scipy.sparse.csr_matrix(X))):
        assert_close(gs.project(placed, 8, rng=0).get(), gs.project(X, 8, rng=0))


@pytest.mark.slow
def test_a_hundred_million_columns_in_half_precision_take_little_memory():
    X = np.zeros((1, 10**8), np.float16)
    X[0, [5, 10**8 - 1]] = 3, 4
    expected = gs.project(scipy.sparse.csr_array(([3.0, 4.0], [5, 10**8 - 1], [0, 2]), X.shape), 4096, rng=0)
    gs.project(X[:, : 10**6], 4096, rng=0, backend="numba")
    tracemalloc.start()
    Y = gs.project(X, 4096, rng=0, backend="numba")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 8 and np.linalg.norm(expected) == pytest.approx(5)
    assert_close(Y, expected, 1e-3)


def test_bad_input_is_named():
    X = gaussian(5, 30)
    with pytest.raises(ValueError, match="must not depend on X"):
        gs.project(X, 4, method="less")
    with pytest.raises(ValueError, match="k must be from 8"):
        gs.project(X, 4, method=gs.SparseSign(8))
    with pytest.raises(ValueError, match="overflows float32"):
        gs.project(np.full((1, 1000), 3e38, np.float32), 2, rng=0)
    X[3, 17] = np.inf
    with pytest.raises(ValueError, match="X holds infinity in row 3, column 17"):
        gs.project(X, 4)


@pytest.mark.parametrize("method", ["sparse_sign", "countsketch", "gaussian", "rademacher"])
def test_a_dict_is_its_flattened_concatenation(backend, method):
    rng = np.random.default_rng(0)
    first, second, third = (rng.standard_normal(shape) for shape in ((6, 3, 5), (6,), (6, 70)))
    expected = gs.project(np.c_[first.reshape(6, -1), second, third], 16, method=method, rng=1)
    for parts in ({"w": first, "rest": {"b": second, "e": scipy.sparse.csr_array(third)}}, (first, second, third)):
        assert_allclose(gs.project(parts, 16, method=method, rng=1, backend=backend), expected, atol=1e-12)


def test_the_parts_of_a_dict_must_agree_and_a_tuple_of_one_shape_stays_an_array():
    with pytest.raises(ValueError, match=r"share their first dimension.*X\['b'\] \(3, 2\)"):
        gs.project({"a": np.ones((2, 2)), "b": np.ones((3, 2))}, 4)
    for X in (((1, 2, 3), (4, 5, 6)), (np.arange(1, 4), np.arange(4, 7)), (np.eye(3), np.ones((3, 3)))):
        assert_allclose(gs.project(X, 4, rng=0), gs.project(np.array(X), 4, rng=0))


@pytest.mark.parametrize("entries", [2**9, 2**23])
def test_sparse_rows_meet_the_same_dense_sketch(backend, entries, monkeypatch):
    monkeypatch.setattr("gpusketch._models.lowrank.projection._DENSE_TILE_ENTRIES", entries)
    X = scipy.sparse.csr_array(np.random.default_rng(0).poisson(0.02, (20, 300)) * 1.5)
    found = gs.project(X, 16, method="gaussian", rng=0, backend=backend)
    assert_allclose(found, gs.project(X.toarray(), 16, method="gaussian", rng=0), atol=1e-12)
