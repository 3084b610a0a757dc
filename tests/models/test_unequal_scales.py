"""Newton's method where the objective cannot see every row. Right values are closed forms, or from statsmodels."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
import statsmodels.api as sm

import gpusketch as gs
from gpusketch.sklearn import SketchedLogisticRegression, SketchedPoissonRegressor

from ..helpers import assert_close, gaussian

pytestmark = pytest.mark.filterwarnings("error::gpusketch.SketchWarning")
LINKS = {"logistic": scipy.special.logit, "poisson": np.log, "squared": np.asarray}
METHODS = pytest.mark.parametrize("method", ["less", "exact"])


def grouped(rng, loss, levels, n=600, spread=9):
    """Codes, targets, and each group's fitted prediction."""
    codes = np.arange(n) % levels
    if loss == "logistic":
        y = 1.0 * (rng.random(n) < rng.uniform(0.05, 0.95, levels)[codes])
        y[: 2 * levels] = np.repeat([0, 1], levels)
    else:
        y = 1.0 * rng.poisson(10 ** rng.uniform(0, spread, levels)[codes])
    return codes, y, LINKS[loss](np.bincount(codes, y) / np.bincount(codes))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_groups_of_any_weight_count_and_unit(seed):
    rng, loss = np.random.default_rng(seed), list(LINKS)[seed % 3]
    codes, y, expected = grouped(rng, loss, levels := rng.integers(2, 7))
    weights, units = 10 ** rng.uniform(-20, 20, levels), 2.0 ** rng.integers(-30, 30, levels)
    X = [np.asarray, np.float32, scipy.sparse.csr_array][rng.integers(3)](np.diag(units)[codes])
    fit = gs.newton_sketch(X, y, loss=loss, weights=weights[codes], method=["less", "exact"][seed % 2], rng=seed)
    assert fit.converged
    np.testing.assert_allclose(fit.x * units, expected, rtol=2e-6, atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_converged_means_right_when_groups_share_an_intercept(seed):
    rng, loss = np.random.default_rng(seed), list(LINKS)[seed % 3]
    codes, y, expected = grouped(rng, loss, 3, spread=2)
    design, exponents = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1]]), rng.uniform(0, 30, 3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gs.SketchWarning)
        fit = gs.newton_sketch(design[codes], y, loss=loss, weights=10 ** exponents[codes], rng=seed)
    if fit.converged:
        np.testing.assert_allclose(design @ fit.x, expected, rtol=1e-4, atol=1e-4)
    else:
        assert exponents.max() - exponents[0] > 10 and "rounding hides" in str(caught[0].message)


def test_unequal_groups_on_every_backend(backend):
    codes, y, expected = grouped(np.random.default_rng(0), "logistic", 2, n=100)
    fit = gs.newton_sketch(np.eye(2)[codes], y, weights=np.array([1e13, 1e-13])[codes], rng=0, backend=backend)
    assert_close(fit.x, expected, 1e-6)


def logistic_data(seed, n=800):
    X = np.c_[np.ones(n), gaussian(n, 2, seed)]
    return X, 1.0 * (np.random.default_rng(seed + 50).logistic(size=n) < X @ [0.3, 1, -0.5])


@METHODS
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
@pytest.mark.parametrize(("offset", "spread"), [(1.7e9, 3), (1.7e9, 3e7), (1.7e12, 1e5), (-1e6, 1)])
def test_a_column_with_a_large_offset(method, loss, offset, spread):
    X, y = logistic_data(1)
    X[:, 1] = offset + spread * X[:, 1]
    fit = gs.newton_sketch(X, y, loss=loss, method=method, rng=0)
    model = sm.Logit if loss == "logistic" else sm.Poisson
    expected = model(y, (X - [0, offset, 0]) / [1, spread, 1]).fit(disp=0).params
    np.testing.assert_allclose(fit.x[1:] * [spread, 1], expected[1:], rtol=1e-5)


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize("far", [1e4, 1e10, 1e20, 1e60])
@pytest.mark.parametrize("row", [[0, 1, 0], [0, 1, -1], [1, 1, -1]])
@pytest.mark.parametrize("ridge", [0, 1e-12])
def test_a_far_row_on_its_own_side_changes_nothing(method, far, row, ridge):
    X, y = logistic_data(2)
    X[0], y[0] = [1, 0, 0] + far * np.array(row), 1
    fit = gs.newton_sketch(X, y, ridge=ridge, method=method, rng=0)
    assert_close(fit.x, sm.Logit(y[1:], X[1:]).fit(disp=0).params, 1e-6)


