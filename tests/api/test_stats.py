import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import gpusketch as gs

from ..helpers import diamonds, gaussian


@pytest.mark.parametrize("options", [{"method": "exact"}, {"tol": 0.05}], ids=str)
def test_weighted_regression_matches_statsmodels(options):
    X, y = diamonds()
    weights = 1 / X["carat"]
    reference, fit = sm.WLS(y, X.astype(float), weights).fit(), gs.lstsq(X, y, weights=weights)
    est, scale, new = gs.inverse_covariance(X, weights=weights, rng=0, **options), fit.residual_variance, X[100:110]
    assert (scale, fit.df_resid) == pytest.approx((reference.scale, reference.df_resid))
    variances = reference.get_prediction(new.astype(float), weights=1).var_pred_mean

    errors, predicted = gs.stats.standard_errors(est, scale), gs.stats.prediction_variance(est, new, scale)
    assert errors.value.index.equals(X.columns) and predicted.value.index.equals(new.index)
    for statistic, exact in [
        (errors, reference.bse),
        (predicted, variances),
        (gs.stats.a_optimality(est), np.trace(reference.normalized_cov_params)),
        (gs.stats.v_optimality(est, new), variances.mean() / reference.scale),
    ]:
        assert statistic.error <= options.get("tol", 1e-9)
        np.testing.assert_allclose(statistic.value, exact, rtol=statistic.error + 1e-9)
        assert np.all(statistic.bounds[0] <= exact * (1 + 1e-9)) and np.all(exact * (1 - 1e-9) <= statistic.bounds[1])

    intervals = gs.stats.confidence_intervals(est, fit.x, scale, level=0.9, df=fit.df_resid)
    exact, (narrow, wide) = reference.conf_int(0.1), intervals.bounds
    assert (wide["upper"] + 1e-6 >= exact[1]).all() and (narrow["upper"] - 1e-6 <= exact[1]).all()
    assert (wide["lower"] - 1e-6 <= exact[0]).all() and (narrow["lower"] + 1e-6 >= exact[0]).all()


def test_logistic_intervals_match_statsmodels(backend):
    X = gaussian(400, 3)
    y = np.random.default_rng(1).logistic(size=400) < X[:, 0]
    x = gs.newton_sketch(X, y, rng=0).x
    est = gs.inverse_covariance(X, weights=1 / (2 + 2 * np.cosh(X @ x)), method="exact", backend=backend)
    expected = sm.Logit(y, X).fit(disp=False).conf_int()
    np.testing.assert_allclose(gs.stats.confidence_intervals(est, x, 1.0).value, expected, atol=1e-6)


def test_the_stated_error_includes_bias():
    A = gaussian(500, 7)
    criterion = gs.stats.a_optimality(gs.inverse_covariance(A, 32, 2000, correction="none", rng=0))
    assert criterion.bounds[0] < np.trace(np.linalg.inv(A.T @ A)) < criterion.value / 1.3


def test_bad_input():
    est = gs.inverse_covariance(pd.DataFrame(gaussian(20, 2), columns=["a", "b"]), method="exact")
    for call in (
        lambda: gs.stats.standard_errors(est.matrix, 1),
        lambda: gs.stats.standard_errors(est, -1),
        lambda: gs.stats.confidence_intervals(est, [1, 2], 1, level=95),
        lambda: gs.stats.confidence_intervals(est, pd.Series([1, 2], ["b", "a"]), 1),
    ):
        with pytest.raises((TypeError, ValueError)):
            call()


def test_each_statistic_has_the_error_of_its_own_values():
    A = gaussian(2000, 40)
    est = gs.inverse_covariance(A, 320, 20, rng=0)
    assert (1 + gs.stats.standard_errors(est, 2.0).error) ** 2 == pytest.approx(1 + est.error_of("diagonal"))
    assert gs.stats.prediction_variance(est, A[:3], 2.0, confidence=0.8).error == est.error_of(A[:3], confidence=0.8)
    assert gs.stats.a_optimality(est).error == est.error_of("trace") < est.error / 5
    assert gs.stats.v_optimality(est, np.eye(40)).error == pytest.approx(est.error_of("trace"))
