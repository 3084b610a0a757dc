"""Ridge and least-norm solutions against rational arithmetic."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gpusketch as gs
from gpusketch.sklearn import SketchedRidge

from ..helpers import gaussian

rational = np.vectorize(lambda value: Fraction(float(value)), otypes=[object])


def solved(matrix, right):
    table = np.column_stack([matrix, right])
    for k in range(len(table)):
        table[k] /= table[k, k]
        others = np.arange(len(table)) != k
        table[others] -= np.outer(table[others, k], table[k])
    return table[:, -1]


def exact_ridge(A, b, ridge, weights=None):
    """A ridge of 0 stands for its limit, the solution of least norm."""
    A, b, ridge = rational(A), rational(b), Fraction(ridge) or Fraction(1, 10**120)
    left = A.T if weights is None else A.T * rational(weights)
    return solved(left @ A + ridge * np.eye(A.shape[1], dtype=int), left @ b).astype(float)


def assert_right(x, A, b, ridge, weights=None, tolerance=1e-7):
    """In the coefficients' own norm, and in that of their columns."""
    expected = exact_ridge(A, b, ridge, weights)
    for scale in (1.0, np.hypot(np.linalg.norm(A.astype(float), axis=0), ridge**0.5)):
        assert np.linalg.norm(scale * (x - expected)) <= tolerance * np.linalg.norm(scale * expected)


def awkward_problem(seed):
    """Integers times powers of two, so that dependent columns are exactly so."""
    rng = np.random.default_rng(seed)
    n, d = [(5, 10), (90, 6), (7, 7)][seed % 3]
    A = rng.integers(-99, 100, (n, d)).astype(float)
    if rng.random() < 0.3:
        A[:, 0] += 2**16
    if rng.random() < 0.5:
        A[:, 1] = A[:, 0]
    units = 2.0 ** (rng.integers(-30, 31, d) * (rng.random(d) < 0.5))
    if rng.random() < 0.5:
        A[:, 2] *= 2 ** rng.integers(10)
        A[:, 4], units[2:5] = A[:, 2] + A[:, 3], units[2]
    weights = 4.0 ** rng.integers(-6, 7, n) if rng.random() < 0.4 else None
    return A * units, rng.standard_normal(n), rng.choice([0, 1e-22, 1e-8, 1, 1e6]), weights, rng


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(150), 277])
def test_any_units_offsets_weights_and_dependence(seed):
    A, b, ridge, weights, rng = awkward_problem(seed)
    forms = [np.asarray, scipy.sparse.csr_array, *[np.float32] * bool(ridge)]
    form, options = forms[rng.integers(len(forms))], [{}, {"m": 60}, {"q": 2}][rng.integers(3)]
    fit = gs.lstsq(form(A), b, ridge=ridge, weights=weights, rng=seed, **options)
    assert fit.converged
    assert_right(fit.x, A, b, ridge, weights)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(8, 14), (200, 5)])
@pytest.mark.parametrize("options", [{}, {"m": 50}], ids=str)
def test_twin_timestamps_and_a_tiny_ridge(backend, shape, options):
    A, b = gaussian(*shape), gaussian(shape[0], 1, 1)[:, 0]
    A[:, 0] = A[:, 1] = 1.6e18 + 3.6e12 * np.arange(len(A))
    A[:, 2] = A[:, 3]
    for ridge in (1e-20, 1.0):
        assert_right(gs.lstsq(A, b, ridge=ridge, rng=0, backend=backend, **options).x, A, b, ridge)


def test_the_estimator_on_a_total_of_two_large_columns():
    parts = np.random.default_rng(0).integers(10**9, size=(100, 2)).astype(float)
    X, y = np.c_[parts, parts.sum(axis=1)], parts @ [1, 5] + 1e8 * gaussian(100, 1)[:, 0]
    assert_right(SketchedRidge(fit_intercept=False).fit(X, y).coef_, X, y, 1.0)
    centred = rational(X) - rational(X).sum(axis=0) / 100
    expected = solved(centred.T @ centred + np.eye(3, dtype=int), centred.T @ rational(y)).astype(float)
    np.testing.assert_allclose(SketchedRidge().fit(X, y).coef_, expected, rtol=1e-7)


def test_rows_without_weight_are_no_observations(backend):
    A, b, weights = gaussian(90, 3), gaussian(90, 1, 1)[:, 0], np.arange(90) % 3
    fit, kept = gs.lstsq(A, b, weights=weights, backend=backend), weights > 0
    expected = sm.WLS(b[kept], A[kept], weights[kept]).fit()
    assert (fit.df_resid, fit.residual_variance) == pytest.approx((57, expected.scale))


def test_the_variance_at_the_ends_of_the_range():
    A, b = gaussian(900, 3), gaussian(900, 1, 1)[:, 0]
    variance = sm.OLS(b, A).fit().scale
    assert gs.lstsq(A, b * 1e153).residual_variance == pytest.approx(variance * 1e306)
    for unit, rounded in [(1e200, np.inf), (1e-200, 0)]:
        fit = gs.lstsq(A, b * unit)
        assert fit.residual_std / unit == pytest.approx(variance**0.5)
        with pytest.warns(gs.SketchWarning, match="use residual_std"):
            assert fit.residual_variance == rounded


def test_a_target_of_one_column():
    X, y = pd.DataFrame(gaussian(60, 2), columns=["u", "v"]), pd.DataFrame(gaussian(60, 1, 1), columns=["y"])
    fit, est, expected = gs.lstsq(X, y), gs.inverse_covariance(X, method="exact"), sm.OLS(y, X).fit()
    intervals = gs.stats.confidence_intervals(est, fit.x, fit.residual_variance, df=fit.df_resid)
    np.testing.assert_allclose(intervals.value, expected.conf_int())
    np.testing.assert_allclose(gs.newton_sketch(X, y, loss="squared", rng=0).x, expected.params, rtol=1e-5)
    with pytest.raises(ValueError, match="scale must be one number, got 2"):
        gs.stats.standard_errors(est, gs.lstsq(X, X).residual_variance)


@pytest.mark.parametrize("ridge", [1e-4, 1e-2])
@pytest.mark.parametrize("shape", [(20, 60), (35, 35)])
def test_the_dual_solution_is_that_of_the_svd(shape, ridge):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal(shape), rng.standard_normal(shape[0])
    A[0] = A[1]
    left, values, right = np.linalg.svd(A, full_matrices=False)
    expected = right[:-1].T @ (values / (values**2 + ridge) * (left.T @ b))[:-1]
    fit = gs.lstsq(A, b, ridge=ridge)
    assert_allclose(fit.x, expected, atol=1e-9)
    assert_allclose(fit.residual_norm, np.linalg.norm(A @ expected - b))
