"""Accumulators that threads share, that are fed small batches, or that start from a sum made elsewhere."""

import copy
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpusketch as gs

A = np.random.default_rng(0).standard_normal((3000, 6)) + 3
CENTRED = A - A.mean(axis=0)


@pytest.mark.parametrize("pieces", [3, 300])
@pytest.mark.parametrize("options", [{}, {"precision": "float32"}, {"precision": "16bit"}], ids=str)
def test_threads_lose_no_rows(options, pieces):
    rows = np.tile(A, (20, 1))
    acc, other = (gs.Accumulator(center=True, **options) for _ in range(2))

    def work(batch):
        acc.update(batch[1:]).merge(gs.Accumulator(center=True, **options).update(batch[:1]))
        other.update(batch)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, np.array_split(rows, pieces)))
    for shared in (acc, other):
        assert shared.n == len(rows)
        assert_allclose(shared.gram(), 20 * CENTRED.T @ CENTRED, atol=10)


def test_rows_that_wait_count_everywhere():
    acc, row = gs.Accumulator(), np.empty((1, 6))
    weights = np.where(np.arange(100) % 3, 1, np.arange(100))
    for k in range(100):
        row[:] = A[k]  # The caller may reuse its array.
        acc.update(row, None if k % 3 else [k])
    with pytest.raises(ValueError, match="NaN"):
        acc.update(row * np.nan)
    for view in (gs.Accumulator().merge(acc), pickle.loads(pickle.dumps(acc)), copy.copy(acc), acc):
        assert view.n == 100
        assert_allclose(view.gram(), A[:100].T * weights @ A[:100])


def test_a_batch_that_would_overflow_does_not_wait():
    acc = gs.Accumulator(precision="float32").update(A[:10]).update(A[10:20])
    with pytest.raises(ValueError, match="overflows"):
        acc.update(A[:1] * 1e30)
    assert_allclose(acc.gram(), A[:20].T @ A[:20], 1e-5)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("method", ["countsketch", gs.SparseSign(2)], ids=str)
def test_sketches_grown_in_place_equal_those_made_at_once(backend, method, center, monkeypatch):
    monkeypatch.setattr("gpusketch._estimate.streams.batches.Waiting.suits", lambda *_: False)
    rows, weights = (A[:900] + np.arange(900)[:, None] / 50).astype("f4"), A[:900, 0] ** 2
    acc = gs.Accumulator(method, 64, 2, center=center, rng=1, backend=backend)
    for start, stop in ((0, 50), (50, 120), (120, 800), (800, 830)):  # The third is too large for that.
        acc.update(rows[start:stop], weights[start:stop])
    kept = gs.Accumulator(method, 64, 2, center=center, rng=2).merge(acc)
    before = kept.sketch()
    acc.update(rows[830:], weights[830:])
    expected = gs.sketch(rows, 64, 2, method=method, weights=weights, center=center, rng=1)
    assert_allclose(acc.sketch(), expected, atol=1e-5 * abs(expected).max())
    assert (kept.sketch() == before).all()


def test_ctrl_c_does_not_tear_a_sketch(monkeypatch, request):
    from gpusketch._estimate.streams.sketches import SketchSum

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts with it ignored.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    add = SketchSum.with_small_batch

    def interrupted(*arguments):
        found = add(*arguments)
        signal.raise_signal(signal.SIGINT)
        return found

    acc = gs.Accumulator("countsketch", 64, rng=1)
    monkeypatch.setattr(SketchSum, "with_small_batch", interrupted)
    with pytest.raises(KeyboardInterrupt):
        acc.update(A[:50])
    assert_allclose(acc.sketch(), gs.sketch(A[: acc.n], 64, method="countsketch", rng=1))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_sum_from_elsewhere_goes_on(dtype):
    first = A[:1000] - A[:1000].mean(axis=0)
    given = gs.Accumulator.from_gram((first.T @ first).astype(dtype), 1000, mean=A[:1000].mean(axis=0))
    assert gs.spectral_error(given.estimate(), A[:1000]) <= given.estimate().error_of() < 1e-3
    rest = gs.Accumulator(center=True).update(A[1000:])
    for joint in (copy.copy(given).update(A[1000:]), copy.copy(given).merge(rest), copy.copy(rest).merge(given)):
        assert joint.n == 3000
        assert_allclose(joint.estimate().mahalanobis(A[:5]), gs.inverse_gram(A, center=True).mahalanobis(A[:5]), 1e-5)


def test_a_sum_from_elsewhere_keeps_its_rank_and_its_device(cupy):
    rows = np.c_[A, A[:, 0] + A[:, 1]].astype("f4")
    assert gs.Accumulator.from_gram(rows.T @ rows, 3000).estimate(pinv=True).rank == 6
    stack = A.reshape(3, 1000, 6)
    found = gs.Accumulator.from_gram(cupy.asarray(stack.mT @ stack), 1000).estimate()
    assert_allclose(found.matrix.get(), np.linalg.inv(stack.mT @ stack))


@pytest.mark.parametrize(
    ("gram", "n", "mean", "message"),
    [
        (np.ones((2, 3)), 5, None, "square"),
        (np.triu(np.ones((2, 2))), 5, None, "not symmetric"),
        ([[1, 2], [2, 1]], 5, None, "negative eigenvalue"),
        ([[np.nan]], 5, None, "NaN"),
        (np.eye(2), 0, None, "positive number of rows"),
        (np.eye(2), 5, [1, 2, 3], "mean must"),
    ],
)
def test_what_is_no_gram_matrix_is_refused(gram, n, mean, message):
    with pytest.raises(ValueError, match=message):
        gs.Accumulator.from_gram(gram, n, mean=mean)
