"""The pseudo-inverse where a direction may be noise, and the caller's own threshold."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpusketch as gs
from gpusketch.sklearn import SketchedPCA


def normal(n, d, seed=0):
    return np.random.default_rng(seed).standard_normal((n, d))


def less_their_mean(offset):
    channels = (offset + 3 * normal(3000, 12)).astype("f4")
    return channels - channels.mean(axis=1, keepdims=True)


def with_dead_columns():
    X = normal(2000, 10).astype("f4")
    X[:, 3] *= 1e-32
    X[:, 7] = -1e-7 + 2e-9 * X[:, 7]
    return X


def truncated(A, rtol):
    root = np.linalg.pinv(A.astype(float), rtol)
    return root @ root.T


@pytest.mark.parametrize(
    ("A", "rank"), [(less_their_mean(100), 11), (less_their_mean(3000), 11), (with_dead_columns(), 8)]
)
def test_the_warning_names_a_threshold_that_works(A, rank):
    for call in (
        lambda pinv: gs.inverse_gram(A, pinv=pinv),
        lambda pinv: gs.Accumulator().update(A).estimate(pinv=pinv),
    ):
        with pytest.warns(gs.SketchWarning, match="earlier rounding") as told:
            call(True)
        threshold = float(re.search(r"pinv=(\de-\d+)", str(told[0].message))[1])
        assert call(threshold).rank == rank
        assert_allclose(call(threshold).matrix, truncated(A, threshold), atol=1e-12)


def test_mere_ill_conditioning_gives_no_warning():
    powers = np.vander(np.linspace(0, 1, 500), 7).astype("f4")
    assert gs.inverse_gram(powers, pinv=True).rank == 7
    assert gs.inverse_gram((normal(500, 3) * [1e5, 1, 1e-3]).astype("f4"), pinv=True).rank == 3


@pytest.mark.parametrize("method", ["exact", "auto", "less", "less_ic", "gaussian"])
def test_a_threshold_holds_on_every_route(backend, method):
    A = normal(600, 5) * [10, 5, 1, 1e-3, 1e-4] @ np.linalg.qr(normal(5, 5, 1))[0]
    est = gs.inverse_covariance(A, method=method, tol=0.2, pinv=1e-2, rng=0, backend=backend)
    assert est.rank == 3 and gs.spectral_error(est, A) <= 0.2
    assert_allclose(est.trace(), np.trace(truncated(A, 1e-2)), 0.2)


@pytest.mark.parametrize("n", [20, 49, 50, 70])
def test_wide_matrices_on_both_sides_of_the_switch(backend, n):
    A = normal(n, 100) * np.logspace(0, 2, 100)
    A[:, 5], A[0] = 0, A[1]
    est = gs.inverse_gram(A, pinv=True, backend=backend)
    assert est.rank == n - 1
    assert_allclose(est.matrix, truncated(A, 1e-12), atol=1e-12)


def test_a_repeated_column_needs_no_float64_gram_matrix():
    A = normal(20_000, 128).astype("f4")
    A[:, 0] = A[:, 1]
    est = gs.inverse_gram(A, 0.05, pinv=True, rng=0)
    assert est.rank == 127 and 1e-10 < gs.spectral_error(est, A) <= est.error_of() < 0.05
    assert_allclose(est.matrix, truncated(A, 1e-6), atol=1e-9)


def test_damping_covers_columns_whose_squares_underflow():
    X = with_dead_columns()
    H = X.T.astype(float) @ X
    found = gs.Accumulator(precision="float32").update(X).estimate(damp=0.01)
    assert_allclose(found.matrix, np.linalg.inv(H + 0.001 * np.trace(H) * np.eye(10)), atol=1e-8)


@pytest.mark.parametrize("options", [{"damp": 0.01}, {"center": True}, {"ridge": 3.0, "center": True}], ids=str)
def test_the_true_error_is_that_of_the_estimates_own_problem(options):
    X = (normal(200, 6) + 1) * np.logspace(0, -2, 6)
    est = gs.inverse_gram(X, **options)
    assert gs.spectral_error(est, X) < 1e-10 < 0.1 < gs.spectral_error(est, X, ridge=0, center=False)


def test_float16_tells_of_a_row_that_it_cannot_hold():
    est = gs.inverse_gram(np.diag([1, 1e6])).like(np.zeros(1, "f2"))
    for result in (est.cholesky, est.diagonal):
        with pytest.warns(gs.SketchWarning, match="a part of the result"):
            result()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", [(30, 200), (200, 30)])
def test_whitening_gives_rounding_a_score_of_zero(shape, dtype):
    X = (normal(shape[0], 20) @ normal(20, shape[1], 1) + 50).astype(dtype)
    scores = SketchedPCA(whiten=True, random_state=0).fit(X).transform(X + normal(*shape, 2).astype(dtype))
    assert scores[:, :20].any(axis=0).all() and not scores[:, 20:].any()
