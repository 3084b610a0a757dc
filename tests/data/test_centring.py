"""center=True beside an explicitly centred copy, NumPy and scikit-learn."""

import json
import pickle
import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from sklearn.covariance import EmpiricalCovariance

import gpusketch as gs
from gpusketch._cli import main
from gpusketch._data.checked import check_matrix
from gpusketch._sketch.families.registry import FAMILIES

from ..helpers import ROOT, assert_close, dense, gaussian, sparse, student, true_error, true_scores

WEIGHTS = np.linspace(-0.2, 2, 2400).clip(0)
OFFSETS = np.array([0, 0, 0, 3, -(2.0**27), 2.0**40])


def data():
    """On a grid, so that adding the offsets rounds nothing. The first columns are sparse."""
    return np.round(1024 * np.c_[sparse(2400, 3).toarray().clip(-99, 99), student(2400, 3)]) / 1024


def less_mean(A, weights=None):
    return A - np.average(A, axis=0, weights=weights)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_exact_results_keep_their_accuracy(backend, form, weights):
    A, B, options = (
        form(data() + OFFSETS),
        less_mean(data(), weights),
        {"weights": weights, "center": True, "backend": backend},
    )
    est = gs.inverse_covariance(A, method="exact", **options)
    assert true_error(est.matrix, B, weights=weights) < 1e-12
    np.testing.assert_allclose(est.mean, np.average(data(), axis=0, weights=weights) + OFFSETS, rtol=1e-13)
    np.testing.assert_allclose(
        gs.leverage_scores(A, ridge=9.0, **options), true_scores(B, 9.0, weights), rtol=1e-9, atol=1e-16
    )


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("method", FAMILIES)
def test_every_family_sketches_the_centred_matrix(backend, form, method):
    A, weights = data()[:300], np.linspace(0.5, 2, 300)
    sk = gs.Sketcher(form(A + OFFSETS), method, weights=weights, center=True, rng=0, backend=backend)
    assert_close(sk.sketch(16), gs.sketch(less_mean(A, weights), 16, method=method, weights=weights, rng=0), 1e-9)
    assert_close(sk.operator(16) @ A, sk.sketch(16), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_coarse_scores_and_tol(backend, coarse_scores, form, dtype):
    A = (data() + OFFSETS.clip(-1e5, 1e5)).astype(dtype)
    est = gs.inverse_covariance(form(A), tol=0.2, center=True, rng=0, backend=backend)
    assert true_error(est.matrix, less_mean(A.astype(float))) <= est.error_of() <= 0.2


def test_short_sparse_rows_and_other_ways_to_scores(backend, monkeypatch):
    A = sparse(500, 120, 0.03).sign().toarray() * np.r_[9, 6, np.ones(118)] + np.eye(500, 120)
    A[:, 5] = 1e9 + np.arange(500) % 3 / 4
    B, scores = (
        less_mean(A - A[0]),
        partial(gs.leverage_scores, scipy.sparse.csr_array(A), center=True, rng=0, backend=backend),
    )
    np.testing.assert_allclose(scores(), true_scores(B), rtol=1e-8)
    monkeypatch.setattr("gpusketch._linalg.factor.host_memory", lambda: 2**10)
    assert_close(scores(rank=2), (np.linalg.svd(B)[0][:, :2] ** 2).sum(axis=1), 1e-8)
    assert np.mean(np.abs(np.log(scores(tol=1.0) / true_scores(B))) < np.log(2)) > 0.94


def test_a_sparse_column_that_is_nearly_constant(backend):
    A, weights = data()[:, 2:4], np.ones(2400)
    A[:, 1], A[7, 1] = 1e5, 0
    for weights[7] in (1.0, 1e-4):
        est = gs.inverse_covariance(
            scipy.sparse.csr_array(A), method="exact", weights=weights, center=True, backend=backend
        )
        assert true_error(est.matrix, less_mean(A - A[0], weights), weights=weights) < 1e-9
    weights[7] = 1e-14
    with pytest.raises(ValueError, match="column 1 of A is nearly constant"):
        gs.inverse_covariance(scipy.sparse.csr_array(A), weights=weights, center=True, backend=backend)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_extreme_units(unit):
    assert_close(
        gs.leverage_scores((data() + OFFSETS.clip(-9, 9)) * unit, center=True), true_scores(less_mean(data())), 1e-9
    )


@pytest.mark.parametrize("center", [True, False])
def test_scikit_learn_agrees(center):
    A, X, counts = data() + OFFSETS.clip(-9, 9), gaussian(7, 6), np.arange(2400) % 3
    reference = EmpiricalCovariance(assume_centered=not center).fit(np.repeat(A, counts, axis=0))
    est = gs.inverse_covariance(A, method="exact", weights=counts, center=center)
    for form in (np.asarray, scipy.sparse.csr_array, np.float32):
        np.testing.assert_allclose(est.mahalanobis(form(X)), reference.mahalanobis(dense(form(X))), rtol=1e-10)
    assert est.mahalanobis(X[0]) == pytest.approx(reference.mahalanobis(X)[0]) and (est.mean is None) != center
    assert est.logdet() == pytest.approx(np.linalg.slogdet(reference.precision_ / counts.sum())[1])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "less", "countsketch"])
