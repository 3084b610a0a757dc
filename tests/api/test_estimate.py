"""What an estimate is, checked against the same computation in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import gpusketch as gs

from ..helpers import assert_close, coherent, conditioned, gaussian, heavy_tailed, true_error, true_scores


@pytest.mark.parametrize(("correction", "gamma"), [("auto", 30 / 23), ("paper", 30 / 24), ("none", 1), (1.7, 1.7)])
def test_estimates_are_corrected_inverses_of_the_sketches(backend, correction, gamma):
    sk = gs.Sketcher(heavy_tailed(200, 6) * np.geomspace(1, 100, 6), rng=0, backend=backend)
    sketches = sk.sketch(30, 5, start=2)
    expected = np.linalg.inv(gamma * sketches.transpose(0, 2, 1) @ sketches)
    assert_close(sk.inverse_estimates(30, 5, start=2, correction=correction), expected)
    est = sk.inverse_covariance(30, 5, start=2, correction=correction)
    assert_close(est.matrix, expected.mean(axis=0))
    assert (est.m, est.q, est.n_rejected, est.backend) == (30, 5, 0, backend)
    assert est.matrix.dtype == np.float64
    assert np.array_equal(est.matrix, est.matrix.T)


def test_ridge_uses_the_effective_dimension(backend):
    A, weights = gaussian(80, 6), np.linspace(0, 2, 80)
    sk = gs.Sketcher(A, ridge=50.0, weights=weights, rng=0, backend=backend)
    sketch, gamma = sk.sketch(20), 20 / (19 - true_scores(A, 50.0, weights).sum())
    assert_close(sk.inverse_estimates(20, 1)[0], np.linalg.inv(gamma * sketch.T @ sketch + 50 * np.eye(6)))


@pytest.mark.parametrize("d", [70, 130])
def test_larger_inverses(backend, d):
    sk = gs.Sketcher(gaussian(400, d), gs.LESS(2), rng=0, backend=backend)
    sketch = sk.sketch(2 * d)
    assert_close(sk.inverse_estimates(2 * d, 1, correction="none")[0], np.linalg.inv(sketch.T @ sketch))


def test_exact_method(backend):
    A, weights = heavy_tailed(300, 5), np.linspace(0, 3, 300)
    est = gs.inverse_covariance(A, 20, 10, method="exact", ridge=2.0, weights=weights, backend=backend)
    assert_close(est.matrix, np.linalg.inv(A.T * weights @ A + 2 * np.eye(5)))
    assert est.error < 1e-12
    assert (est.m, est.q, est.n_rejected) == (0, 0, 0)


def test_methods_agree_with_the_matrix(backend):
    A = heavy_tailed(100, 4)
    est = gs.inverse_covariance(A, 24, 4, rng=0, backend=backend)
    Q, b, C = est.matrix, gaussian(4, 3), gaussian(4, 4)
    assert_close(est.solve(b), Q @ b)
    assert_close(est.solve(list(b[:, 0])), Q @ b[:, 0])
    assert_close(est.diagonal(), Q.diagonal())
    assert_close(est.quadratic_form(A), np.diag(A @ Q @ A.T))
    assert_close(est.quadratic_form(scipy.sparse.coo_array(A)), np.diag(A @ Q @ A.T))
    assert est.quadratic_form(A[3]) == pytest.approx(A[3] @ Q @ A[3])
    assert est.trace() == pytest.approx(np.trace(Q))
    assert est.trace(C) == pytest.approx(np.trace(C @ Q))


def test_methods_refuse_what_does_not_fit():
    frame = pd.DataFrame(gaussian(50, 3), columns=list("abc"))
    est = gs.inverse_covariance(frame, method="exact")
    assert est.quadratic_form(frame).sum() == pytest.approx(3)
    assert est.quadratic_form(frame.iloc[0]) == pytest.approx(true_scores(frame)[0])
    for call, message in [
        (lambda: est.solve(np.ones(4)), "one entry for each column"),
        (lambda: est.solve([1, np.nan, 1]), "NaN"),
        (lambda: est.solve(frame.iloc[0, ::-1]), "in that order"),
        (lambda: est.quadratic_form(np.ones((5, 2))), "must have 3 columns"),
        (lambda: est.quadratic_form(frame[["b", "a", "c"]]), "in that order"),
        (lambda: est.trace(np.ones(3)), "must have shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_factored_form_survives_where_the_matrix_cannot():
    A, basis = conditioned(3000, 10, 1e10)
    est = gs.inverse_covariance(A, 80, 400, rng=0)
    assert np.abs(est.quadratic_form(A) / (basis**2).sum(axis=1) - 1).max() < 1.5 * est.error < 0.1


def test_spectral_error():
    A, weights = heavy_tailed(200, 5), np.linspace(0, 1, 200)
    est = gs.inverse_covariance(A, 20, 3, ridge=3.0, weights=weights, rng=0)
    for Q in (est, est.matrix):
        assert gs.spectral_error(Q, A, ridge=3.0, weights=weights) == pytest.approx(true_error(est, A, 3.0, weights))
    assert gs.spectral_error(np.linalg.inv(A.T @ A) / 2, A) == pytest.approx(1)
    assert gs.spectral_error(-np.eye(5), A) == np.inf


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_singular_sketches_are_left_out_and_counted(backend, dtype):
    A = (coherent(60, 6) @ np.linalg.qr(gaussian(6, 6))[0]).astype(dtype)
    sk = gs.Sketcher(A, gs.LESS(1), rng=0, backend=backend)
    singular = np.linalg.svd(sk.sketch(14, 80), compute_uv=False)[:, -1] < 1e-4
    with pytest.warns(gs.SketchWarning, match="singular and are given as NaN"):
        each = sk.inverse_estimates(14, 80)
    with pytest.warns(gs.SketchWarning, match="singular and are left out; raise m"):
        est = sk.inverse_covariance(14, 80)
    assert np.array_equal(np.isnan(each).all(axis=(1, 2)), singular)
    assert (est.q, est.n_rejected) == (80, singular.sum())
    assert_close(est.matrix, each[~singular].mean(axis=0), 1e-5)


def test_no_sketch_left_is_an_error(backend):
    with pytest.raises(np.linalg.LinAlgError, match="all 5 sketches of m=32 rows were singular; raise m"):
        gs.inverse_covariance(np.eye(30), 32, 5, method=gs.LESS(1), rng=0, backend=backend)


def test_one_column_is_sketched_exactly(backend):
    column = heavy_tailed(100, 1)
    assert_close(gs.inverse_covariance(column, 8, 2, rng=0, backend=backend).matrix, 1 / (column.T @ column))


def test_one_sketch_has_no_known_error():
    assert gs.inverse_covariance(gaussian(100, 3), q=1, rng=0).error == np.inf
