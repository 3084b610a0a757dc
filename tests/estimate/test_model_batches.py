"""Streams of activations: masks, nearly dependent columns, and the lean sum."""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import gpusketch as gs
from gpusketch._estimate.streams import gram

from ..helpers import assert_close, conditioned, gaussian, student, true_error, true_scores

KINDS = [{}, {"precision": "float32"}, {"precision": "float64"}]


def fed(A, size, form=np.asarray, **options):
    acc = gs.Accumulator(**options)
    for start in range(0, len(A), size):
        acc.update(form(A[start : start + size]))
    return acc


def padded():
    """A batch of 5 sequences, with NaN after the end of each."""
    mask = np.arange(30) < np.array([30, 7, 0, 19, 24])[:, None]
    return np.where(mask[..., None], gaussian(150, 4).reshape(5, 30, 4), np.nan), mask


@pytest.mark.parametrize("options", KINDS, ids=str)
@pytest.mark.parametrize("form", [np.asarray, torch.tensor, np.ndarray.tolist, da.from_array])
def test_rows_outside_the_mask_do_not_count(form, options):
    batch, mask = padded()
    weights = np.where(mask, np.linspace(1, 2, 30), np.nan)
    acc = gs.Accumulator(center=True, **options).update(form(batch), form(weights), mask=form(mask.astype(int)))
    assert acc.n == 80
    assert_close(acc.gram(), np.cov(batch[mask].T, aweights=weights[mask], ddof=0) * weights[mask].sum(), 1e-6)


@pytest.mark.parametrize("form", [pd.DataFrame, scipy.sparse.coo_array, np.ma.masked_invalid])
def test_a_mask_over_a_table(form):
    batch, mask = padded()
    acc = gs.Accumulator().update(form(batch.reshape(150, 4)), mask=mask.ravel())
    assert_close(acc.gram(), batch[mask].T @ batch[mask])


def test_a_mask_over_half_precision_and_on_a_device(cupy):
    batch, mask = padded()
    halves = torch.tensor(batch).to(torch.bfloat16)
    kept = halves.double().numpy()[mask]
    assert_close(gs.Accumulator().update(halves, mask=torch.tensor(mask)).gram(), kept.T @ kept)
    on_device = gs.Accumulator().update(cupy.asarray(batch), mask=cupy.asarray(mask)).gram()
    assert_close(on_device.get(), batch[mask].T @ batch[mask])


def test_leading_dimensions_and_an_empty_mask():
    batch = gaussian(120, 4).reshape(2, 3, 20, 4).transpose(2, 0, 1, 3)
    acc = gs.Accumulator().update(batch).update(batch, mask=np.zeros((20, 2, 3), bool))
    assert acc.n == 120
    assert_close(acc.gram(), np.einsum("abci,abcj->ij", batch, batch))


@pytest.mark.parametrize("options", KINDS, ids=str)
def test_bad_batches_are_named_and_change_nothing(options):
    batch, mask = padded()
    acc = gs.Accumulator(**options).update(batch, mask=mask)
    before = acc.gram()
    for arguments, words in [
        ({"mask": mask.T}, r"mask must have .* \(5, 30\), got shape \(30, 5\)"),
        ({"mask": np.where(mask, 0, -np.inf)}, "additive attention mask"),
        ({"mask": mask, "weights": np.ones(80)}, "weights must have"),
        ({"mask": mask | (np.arange(30) == 7)}, r"rows\[mask\].*row 37"),
        ({}, r"rows.reshape\(-1, 4\).*row 37"),
    ]:
        with pytest.raises(ValueError, match=words):
            acc.update(batch, **arguments)
    assert acc.n == 80 and np.array_equal(acc.gram(), before)


def nearly_dependent(kind, n=6000, d=16):
    A = student(n, d)
    if kind == "one weak direction":
        A[:, 5] = A[:, :5].sum(axis=1) + 1e-8 * A[:, 5]
    elif kind == "dummies and an intercept":
        A[:, :4], A[:, 4], A[:, 9] = np.eye(4)[np.arange(n) % 4], 1, 0
    else:
        A = conditioned(n, d, 1e9)[0]
    return A


