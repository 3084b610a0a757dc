"""A stream of batches gives what the stacked matrix gives."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import torch

import gpusketch as gs

from ..helpers import ROOT, assert_close, conditioned, gaussian, sparse, student, true_error, true_scores

ONE_PASS = ["countsketch", "sparse_sign", "gaussian", "rademacher"]
CUTS = [0, 1, 1, 4, 150, 151, 420, 600]


def fed(A, *args, weights=None, cuts=CUTS, form=np.asarray, **options):
    acc = gs.Accumulator(*args, **options)
    for start, stop in itertools.pairwise(cuts):
        assert acc.update(form(A[start:stop]), None if weights is None else weights[start:stop]) is acc
    return acc


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("weights", [None, np.linspace(-1, 2, 600).clip(0)], ids=["plain", "weighted"])
def test_exact_equals_the_result_in_memory(backend, center, form, weights):
    A = sparse(600, 6).toarray() + np.array([0, 0, 0, 5, 1e8 * center, 0])
    acc = fed(A, center=center, weights=weights, form=form, backend=backend)
    est, whole = (
        acc.estimate(ridge=2.0),
        gs.inverse_covariance(A, method="exact", ridge=2.0, weights=weights, center=center),
    )
    assert (acc.n, est.q) == (600, 0) and est.settings | {
        k: whole.settings[k] for k in ("fingerprint", "weights")
    } == whole.settings
    assert_close(est.matrix, whole.matrix)
    assert_close(est.mahalanobis(A), whole.mahalanobis(A), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["mixed", "the large direction comes last", "the small directions come last"])
@pytest.mark.parametrize("size", [7, 500])
def test_exact_at_condition_number_1e7(order, size):
    A, turn = conditioned(3000, 12, 1e7)[0], np.linalg.qr(gaussian(12, 12))[0]
    if order != "mixed":
        A = np.vstack([gaussian(1500, 12), np.outer(1e7 * gaussian(1500, 1, 1), turn[0])])[
            :: -1 if "small" in order else 1
        ]
    est = fed(A, cuts=range(0, 3000 + size, size)).estimate()
    np.testing.assert_allclose(est.quadratic_form(A), true_scores(A), rtol=1e-6)
    assert gs.spectral_error(est, A) < 1e-7  # a plain sum of Gram matrices is off by 1e-2


@pytest.mark.parametrize("unit", [1e-145, 1e145])
def test_units_at_the_edge_of_a_gram_matrix(unit):
    A = gaussian(600, 3) * [1, unit, 1]
    assert gs.spectral_error(fed(A).estimate(), A) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("method", ONE_PASS)
@pytest.mark.parametrize(("center", "form"), [(False, np.asarray), (True, np.asarray), (True, scipy.sparse.csr_array)])
def test_sketches_equal_those_of_the_stacked_batches(backend, method, center, form):
    A, weights = sparse(600, 4).toarray() + np.array([0, 0, 5, 1e8]), np.linspace(-1, 2, 600).clip(0)
    options = {"center": center, "weights": weights, "rng": 3}
    acc = fed(A, method, 20, 3, form=form, backend=backend, cuts=CUTS[::2] + CUTS[-1:], **options)
    expected = gs.sketch(A, 20, 3, method=method, **options)
    assert acc.estimate().settings == gs.inverse_covariance(A, 20, 3, method=method, **options).settings
    np.testing.assert_allclose(acc.sketch(), expected, atol=1e-11 * np.abs(expected).max())
    assert_close(
        acc.estimate().matrix,
        gs.inverse_covariance(A, 20, 3, method=method, correction=20 / 15, **options).matrix,
        1e-6,
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ONE_PASS)
@pytest.mark.parametrize("ridge", [0.0, 900.0])
def test_the_average_is_corrected_and_knows_its_error(method, ridge):
    A = student(600, 8)
    est = fed(A, method, 24, 1500, rng=0, cuts=[0, 300, 600]).estimate(ridge=ridge)
    error = true_error(est.matrix, A, ridge)
    assert (
        error <= est.error_of(confidence=0.999) < 0.1 and error < 3 * est.error + 0.02
    )  # uncorrected, it is 0.2 to 0.6
    assert est.error_of("trace") < est.error_of()


def test_defaults_are_those_of_the_functions():
    acc = fed(A := gaussian(600, 3).astype(np.float32), "countsketch", rng=1)
    assert acc.sketch().dtype == np.float32 and (acc.estimate().m, acc.estimate().q) == (64, 100)
    assert_close(acc.sketch(), gs.sketch(A, 64, method="countsketch", rng=1), 1e-5)


@pytest.mark.parametrize("method", ["exact", "countsketch"])
def test_batches_of_every_kind(method):
    import dask.array

    A, acc = np.random.default_rng(0).integers(-9, 9, (700, 3)), gs.Accumulator(method, 32, 4, center=True, rng=0)
    forms = [
        np.ndarray.tolist,
        pd.DataFrame,
        np.float16,
        scipy.sparse.coo_array,
        np.asfortranarray,
        lambda x: torch.tensor(x, dtype=torch.bfloat16, requires_grad=True),
        lambda x: dask.array.from_array(x, (40, 3)),
    ]
    for form, batch in zip(forms, np.split(A, 7), strict=True):
        acc.update(form(batch)).update(form(batch[:0]) if form is not pd.DataFrame else [])
    assert_close(
        acc.estimate().matrix, fed(A, method, 32, 4, center=True, rng=0, cuts=[0, 700]).estimate().matrix, 1e-6
    )


@pytest.mark.parametrize("method", ["exact", "countsketch"])
def test_device_batches_stay_on_the_device(emulated, method):
    import cupy

    A, acc = gaussian(2000, 4).astype(np.float16), gs.Accumulator(method, 16, 3, rng=0)
    for batch in np.split(A, 2):
        placed = cupy.asarray(batch)
        acc.update(cupy.asarray(batch[:0])).update(placed)
    emulated.clear_log()
    acc.update(placed)
    assert sum(emulated.downloads) < 300
    assert_close(
        acc.estimate().matrix.get(),
        fed(np.vstack([A, A[1000:]]), method, 16, 3, rng=0, cuts=[0, 3000]).estimate().matrix,
        1e-5,
    )


@pytest.mark.parametrize("method", ["exact", "gaussian"])
@pytest.mark.parametrize("center", [False, True])
def test_a_bad_batch_changes_nothing(method, center):
    frame = pd.DataFrame(gaussian(100, 3), columns=list("abc"))
    acc = gs.Accumulator(method, 16, 2, center=center, rng=0).update(frame)
    before = acc.estimate().matrix
    for batch, weights, message in [
        (frame.mask(frame > 2), None, r"NaN.* row \d\d?, column '[abc]'"),
        (np.full((1, 3), np.inf), [0.0], "infinity in row 0"),
        (np.ones((5, 4)), None, "has 4 columns"),
        (np.ones((0, 4)), None, "has 4 columns"),
        (frame[["b", "a", "c"]], None, "select those, in that order"),
        (frame, -np.ones(100), "non-negative"),
        (np.ones(3), None, "two-dimensional"),
    ]:
        with pytest.raises(ValueError, match=message):
            acc.update(batch, weights)
        assert acc.n == 100 and np.array_equal(acc.estimate().matrix, before)
    assert acc.estimate().columns == ("a", "b", "c")


@pytest.mark.parametrize("center", [False, True])
def test_merging_adds_the_parts(center):
    A = student(600, 4) + np.arange(600)[:, None] / 50
    parts = A[:100], A[100:]
    exact = [pickle.loads(pickle.dumps(gs.Accumulator(center=center).update(part))) for part in parts]
    merged = gs.Accumulator(center=center).merge(exact[0]).merge(exact[1]).merge(gs.Accumulator(center=center))
    assert (merged.n, exact[1].n) == (600, 500) and gs.spectral_error(merged.estimate(), A, center=center) < 1e-12
    first, second = (gs.Accumulator("gaussian", 16, 2, center=center, rng=k).update(parts[k]) for k in range(2))
    expected = sum(gs.sketch(parts[k] - center * A.mean(axis=0), 16, 2, method="gaussian", rng=k) for k in range(2))
    assert_close(first.merge(second).sketch(), expected)


def test_merges_that_are_refused():
    def make(rng, method="countsketch", m=16, d=3, **options):
        return gs.Accumulator(method, m, 2, rng=rng, **options).update(gaussian(50, d))

    acc = make(0).merge(make(1))
    for other, message in [
        (make(0), "same random numbers"),
        (make(2).merge(make(1)), "same random numbers"),
        (acc, "same random numbers"),
        (make(2, m=17), "m is 16 against 17"),
        (make(2, "exact"), "method is"),
        (make(2, center=True), "center is False against True"),
        (make(2, d=4), "has 4 columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            acc.merge(other)
    assert acc.n == 100


@pytest.mark.parametrize("method", ["exact", gs.SparseSign(3)], ids=str)
@pytest.mark.parametrize("stop", [0, 3, 300])
def test_a_loaded_one_goes_on(tmp_path, method, stop):
    frame = pd.DataFrame(student(600, 4) + 1e6, columns=list("abcd"))
    acc = gs.Accumulator(method, 16, 2, center=True).update(frame[:stop])
    acc.save(tmp_path / "acc")
    ours, loaded = (x.update(frame[stop:]).estimate() for x in (acc, gs.Accumulator.load(tmp_path / "acc")))
    assert (loaded.settings, loaded.runs, loaded.columns) == (ours.settings, ours.runs, ours.columns)
    assert_close(loaded.matrix, ours.matrix)


@pytest.mark.parametrize("method", ["exact", "countsketch"])
def test_the_stored_format_opens(method):
    """The files hold the first 30 of these rows."""
    A = np.arange(180.0).reshape(60, 3) ** 2 % 17
    loaded = gs.Accumulator.load(ROOT / "tests" / "fixtures" / f"format-2-{method}-accumulator.npz").update(A[30:])
    assert_close(loaded.estimate().matrix, fed(A, method, 16, 2, center=True, rng=5, cuts=[0, 60]).estimate().matrix)


def test_other_files_are_named(tmp_path):
    acc = fed(gaussian(600, 2))
    acc.save(state := tmp_path / "state")
    acc.estimate().save(result := tmp_path / "result")
    (cut := tmp_path / "cut").write_bytes(state.read_bytes()[:-9])
    for load, path, message in [
        (gs.load, state, "Accumulator.load"),
        (gs.Accumulator.load, result, "gpusketch.load"),
        (gs.Accumulator.load, cut, "truncated"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(path)


def test_clear_errors():
    with pytest.raises(
        ValueError, match="'less' needs two passes.*'countsketch', 'sparse_sign', 'gaussian', 'rademacher'"
    ):
        gs.Accumulator("less")
    with pytest.raises(ValueError, match="no rows yet"):
        gs.Accumulator().estimate()
    with pytest.raises(ValueError, match="keeps no sketches"):
        fed(gaussian(600, 2)).sketch()
    for method in ("exact", "countsketch"):
        with pytest.raises(gs.RankDeficientError, match="column 1 is constant"):
            fed(np.c_[gaussian(600, 1), np.full(600, 0.1)], method, center=True).estimate()


@pytest.mark.parametrize("condition", [1, 1e7])
def test_memory_does_not_grow(condition):
    batch, acc, sizes = conditioned(50, 8, condition)[0], gs.Accumulator(center=True), []
    for count in (20, 200):
        for k in range(count):
            acc.update(batch * (1 + k % 3))
        sizes.append(len(pickle.dumps(acc)))
    assert max(sizes) < 2500 + 5 * 8 * 8 * 8
