"""Robust errors and influence, beside statsmodels."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import statsmodels.api as sm

import gpusketch as gs

from ..helpers import diamonds, gaussian, student

KINDS = ["HC0", "HC1", "HC2", "HC3"]


def problem(n=400, d=5):
    X = np.c_[np.ones(n), student(n, d - 1)]
    return X, X @ np.arange(d) + gaussian(n, 1, 7)[:, 0] * (1 + np.abs(X[:, 1])), np.linspace(0.2, 3, n)


def influence_of(fit):
    found = fit.get_influence()
    return {
        "leverage": found.hat_matrix_diag,
        "loo_residuals": found.resid_press,
        "studentized": found.resid_studentized_internal,
        "cooks_distance": found.cooks_distance[0],
    }


@pytest.mark.parametrize("weighting", ["none", "weights=", "square roots"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_an_exact_estimate_matches_statsmodels(backend, monkeypatch, form, weighting):
    monkeypatch.setenv("GPUSKETCH_BACKEND", backend)
    X, y, w = problem()
    w = None if weighting == "none" else w
    roots = np.ones(len(y)) if w is None else np.sqrt(w)
    fit, est = sm.WLS(y, X, roots**2).fit(), gs.inverse_covariance(form(X), method="exact", weights=w)
    data, options = (
        ((form(X), fit.resid), {"weights": w})
        if weighting == "weights="
        else ((form(X * roots[:, None]), fit.wresid), {})
    )
    for kind in KINDS:
        errors = gs.stats.robust_standard_errors(est, *data, kind=kind, **options)
        np.testing.assert_allclose(errors.value, getattr(fit, f"{kind}_se"), rtol=1e-10)
        assert errors.error < 1e-10
    found = gs.stats.influence(est, *data, **options)
    for name, expected in influence_of(sm.OLS(y * roots, X * roots[:, None]).fit()).items():
        units = roots if (name, weighting) == ("loo_residuals", "weights=") else 1
        np.testing.assert_allclose(getattr(found, name).value * units, expected, rtol=1e-9)


def test_real_data_keep_their_labels():
    X, y = (part[::9] for part in diamonds())
    fit, est = sm.OLS(y, X.astype(float)).fit(), gs.inverse_covariance(X, method="exact")
    pd.testing.assert_series_equal(gs.stats.robust_standard_errors(est, X, fit.resid).value, fit.HC3_se, rtol=1e-8)
    cooks = gs.stats.influence(est, X, fit.resid).cooks_distance
    assert cooks.value.index.equals(X.index) and cooks.bounds[1].index.equals(X.index)
    np.testing.assert_allclose(cooks.value, influence_of(fit)["cooks_distance"], rtol=1e-8)
    with pytest.raises(ValueError, match="different indexes"):
        gs.stats.influence(est, X, fit.resid[::-1])


def test_sketched_bounds_hold():
    X, y, _ = problem()
    fit, misses = sm.OLS(y, X).fit(), 0
    truth = influence_of(fit) | {kind: getattr(fit, f"{kind}_se") for kind in KINDS}
    for seed in range(40):
        est = gs.inverse_covariance(X, 100, 30, rng=seed)
        found = vars(gs.stats.influence(est, X, fit.resid))
        found |= {kind: gs.stats.robust_standard_errors(est, X, fit.resid, kind=kind) for kind in KINDS}
        assert all(0 < statistic.error < 1 for statistic in found.values())
        misses += not all(
            np.all(
                (x.bounds[0] <= truth[name])
                & (truth[name] <= x.bounds[1])
                & (np.abs(np.log(x.value / truth[name])) <= np.log1p(x.error))
            )
            for name, x in found.items()
        )
    assert misses <= 6  # 2 are due, with a deviation of 1.4


@pytest.mark.parametrize("options", [{"method": "exact"}, {"tol": 0.1, "rng": 0}], ids=str)
@pytest.mark.parametrize("offset", [0, 1e6])
def test_a_row_of_leverage_1(options, offset):
    X, y, _ = problem()
    X = pd.DataFrame(np.c_[X, offset + (np.arange(400) == 17)], index=[f"site {i}" for i in range(400)])
    est, residuals = gs.inverse_covariance(X, **options), y - X.to_numpy() @ gs.lstsq(X, y).x
    with pytest.warns(gs.SketchWarning, match="row 'site 17' has leverage 1"):
        found = gs.stats.influence(est, X, residuals)
    for statistic in (found.loo_residuals, found.studentized, found.cooks_distance):
        assert statistic.value.index[statistic.value.isna()].tolist() == ["site 17"]
    with pytest.warns(gs.SketchWarning, match="'site 17'.*HC3 errors are NaN"):
        errors = gs.stats.robust_standard_errors(est, X, residuals)
    assert errors.value.isna().tolist() == [offset > 0, False, False, False, False, True]
    expected = sm.OLS(np.delete(y, 17), np.delete(X.to_numpy(), 17, axis=0)[:, :5]).fit().HC3_se[1:]
    assert (errors.bounds[0][1:5] <= expected * (1 + 1e-9)).all() and (
        expected * (1 - 1e-9) <= errors.bounds[1][1:5]
    ).all()
    assert errors.error < (2 if est.q else 1e-6)
    assert gs.stats.robust_standard_errors(est, X, residuals, kind="HC1").value.notna().all()


def test_data_that_do_not_belong_to_the_estimate():
    X, y, w = problem()
    plain, weighted = (gs.inverse_covariance(X, method="exact", weights=weights) for weights in (None, w))
    for est, data, options, message in [
        (weighted, (X, y), {}, "pass the same weights="),
        (plain, (X, y), {"weights": w}, "pass the same weights="),
        (plain, (2 * X, y), {}, "does not belong"),
        (plain, (X[1:], y[1:]), {}, r"shape \(400, 5\)"),
        (plain, (X, y[1:]), {}, "residuals must have one entry"),
        (plain, (np.where(X > 3, np.nan, X), y), {}, "X holds NaN"),
        (plain, (X, y), {"kind": "HC4"}, "kind must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            gs.stats.robust_standard_errors(est, *data, **options)
    assert gs.stats.influence(plain, X, y, weights=np.ones(400)).leverage.value.sum() == pytest.approx(5)


def test_there_is_no_temporary_the_size_of_x():
    X = gaussian(100_000, 100)
    est = gs.inverse_covariance(X, method="exact")
    tracemalloc.start()
    gs.stats.robust_standard_errors(est, X, X[:, 0])
    gs.stats.influence(est, X, X[:, 0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("wild", [1e3, 1e5, 1e9, 1e12])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_one_wild_target_leaves_the_other_groups_errors_alone(kind, wild, form):
    group = np.arange(2000) % 4
    X, residuals = np.c_[np.ones(2000), np.eye(4)[group][:, 1:]], gaussian(2000, 1)[:, 0]
    residuals[3] = wild
    factor = {"HC0": 1, "HC1": 2000 / 1996, "HC2": 500 / 499, "HC3": (500 / 499) ** 2}[kind]
    variances = factor * np.bincount(group, residuals**2) / 500**2
    expected = np.sqrt(variances + np.r_[0, [variances[0]] * 3])
    found = gs.stats.robust_standard_errors(gs.inverse_covariance(X, method="exact"), form(X), residuals, kind=kind)
    np.testing.assert_allclose(found.value, expected, rtol=1e-9)
    assert (found.bounds[0] <= expected).all() and (expected <= found.bounds[1]).all()


def test_rows_of_weight_0_do_not_count_once_the_weights_are_multiplied_in():
    X, y, w = problem()
    w[::3], kept = 0, np.arange(400) % 3 > 0
    scaled, target = X * np.sqrt(w)[:, None], y * np.sqrt(w)
    fit, est = sm.OLS(target[kept], scaled[kept]).fit(), gs.inverse_covariance(X, method="exact", weights=w)
    residuals = target - scaled @ fit.params
    np.testing.assert_allclose(gs.stats.robust_standard_errors(est, scaled, residuals, kind="HC1").value, fit.HC1_se)
    cooks = gs.stats.influence(est, scaled, residuals).cooks_distance.value
    np.testing.assert_allclose(cooks[kept], influence_of(fit)["cooks_distance"])
