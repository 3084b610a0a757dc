"""Covariances, contrasts, tests, intervals and measures of fit, beside statsmodels."""

import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gpusketch as gs

from .test_absorb import panel

TABLE = panel(firms=12, n=400).query("firm < 12")
X = TABLE[["x", "arm", "year"]]
DESIGN = sm.add_constant(pd.get_dummies(X, drop_first=True, dtype=float)[["x", "arm_b", "arm_c", "year"]])
ERRORS = {
    "classical": ({}, {}),
    "HC0": ({"errors": "HC0"}, {"cov_type": "HC0"}),
    "HC1": ({"errors": "HC1"}, {"cov_type": "HC1"}),
    "HC3": ({"errors": "HC3"}, {"cov_type": "HC3"}),
    "one way": ({"cluster": TABLE.firm}, {"cov_type": "cluster", "cov_kwds": {"groups": TABLE.firm.to_numpy()}}),
    "two ways": (
        {"cluster": TABLE[["firm", "year"]]},
        {"cov_type": "cluster", "cov_kwds": {"groups": TABLE[["firm", "year"]].to_numpy()}},
    ),
}


def assert_same_inference(fit, wanted):
    fit = pickle.loads(pickle.dumps(fit))
    assert_allclose(fit.covariance, wanted.cov_params(), 1e-5)
    found, single = (
        fit.contrast([{"arm_b": 1, "arm_c": -1}, [0, 2, 0, 0, 1]], level=0.9),
        wanted.t_test([[0, 0, 1, -1, 0], [0, 2, 0, 0, 1]]),
    )
    assert list(found.index) == ["arm_b - arm_c", "2·x + year"]
    assert_allclose(found, single.summary_frame(alpha=0.1), 1e-4)
    joint = wanted.wald_test(np.eye(5)[2:4], scalar=True)
    for restrictions in (
        ["arm"],
        ["arm_c", "arm_b"],
        np.eye(5)[2:4],
        [{"arm_b": 1}, {"arm_c": 1}, {"arm_b": 1, "arm_c": -1}],
    ):
        test = fit.test(restrictions)
        assert (test.statistic, test.p_value) == pytest.approx((joint.statistic, joint.pvalue), rel=1e-4)
        assert test.df == ((2, wanted.df_resid) if wanted.use_t else 2)
    assert fit.log_likelihood == pytest.approx(wanted.llf)
    assert_allclose(
        fit.intervals(X[:9]), wanted.get_prediction(DESIGN[:9]).summary_frame().iloc[:, [0, 2, 3]], 1e-5, 1e-7
    )


@pytest.mark.parametrize("errors", ERRORS)
def test_a_weighted_linear_model(backend, errors):
    ours, theirs = ERRORS[errors]
    fit = gs.regress(X, TABLE.gaussian, weights=TABLE.w, backend=backend, **ours)
    wanted = sm.WLS(TABLE.gaussian, DESIGN, TABLE.w).fit(**theirs)
    assert_same_inference(fit, wanted)
    assert (fit.r_squared, fit.deviance) == pytest.approx((wanted.rsquared, wanted.ssr))
    new = wanted.get_prediction(DESIGN[:9], weights=1).summary_frame()[["mean", "obs_ci_lower", "obs_ci_upper"]]
    assert_allclose(fit.intervals(X[:9], kind="new"), new, 1e-6)
    assert fit.n_clusters == (12 if "way" in errors else None)


@pytest.mark.parametrize("family", ["logistic", "poisson"])
@pytest.mark.parametrize("errors", ["classical", "HC0", "one way"])
def test_a_generalised_model(backend, family, errors):
    ours, theirs = ERRORS[errors]
    law = sm.families.Poisson() if family == "poisson" else sm.families.Binomial()
    fit, wanted = (
        gs.regress(X, TABLE[family], family=family, backend=backend, **ours),
        sm.GLM(TABLE[family], DESIGN, law).fit(**theirs),
    )
    assert_same_inference(fit, wanted)
    assert (fit.deviance, fit.r_squared) == pytest.approx((wanted.deviance, 1 - wanted.deviance / wanted.null_deviance))


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_measures_of_fit_with_weights_an_offset_and_proportions(family):
    y, offset = (TABLE.poisson.clip(0, 4) / 4 if family == "logistic" else 50 * TABLE.poisson), TABLE.x / 2
    law = sm.families.Poisson() if family == "poisson" else sm.families.Binomial()
    fit, wanted = (
        gs.regress(X, y, family=family, weights=TABLE.w, offset=offset),
        sm.GLM(y, DESIGN, law, offset, var_weights=TABLE.w).fit(),
    )
    expected = wanted.deviance, wanted.llf, 1 - wanted.deviance / wanted.null_deviance
    assert (fit.deviance, fit.log_likelihood, fit.r_squared) == pytest.approx(expected)


