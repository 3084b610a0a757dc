import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import gpusketch as gs
from gpusketch._backends import numpy_backend
from gpusketch._backends.numba import backend as numba_backend

from ..helpers import assert_close, conditioned, dense, gaussian, heavy_tailed, sparse


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("make", [heavy_tailed, sparse])
@pytest.mark.parametrize("entries", ["rademacher", "gaussian"])
def test_operator_times_a_is_the_sketch(backend, dtype, make, entries):
    A, weights = make(300, 9).astype(dtype), np.random.default_rng(1).random(300)
    sk = gs.Sketcher(A, gs.LESS(entries=entries), weights=weights, rng=2, backend=backend)
    sketches = sk.sketch(13, 3, start=2**33)
    assert sketches.dtype == dtype
    for k in range(3):
        assert_close(sketches[k], sk.operator(13, 2**33 + k) @ A, 100 * np.finfo(dtype).eps)


@pytest.mark.slow
@given(d=st.integers(1, 40), m=st.integers(1, 30), nnz=st.integers(1, 70), seed=st.integers(0, 2**64))
def test_backends_agree_on_any_shape(backend, d, m, nnz, seed):
    A, method = heavy_tailed(90, d), gs.LESS(nnz)
    reference = gs.Sketcher(A, method, rng=seed, backend="numpy").operator(m, 1) @ A
    assert_close(gs.sketch(A, m, 2, method=method, rng=seed, backend=backend)[1], reference)


@pytest.mark.parametrize(("dtype", "condition"), [(np.float64, 1e10), (np.float32, 10)])
def test_cpu_backends_draw_the_same_rows_from_sketched_scores(dtype, condition):
    A = conditioned(70_000, 8, condition)[0].astype(dtype)
    first, second = (
        gs.Sketcher(A, gs.LESS(leverage="sketch"), rng=0, backend=name).operator(20_000) for name in ("numpy", "numba")
    )
    assert (first != second).nnz == 0


def test_a_sketch_depends_only_on_its_number(backend):
    sk = gs.Sketcher(heavy_tailed(200, 5), rng=1, backend=backend)
    together = sk.sketch(12, 7)
    assert_close(sk.sketch(12, 3, start=4), together[4:])
    assert_close(sk.sketch(12, start=6), together[6])
    assert not np.allclose(together[0], together[1])


@pytest.mark.parametrize("name", ["numpy", "numba"])
@pytest.mark.slow
def test_batch_size_and_thread_count_change_nothing(name, monkeypatch):
    A = heavy_tailed(40_000, 12)
    expected = gs.inverse_covariance(A, 100, tol=0.05, rng=3, backend="numpy")
    for threads, batch_bytes, draws in [(1, 1, 64), (3, 30_000, 2**12), (7, 2**24, 2**19)]:
        monkeypatch.setenv("GPUSKETCH_NUM_THREADS", str(threads))
        monkeypatch.setattr(numpy_backend, "_BATCH_BYTES", batch_bytes)
        monkeypatch.setattr(numba_backend, "_TILE_DRAWS", draws)
        monkeypatch.setattr(numba_backend, "_take_memory", lambda: np.empty((3, 2**20), np.uint64))
        monkeypatch.setattr(numba_backend, "_spare_memory", [])
        result = gs.inverse_covariance(A, 100, tol=0.05, rng=3, backend=name)
        assert result.q == expected.q
        assert_close(result.matrix, expected.matrix)


def test_s_transpose_s_averages_to_the_identity():
    n, m, q = 6, 50, 2000
    p = np.arange(1, n + 1) / 21
    sketches = gs.sketch(np.eye(n), m, q, method=gs.LESS(3, leverage=p), rng=0)
    grams = sketches.transpose(0, 2, 1) @ sketches
    assert (np.abs(grams.mean(axis=0) - np.eye(n)) < 4.5 * grams.std(axis=0) / np.sqrt(q)).all()


def test_rng_follows_spec_7():
    A = gaussian(50, 3)
    seeded = gs.sketch(A, 8, rng=5)
    for rng in (np.random.default_rng(5), np.random.SeedSequence(5), np.random.PCG64(5), np.int64(5)):
        assert np.array_equal(gs.sketch(A, 8, rng=rng), seeded)
    shared = np.random.default_rng(5)
    assert not np.array_equal(gs.sketch(A, 8, rng=shared), gs.sketch(A, 8, rng=shared))
    assert not np.array_equal(gs.sketch(A, 8), gs.sketch(A, 8))


def test_dense_and_sparse_forms_give_one_result(backend):
    A = sparse(400, 7)
    expected = gs.inverse_covariance(dense(A), 40, 5, rng=0, backend="numpy").matrix
    for form in ("csr", "csc", "coo", "lil", "dok", "bsr"):
        matrix = scipy.sparse.csr_matrix(A).asformat(form)
        assert_close(gs.inverse_covariance(matrix, 40, 5, rng=0, backend=backend).matrix, expected)


def test_families_are_values():
    assert gs.LESS(4) == gs.LESS(nnz_per_row=4) != gs.LESS(5)
    assert len({gs.LESS(leverage=[1, 2]), gs.LESS(leverage=np.array([1.0, 2.0])), gs.LESS()}) == 2
    with pytest.raises(AttributeError):
        gs.LESS().entries = "gaussian"