@pytest.mark.parametrize("kind", ["one weak direction", "dummies and an intercept", "graded"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.filterwarnings("ignore:pinv=True has kept 1 direction")
def test_few_batches_are_factored_and_no_digit_is_lost(kind, form, backend, monkeypatch):
    A, factored, factorize = nearly_dependent(kind), [], gram.factorize
    monkeypatch.setattr(gram, "factorize", lambda *args, **options: factored.append(1) or factorize(*args, **options))
    acc = fed(A, 200, form, backend=backend)
    assert len(factored) <= 4
    independent = np.delete(A, [4, 9], axis=1) if "dummies" in kind else A
    np.testing.assert_allclose(acc.estimate(pinv=True).quadratic_form(A), true_scores(independent), rtol=1e-5)
    assert_close(acc.gram(), A.T @ A)


def test_a_frame_follows_a_change_in_the_data_and_survives_files_and_merging():
    first, second = nearly_dependent("one weak direction"), 1e6 * nearly_dependent("one weak direction")[:, ::-1]
    A = np.vstack([first, second])
    resumed = pickle.loads(pickle.dumps(fed(first, 500))).update(second)
    for acc in (fed(A, 500), fed(first, 500).merge(fed(second, 500)), resumed):
        np.testing.assert_allclose(acc.estimate().quadratic_form(A), true_scores(A), rtol=1e-6)


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("condition", [3, 100])
def test_the_error_of_a_lean_sum_covers_its_rounding(precision, condition, backend):
    A = (conditioned(4000, 12, condition)[0] + 0.01).astype(np.float32)
    halves = (fed(part, 250, center=True, precision=precision, backend=backend) for part in np.split(A, 2))
    acc = pickle.loads(pickle.dumps(next(halves))).merge(next(halves))
    est = acc.estimate()
    assert acc.gram().dtype == precision
    assert true_error(est.matrix, A - A.mean(axis=0, dtype=float)) <= est.error < 1e7 * np.finfo(precision).eps


@pytest.mark.slow
def test_the_error_counts_a_long_run_of_equal_batches():
    A, acc = np.float32([[0.1, 0.3], [0.7, -0.2]]), gs.Accumulator(precision="float32")
    for _ in range(3000):
        acc.update(A)
    assert 1e-6 < true_error(3000 * acc.estimate().matrix, A) <= acc.estimate().error


def test_a_damping_that_the_sum_has_lost_is_raised():
    acc = gs.Accumulator(precision="float32").update(gaussian(500, 3) @ gaussian(3, 30))
    with pytest.warns(gs.SketchWarning, match="was raised to"):
        est = acc.estimate(damp=1e-12)
    assert est.rank == 30 and (est.cholesky().diagonal() > 0).all()
    assert 1e-8 < est.ridge / acc.gram().diagonal().mean() < 1e-4
    with pytest.raises(gs.RankDeficientError, match=r"raise ridge=.*precision='float32'"):
        acc.estimate(ridge=1e-9)


@pytest.mark.parametrize(("size", "words"), [(1e25, "overflows float32"), (1e-25, "underflow float32")])
def test_squares_beyond_the_precision_are_refused(size, words):
    acc = gs.Accumulator(precision="float32")
    with pytest.raises(ValueError, match=words):
        acc.update(size * gaussian(20, 3))
    assert acc.n == 0


def test_bad_precisions_are_named():
    assert "float32" in repr(gs.Accumulator(precision=torch.float32))
    with pytest.raises(ValueError, match="precision must be"):
        gs.Accumulator(precision="float16")
    with pytest.raises(ValueError, match="precision= is for method='exact'"):
        gs.Accumulator("countsketch", precision="float32")
    with pytest.raises(ValueError, match="precision is 'float32' against None"):
        gs.Accumulator(precision="float32").merge(gs.Accumulator())
    with pytest.raises(ValueError, match="keeps no Gram matrix"):
        gs.Accumulator("countsketch").update(gaussian(9, 2)).gram()


def test_merging_leaves_the_other_as_it_is():
    other = gs.Accumulator(precision="float32").update(gaussian(20, 3))
    before = other.gram()
    gs.Accumulator(precision="float32").merge(other).update(gaussian(20, 3)).merge(other)
    assert np.array_equal(other.gram(), before)


@pytest.mark.slow
def test_a_lean_stream_holds_few_squares(monkeypatch, tmp_path):
    """With a float32 factor, as above 4,096 columns. 8 GB are 7.4 such squares at d = 16,384."""
    monkeypatch.setattr("gpusketch._estimate.streams.lean._WIDEST_FLOAT64_FACTOR", 0)
    d, acc = 2100, gs.Accumulator(center=True, precision="float32", backend="numpy")
    batch, square = gaussian(64, d).astype(np.float32), 4 * d * d
    tracemalloc.start()
    try:
        acc.update(batch).update(batch + 1)
        while_streaming = tracemalloc.get_traced_memory()[1]
        est = acc.estimate(damp=0.01)
        factor = est.cholesky()
        in_all = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    acc.save(tmp_path / "acc.npz")
    assert while_streaming < 2.4 * square and in_all < 5.2 * square
    assert (tmp_path / "acc.npz").stat().st_size < 1.05 * square
    damped = acc.gram() + est.ridge * np.eye(d)
    assert np.abs(factor.T @ damped @ factor - np.eye(d)).max() <= est.error


def test_a_few_wide_rows_are_kept_as_they_are(monkeypatch):
    monkeypatch.setattr("gpusketch._linalg.factor.host_memory", lambda: 24 * 10**9)
    acc = gs.Accumulator().update(gaussian(8, 16_384))
    assert acc.n == 8 and len(pickle.dumps(acc)) < 2e6


@pytest.mark.slow
@pytest.mark.parametrize("options", KINDS, ids=str)
@pytest.mark.parametrize("dependent", [False, True])
def test_a_device_stream_keeps_its_sum_there(options, dependent, emulated, cupy):
    A = 1 + gaussian(1200, 256)
    A[:, 7] = A[:, 8] if dependent else A[:, 7]
    centred, (first, *others) = A - A.mean(axis=0), map(cupy.asarray, np.split(A, [600, 900]))
    acc = gs.Accumulator(center=True, **options).update(first)
    emulated.clear_log()
    est = acc.update(others[0]).update(others[1]).estimate(damp=0.01)
    assert max(emulated.downloads + emulated.uploads) <= 8 * 8 * 256
    assert true_error(est.matrix.get(), centred, est.ridge) <= est.error + 1e-12
    assert_close(acc.estimate(pinv=True).matrix.get(), np.linalg.pinv(centred.T @ centred, 1e-10), 1e-4)
    resumed = pickle.loads(pickle.dumps(acc)).update(A).merge(acc)
    assert_close(resumed.gram(), 3 * centred.T @ centred, 1e-5)