@pytest.mark.parametrize("form", [np.asarray, np.float32, scipy.sparse.csr_array])
def test_constant_and_dependent_columns_are_named(backend, coarse_scores, method, form):
    A, steps = np.c_[data()[:, :2], np.where(WEIGHTS > 0, 0.1, 7.0)], np.arange(2400) % 7
    call = partial(gs.inverse_covariance, method=method, weights=WEIGHTS, center=True, backend=backend)
    with pytest.raises(gs.RankDeficientError, match="column 2 is constant"):
        call(form(A))
    for pair in ([2e6 + steps, 5e5 - 3 * steps], [steps == 0, steps > 0]):
        with pytest.raises(gs.RankDeficientError, match="columns 2, 3 are linearly dependent"):
            call(form(np.c_[A[:, :2], *pair]))


def test_the_mean_is_stored_and_keeps_results_apart(tmp_path):
    A = data()
    est, plain = (
        gs.inverse_covariance(A, 32, 3, weights=WEIGHTS, center=center, rng=center) for center in (True, False)
    )
    est.save(path := tmp_path / "result")
    more = gs.inverse_covariance(A, 32, 3, weights=WEIGHTS, center=True, rng=2)
    for again in (gs.load(path), pickle.loads(pickle.dumps(est)), gs.merge([path, more])):
        assert np.array_equal(again.mean, est.mean)
        assert_close(again.mahalanobis(A), WEIGHTS.sum() * again.quadratic_form(A - est.mean))
    with pytest.raises(ValueError, match="center is True against False"):
        gs.merge([est, plain])
    with pytest.raises(ValueError, match="center is True against False"):
        gs.inverse_covariance(A, 32, 3, weights=WEIGHTS, checkpoint=path)


def test_the_stored_format_opens():
    est, A = gs.load(ROOT / "tests" / "fixtures" / "format-2-centred.npz"), np.arange(180.0).reshape(60, 3) ** 2 % 17
    assert_close(
        est.mahalanobis(A), gs.inverse_covariance(A, method="exact", weights=np.arange(60), center=True).mahalanobis(A)
    )


def test_statistics_are_those_of_a_model_with_an_intercept():
    import statsmodels.api as sm

    X, y = data()[:, 2:5] + 50, gaussian(2400, 1, 9)[:, 0]
    fit, est = sm.OLS(y, sm.add_constant(X)).fit(), gs.inverse_covariance(X, method="exact", center=True)
    assert_close(gs.stats.robust_standard_errors(est, X, fit.resid).value, fit.HC3_se[1:], 1e-9)
    assert_close(
        gs.stats.influence(est, X, fit.resid).cooks_distance.value, fit.get_influence().cooks_distance[0], 1e-9
    )
    assert_close(gs.stats.prediction_variance(est, X, fit.scale).value, fit.get_prediction().var_pred_mean, 1e-9)


def test_the_other_functions_and_the_command(tmp_path, capsys):
    import dask.array

    A, B = data() + OFFSETS, less_mean(data())
    for call in (
        lambda X, **more: gs.inverse_estimates(X, 24, 2, rng=0, **more),
        lambda X, **more: gs.spectral_error(np.eye(6) / 2400, X, **more),
        lambda X, **more: gs.bias_study(X, "less", 24, 5, rng=0, **more)[0].error,
        lambda X, **more: gs.diagnostics.distortion(B[:99] * 5, X, **more),
        lambda X, **more: gs.diagnostics.bai_silverstein(X, samples=300, rng=0, **more),
        lambda X, **more: gs.inverse_covariance(dask.array.from_array(X, (700, 6)), 24, 2, rng=0, **more).matrix,
    ):
        assert_close(call(A, center=True), call(B), 1e-8)
    np.save(tmp_path / "A.npy", A)
    assert main(["estimate", str(tmp_path / "A.npy"), "--center", "--method", "exact", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert true_error(result["matrix"], B) < 1e-12 and result["mean"] == pytest.approx(A.mean(axis=0))
    with pytest.raises(TypeError, match="center must be True or False"):
        gs.sketch(A, 8, center=A.mean(axis=0))
    with pytest.raises(ValueError, match="NaN.* row 3, column 0"):
        gs.sketch([[1], [2], [3], [np.nan]], 8, center=True)


@pytest.mark.slow
@pytest.mark.parametrize("make", [gaussian, partial(sparse, density=0.05)])
def test_there_is_no_centred_copy(make):
    A = make(100_000, 100)
    gs.inverse_covariance(A, 400, 2, method=gs.LESS(4), center=True, backend="numba")
    tracemalloc.start()
    gs.inverse_covariance(A, 400, 2, method=gs.LESS(4), center=True, backend="numba")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 100_000 * 100 / 2


def test_the_gradient_of_centred_rows():
    A, x, b = gaussian(2400, 4) + 50, gaussian(4, 1, seed=1), gaussian(2400, 1, seed=2)
    rows = check_matrix(A, weights=WEIGHTS, center=True, backend="numpy").rows
    centred = A - np.average(A, axis=0, weights=WEIGHTS)
    residuals = (b - centred @ x)[:, 0]
    expected = np.r_[centred.T @ (WEIGHTS * residuals), WEIGHTS @ residuals**2]
    assert_close(rows.residual_gradient(range(2400), x, b)[:, 0], expected, 1e-10)
