import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm

import gpusketch as gs
from gpusketch._sketch.families.registry import FAMILIES

from ..helpers import assert_close, dense, gaussian, sparse

FAMILY = {"logistic": sm.families.Binomial, "poisson": sm.families.Poisson, "squared": sm.families.Gaussian}


def targets(X, loss, strength=1.0):
    rng, z = np.random.default_rng(7), X @ gaussian(X.shape[1], 1, 8)[:, 0]
    z *= strength / z.std()
    if loss == "logistic":
        return 1.0 * (rng.logistic(size=len(z)) < z)
    return rng.poisson(np.exp(z.clip(-3, 3))) if loss == "poisson" else z + rng.standard_normal(len(z))


@pytest.mark.slow
@pytest.mark.parametrize("loss", FAMILY)
@pytest.mark.parametrize("make", [gaussian, sparse])
def test_matches_statsmodels(backend, loss, make):
    X, weights = make(500, 5), np.linspace(0.1, 2, 500)
    y = targets(X, loss)
    fit = gs.newton_sketch(X, y, loss=loss, weights=weights, rng=0, backend=backend)
    assert fit.converged and fit.n_iter == len(fit.history) < 30
    assert_close(fit.x, sm.GLM(y, dense(X), FAMILY[loss](), var_weights=weights).fit(tol=1e-13).params, 1e-6)
    assert (np.diff([step.objective for step in fit.history]) < 1e-14).all()


@pytest.mark.parametrize("method", [*FAMILIES, "exact"])
def test_every_method_solves_the_stated_objective(method):
    X = gaussian(300, 4).astype(np.float32)
    signs, seen = 2 * targets(X, "logistic") - 1, []
    fit = gs.newton_sketch(X, signs, ridge=0.05, method=method, rng=0, callback=seen.append)
    margins = signs * (X.astype(float) @ fit.x)
    assert np.abs(0.05 * fit.x - X.T @ (signs / (1 + np.exp(margins))) / 300).max() < 1e-7
    assert fit.objective == pytest.approx(np.logaddexp(0, -margins).mean() + 0.025 * fit.x @ fit.x)
    assert len(seen) == fit.n_iter and np.array_equal(seen[-1], fit.x)


def test_the_users_own_loss():
    def pseudo_huber(z, y):
        root = np.sqrt(1 + (z - y) ** 2)
        return root - 1, (z - y) / root, root**-3

    X = gaussian(400, 3)
    y = X @ [5, -2, 1] + np.random.default_rng(0).standard_cauchy(400)
    expected = scipy.optimize.root(lambda x: X.T @ pseudo_huber(X @ x, y)[1], [5, -2, 1]).x
    assert_close(gs.newton_sketch(X, y, loss=pseudo_huber, rng=0, backend="numpy").x, expected, 1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_perfect_fit_in_any_unit(unit):
    X = gaussian(200, 3) * [1, 1e5, 1e-5]
    fit = gs.newton_sketch(X, X @ [1, 1e-5, 1e5] * unit, loss="squared", rng=0)
    assert fit.converged
    np.testing.assert_allclose(fit.x / unit, [1, 1e-5, 1e5], rtol=1e-10)


def test_dependent_columns_give_the_least_norm():
    X = gaussian(300, 2)
    y = targets(X, "logistic")
    half = gs.newton_sketch(X, y, rng=0).x / 2
    assert_close(gs.newton_sketch(np.hstack([X, X]), y, rng=0).x, np.tile(half, 2), 1e-6)


def test_scores_are_refreshed_only_when_the_hessian_has_moved():
    X = gaussian(4000, 8)
    easy = gs.newton_sketch(X, targets(X, "squared"), loss="squared", rng=0)
    hard = gs.newton_sketch(X, targets(X, "logistic", strength=20), rng=0)
    assert sum(step.refreshed for step in easy.history) == 1
    assert 1 < sum(step.refreshed for step in hard.history) < hard.n_iter / 2


@pytest.mark.parametrize("method", ["less", "exact"])
@pytest.mark.parametrize("case", ["complete", "one rare level", "a level without counts", "one class"])
def test_separable_data(case, method):
    X, loss = gaussian(300, 3), "poisson" if "counts" in case else "logistic"
    y = X[:, 0] > 0 if case == "complete" else targets(X, loss)
    if "level" in case:
        X[:, 2], y[:4] = np.arange(300) < 4, 0
    if case == "one class":
        X[:, 2] = y[:] = 1
    with pytest.warns(gs.SketchWarning, match="separable.*ridge="):
        assert not gs.newton_sketch(X, y, loss=loss, method=method, rng=0).converged
    assert gs.newton_sketch(X, y, loss=loss, ridge=1e-6, method=method, rng=0).converged


def test_running_out_of_iterations():
    X = gaussian(300, 3)
    with pytest.warns(gs.SketchWarning, match="max_iter=2"):
        fit = gs.newton_sketch(X, targets(X, "logistic"), max_iter=2, rng=0)
    assert (fit.converged, fit.n_iter) == (False, 2)


@pytest.mark.slow
def test_the_rate_improves_with_q_only_when_the_bias_is_small():
    from bench.solvers import newton_rate

    X = gs.datasets.coherent(600, 8, rng=0)
    y = targets(X, "squared")
    rates = {
        name: [newton_rate(X, y, loss="squared", m=64, q=q, **options) for q in (16, 4096)]
        for name, options in {"less": {}, "plain": {"correction": "none"}, "rows": {"method": "leverage"}}.items()
    }
    assert rates["less"][1] < 2 * np.sqrt(8 / (4096 * 56)) < rates["less"][0] / 4
    assert rates["plain"][1] == pytest.approx(64 / 55 - 1, rel=0.1)
    assert rates["rows"][1] > 2 * rates["less"][1]


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([0, 1, 2, 1], {}, r"got y\[2\]=2"),
        ([0, 1, -1, 1], {}, r"got y\[2\]=-1"),
        ([0, 1, -3, 1], {"loss": "poisson"}, r"non-negative y, got y\[2\]=-3"),
        ([0, 1, 1], {}, "y must have one entry"),
        ([0, 1, 1, 0], {"loss": "hinge"}, "loss='hinge'"),
        ([0, 1, 1, 0], {"loss": lambda z, y: z}, "three arrays"),
        ([0, 1, 1, 0], {"loss": lambda z, y: (-(z**2), -2 * z, -2)}, "convex"),
        ([0, 1, 1, 0], {"m": 3}, "m=3 is too small"),
        ([0, 1, 1, 0], {"callback": 3}, "callback"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gs.newton_sketch(gaussian(4, 2), y, **options)


def test_nan_in_x_is_named():
    with pytest.raises(ValueError, match=r"X holds NaN .* row 1, column 0"):
        gs.newton_sketch([[1], [np.nan], [2]], [0, 1, 1])