@METHODS
@pytest.mark.parametrize("far", [1e8, 1e20])
def test_a_far_row_on_the_wrong_side_pins_its_coefficient(method, far):
    X, y = logistic_data(3)
    X[0], y[0] = [0, far, 0], 0
    rest = sm.Logit(y[1:], X[1:, ::2]).fit(disp=0)
    pull = X[1:, 1] @ (y[1:] - rest.predict())
    expected = [rest.params[0], scipy.special.logit(pull / far) / far, rest.params[1]]
    np.testing.assert_allclose(gs.newton_sketch(X, y, method=method, rng=0).x, expected, rtol=1e-5)


def pseudo_huber(z, y):
    root = (1 + (z - y) ** 2) ** 0.5
    return root - 1, (z - y) / root, root**-3


def huber(z, y):
    clipped = (z - y).clip(-1, 1)
    return clipped * (z - y - clipped / 2), clipped, 1.0 * (abs(z - y) < 1)


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize("loss", [pseudo_huber, huber])
@pytest.mark.parametrize("wild", [1e3, 1e12, -1e30])
@pytest.mark.parametrize("level", [0, 300])
def test_a_robust_loss_beside_a_wild_target(method, loss, wild, level):
    X, truth = logistic_data(4)[0], [level, 4, -7]
    y = X @ truth + gaussian(800, 1, 9)[:, 0]
    y[5] = wild
    expected = scipy.optimize.root(lambda x: X.T @ loss(X @ x, y)[1], truth, tol=1e-13).x
    np.testing.assert_allclose(gs.newton_sketch(X, y, loss=loss, method=method, rng=0).x, expected, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_factor_of_many_levels_gives_no_warning(seed):
    codes, y, expected = grouped(np.random.default_rng(seed), "poisson", 20, n=4000, spread=3)
    assert_close(gs.newton_sketch(np.eye(20)[codes], y, loss="poisson", rng=seed).x, expected, 1e-6)


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize("ridge", [1e-9, 1e-15, 1e-25, 0])
def test_every_dummy_beside_an_intercept(method, ridge):
    codes, y, logits = grouped(np.random.default_rng(0), "logistic", 4)
    X, design = np.c_[np.ones(600), np.eye(4)[codes]], np.c_[np.ones(4), np.eye(4)]
    assert_close(gs.newton_sketch(X, y, ridge=ridge, method=method, rng=0).x, np.linalg.pinv(design) @ logits, 1e-6)
    model = SketchedLogisticRegression(C=1 / (600 * ridge) if ridge else np.inf, method=method, random_state=0)
    assert_close(model.fit(X[:, 1:], y).coef_[0], logits - logits.mean(), 1e-6)
    rates = np.log(scipy.special.expit(logits))
    model = SketchedPoissonRegressor(alpha=ridge, method=method, random_state=0)
    assert_close(model.fit(X[:, 1:], y).coef_, rates - rates.mean(), 1e-6)


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
@pytest.mark.parametrize("level", [0, 2])
@pytest.mark.parametrize("weight", [1, 1e-6, 1e6])
def test_a_level_without_events_is_separation_whatever_its_coding(method, loss, level, weight):
    codes, y, _ = grouped(np.random.default_rng(1), loss, 3, spread=1)
    X, empty = np.c_[np.ones(600), np.eye(3)[codes, 1:], gaussian(600, 1)], codes == level
    with pytest.warns(gs.SketchWarning, match="separable"):
        fit = gs.newton_sketch(X, y * ~empty, loss=loss, weights=np.where(empty, weight, 1), method=method, rng=0)
    assert not fit.converged


@METHODS
def test_solutions_at_zero(method):
    X, y = np.eye(2)[np.arange(100) % 2], np.arange(100) // 2 % 2
    assert_close(1 + gs.newton_sketch(X, y, method=method, rng=0).x, np.ones(2))
    assert_close(
        gs.newton_sketch(np.c_[X[:, 0], X[:, 1] + 1], X @ [0, 3], loss="squared", method=method, rng=0).x,
        np.array([-1.5, 1.5]),
    )
    assert not gs.newton_sketch(0 * X, y, method=method, rng=0).x.any()