@pytest.mark.parametrize(
    "columns", [["x"], ["x", "arm"], ["x", "arm_a", "arm_b", "arm_c"], ["x", "const", "arm"]], ids=str
)
def test_without_an_intercept_no_level_is_forced_to_zero(columns):
    table = pd.concat([X, pd.get_dummies(X.arm, "arm", dtype=float)], axis=1).assign(const=1.0)[columns]
    fit = gs.regress(table, TABLE.gaussian + 1e6 * (len(columns) > 1), intercept=False)
    wanted = sm.OLS(
        TABLE.gaussian + 1e6 * (len(columns) > 1), pd.get_dummies(table, drop_first="const" in columns, dtype=float)
    ).fit()
    assert_allclose(fit.coefficients, wanted.params[fit.coefficients.index], 1e-7)
    assert_allclose(fit.predict(table), wanted.fittedvalues)
    assert fit.r_squared == pytest.approx(wanted.rsquared) and fit.base_levels == (
        {"arm": "a"} if "const" in columns else {}
    )


@pytest.mark.parametrize("errors", ["classical", "HC1", "one way"])
def test_intervals_keep_their_digits_beside_a_large_offset(errors):
    def intervals(origin):
        table = pd.DataFrame({"t": origin + TABLE.year, "t2": (origin + TABLE.year * 1.0) ** 2})
        return gs.regress(table, TABLE.gaussian, **ERRORS[errors][0]).intervals(table)

    assert_allclose(intervals(10_000), intervals(-2006), 1e-5)


@pytest.mark.parametrize("route", ["exact", "sketch", "absorbed"])
@pytest.mark.parametrize("errors", ["classical", "HC1", "two ways"])
def test_a_focus_has_its_own_covariance_and_says_what_it_lacks(route, errors):
    from .test_routes import forced

    table = X.assign(firm=TABLE.firm.astype(str), year=TABLE.year.astype(str))
    with forced(route):
        fit = gs.regress(table, TABLE.gaussian, focus=["arm", "x"], rng=0, **ERRORS[errors][0])
        whole = gs.regress(table, TABLE.gaussian, **ERRORS[errors][0])
    names = ["arm_b", "arm_c", "x"]
    assert_allclose(fit.covariance, whole.covariance.loc[names, names], 1e-5)
    assert fit.route == route and fit.test(["arm"]).statistic == pytest.approx(whole.test(["arm"]).statistic, rel=1e-5)
    with pytest.raises(ValueError, match="'firm_1' is not in this fit's focus; call regress again"):
        fit.contrast({"firm_1": 1})
    with pytest.raises(ValueError, match="without focus="):
        fit.intervals(table)


def test_three_ways_of_clustering_follow_inclusion_and_exclusion():
    ways = TABLE[["firm", "year", "arm"]]
    groups = [ways.groupby(list(names)).ngroup() for k in (1, 2, 3) for names in itertools.combinations(ways, k)]
    terms = [
        sm.OLS(TABLE.gaussian, DESIGN[["const", "x"]]).fit("pinv", "cluster", {"groups": g}).cov_params()
        for g in groups
    ]
    fit = gs.regress(TABLE.x, TABLE.gaussian, cluster=[ways[name] for name in ways])
    assert fit.n_clusters == 3
    assert_allclose(fit.covariance, sum(terms[:3]) - sum(terms[3:6]) + terms[6])


