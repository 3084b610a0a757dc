import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.utils.estimator_checks import parametrize_with_checks

from gpusketch.sklearn import SketchedLogisticRegression, SketchedPoissonRegressor, SketchedRidge

from ..helpers import assert_close, gaussian

EXACT = {"solver": "newton-cholesky", "tol": 1e-12}


@pytest.mark.slow
@parametrize_with_checks([SketchedRidge(), SketchedLogisticRegression(), SketchedPoissonRegressor()])
def test_check_estimator(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ours", "theirs", "shared", "solver"),
    [
        (SketchedRidge, Ridge, {"alpha": 300.0}, {}),
        (SketchedLogisticRegression, LogisticRegression, {"C": 0.01, "class_weight": "balanced"}, EXACT),
        (SketchedPoissonRegressor, PoissonRegressor, {"alpha": 0.5}, EXACT),
    ],
)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("method", ["auto", "less"])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_coefficients_match(ours, theirs, shared, solver, form, method, fit_intercept):
    X, rng = gaussian(800, 5) + 1, np.random.default_rng(1)
    y, weights = rng.poisson(np.exp(1.5 + X[:, 0] / 3 - X[:, 1] / 4)), rng.random(800)
    y = np.where(y > 3, "many", "few") if theirs is LogisticRegression else y
    expected = theirs(fit_intercept=fit_intercept, **shared, **solver).fit(X, y, weights)
    model = ours(fit_intercept=fit_intercept, method=method, random_state=0, **shared).fit(form(X), y, weights)
    assert_close(model.coef_, expected.coef_, 1e-6)
    np.testing.assert_allclose(model.intercept_, expected.intercept_, atol=1e-6)
    assert model.score(form(X), y, weights) == pytest.approx(expected.score(X, y, weights), abs=1e-6)


@pytest.mark.parametrize("n", [6, 10, 11, 200])
def test_ridge_with_several_targets_and_penalties(n):
    X, y = gaussian(n, 10) + 3, gaussian(n, 3, 1)
    model, expected = SketchedRidge(np.array([1.0, 5.0, 1.0])).fit(X, y), Ridge(np.array([1.0, 5.0, 1.0])).fit(X, y)
    assert_close(model.coef_, expected.coef_, 1e-9)
    assert_close(model.intercept_, expected.intercept_, 1e-9)


def test_no_penalty_with_a_full_one_hot_set():
    X, y = np.hstack([np.eye(3)[np.arange(90) % 3], gaussian(90, 1)]), gaussian(90, 1, 1)[:, 0] + 5
    model, expected = SketchedRidge(0).fit(X, y), LinearRegression().fit(X, y)
    assert_close(model.coef_, expected.coef_, 1e-9)
    assert model.intercept_ == pytest.approx(expected.intercept_)


@pytest.mark.parametrize(
    ("model", "levels"),
    [
        (SketchedRidge(), 9),
        (SketchedPoissonRegressor(), 9),
        (SketchedLogisticRegression(), 2),
        (SketchedLogisticRegression(), 3),
    ],
    ids=["ridge", "poisson", "binary", "multinomial"],
)
@pytest.mark.slow
def test_cupy_arrays_stay_on_the_gpu(cupy, model, levels):
    X, y, weights = gaussian(200, 3), np.arange(200) % levels, np.linspace(1, 2, 200)
    host, on_gpu = clone(model).fit(X, y, weights), cupy.asarray(X)
    ours = clone(model).fit(on_gpu, cupy.asarray(y), cupy.asarray(weights))
    assert_close(ours.coef_, host.coef_, 1e-7)
    for name in {"predict", "predict_proba"} & set(dir(model)):
        assert_close(getattr(ours, name)(on_gpu).get(), getattr(host, name)(X), 1e-7)
    assert ours.score(on_gpu, cupy.asarray(y)) == pytest.approx(host.score(X, y))
    with pytest.raises(ValueError, match="3 features"):
        ours.predict(on_gpu[:, :2])
    with pytest.raises(ValueError, match="NaN"):
        ours.predict(on_gpu * np.nan)


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 1, 1: 0, 2: 2, 3: 1}])
def test_a_class_of_weight_zero_is_the_fit_without_it(class_weight):
    rng = np.random.default_rng(0)
    X, weights = rng.standard_normal((400, 3)), rng.uniform(0.5, 2, 400)
    y = (X @ rng.standard_normal((3, 4)) + rng.gumbel(size=(400, 4))).argmax(axis=1)
    kept, is_given = y != 1, isinstance(class_weight, dict)
    ours = SketchedLogisticRegression(class_weight=class_weight).fit(X, y, weights * (kept | is_given))
    theirs = LogisticRegression(class_weight=class_weight, solver="newton-cholesky", tol=1e-12)
    expected = theirs.fit(X[kept], y[kept], weights[kept]).predict_proba(X)
    np.testing.assert_allclose(ours.predict_proba(X), np.insert(expected, 1, 0, axis=1), atol=1e-6)


@pytest.mark.parametrize("classes", [4, 5, 12])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_one_shared_preconditioner_reaches_the_same_optimum(classes, dtype):
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((900, 8)) * np.logspace(0, 1, 8) + 2).astype(dtype)
    y = (X @ rng.standard_normal((8, classes)) / 10 + rng.gumbel(size=(900, classes))).argmax(axis=1)
    theirs = LogisticRegression(solver="newton-cg", tol=1e-12, max_iter=1000).fit(X.astype(float), y)
    assert_allclose(SketchedLogisticRegression().fit(X, y).coef_, theirs.coef_, atol=1e-6)