def test_the_degrees_of_freedom_can_be_chosen():
    fit = gs.regress(X, TABLE.gaussian, cluster=TABLE.firm)
    wanted = sm.OLS(TABLE.gaussian, DESIGN).fit(use_t=True, **ERRORS["one way"][1])
    assert_allclose(fit.summary(df=fit.n_clusters - 1)["p_value"], wanted.pvalues, 1e-6)
    assert fit.summary(df=math.inf).equals(fit.summary())


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_coefficient_that_rests_on_single_clusters_has_no_error(family):
    with pytest.warns(gs.SketchWarning, match="3 of the coefficients rest on single clusters"):
        fit = gs.regress(TABLE.arm, TABLE[family], family=family, cluster=TABLE.arm)
    assert fit.summary()["p_value"].isna().all() and fit.covariance.isna().all(axis=None)
    assert fit.intervals(TABLE.arm)["lower"].isna().all() and fit.contrast({"arm_b": 1})["std_error"].isna().all()


def test_rows_outside_the_span_of_the_fit_get_no_prediction(backend):
    table = X.assign(twice=2 * X.x)
    fit = gs.regress(table, TABLE.gaussian, backend=backend)
    with pytest.warns(gs.SketchWarning, match="cannot identify 1 row"):
        found = fit.intervals(table[:3].assign(twice=table.twice[:3] + np.array([0, 0.01, 0])))
    assert found.isna().any(axis=1).tolist() == [False, True, False]
    assert_allclose(found[::2], gs.regress(X, TABLE.gaussian).intervals(X[:3:2]))


@pytest.mark.parametrize(("value", "focus"), [(2.0, None), (1.0, ["member"])])
def test_a_constant_that_stands_in_for_the_intercept_is_told_of(value, focus):
    with pytest.warns(gs.SketchWarning, match="'member' of X is .* in every row"):
        gs.regress(X.assign(member=value), TABLE.gaussian, focus=focus)


@pytest.mark.parametrize("form", [list, np.array, pd.Series, lambda y: np.array(y, object)])
def test_text_as_a_response_and_a_series_as_x(form):
    fit = gs.regress(
        TABLE.x.reset_index(drop=True), form(["yes" if y else "no" for y in TABLE.logistic]), family="logistic"
    )
    wanted = sm.Logit(TABLE.logistic, DESIGN[["const", "x"]]).fit(disp=0)
    assert_allclose(fit.coefficients / fit.standard_errors, wanted.tvalues, 1e-6)
    assert fit.r_squared == pytest.approx(wanted.prsquared)


def test_arithmetic_with_the_errors_of_a_focus_is_never_misaligned():
    fit = gs.regress(DESIGN.to_numpy(), TABLE.gaussian, focus=[1])
    assert fit.coefficients[[1]] / fit.standard_errors == pytest.approx(fit.summary()["statistic"].to_numpy())
    with pytest.raises(ValueError, match="after focus="):
        fit.coefficients / fit.standard_errors


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.contrast({"arm_d": 1}), "names 'arm_d'"),
        (lambda fit: fit.contrast([1, 2]), "must have 5 weights"),
        (lambda fit: fit.contrast({"x": 0}), "not all 0"),
        (lambda fit: fit.test([]), "empty"),
        (lambda fit: fit.test(["x", "year", "arm"]), "more restrictions than clusters"),
        (lambda fit: fit.summary(df=0), "df must be"),
        (
            lambda fit: gs.regress(
                X, TABLE.x, cluster=["a", "b"] * (len(X) // 2 - 1) + ["a"] * (len(X) % 2) + ["a", np.nan]
            ),
            "missing value",
        ),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call(gs.regress(X, TABLE.gaussian, cluster=TABLE.firm % 3))


def test_a_released_pickle_says_how_to_get_what_it_lacks():
    fit = gs.regress(X, TABLE.gaussian)
    del vars(fit)["_inference"], fit._layout["absorbed"]
    old = pickle.loads(pickle.dumps(fit))
    assert old.n_clusters is None and len(old.predict(X)) == len(X)
    for use in (lambda: old.covariance, lambda: old.r_squared, lambda: old.test(["x"]), lambda: old.intervals(X)):
        with pytest.raises(ValueError, match="call regress again"):
            use()
