"""Fixed effects under `absorb=`, beside pyfixest."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import gpusketch as gs


def panel(firms=60, n=900, seed=0):
    """Unbalanced, with singletons, and with groups whose counts or labels are all 0."""
    rng = np.random.default_rng(seed)
    firm, year = (firms * rng.random(n) ** 3).astype(int), rng.integers(2001, 2013, n)
    firm[:5] = firms + np.arange(5)
    effects = rng.standard_normal(firms + 5)[firm] + np.sin(year) - 9 * (firm % 20 == 19)
    x = rng.standard_normal(n) + effects / 4
    arm = rng.choice(["a", "b", "c"], n)
    z = 0.4 * x + 0.3 * (arm == "b") + effects / 2
    table = {"x": x, "arm": arm, "firm": firm, "year": year, "industry": firm // 3, "w": rng.uniform(0.5, 2, n)}
    responses = {
        "gaussian": z + rng.standard_normal(n),
        "poisson": rng.poisson(np.exp(z)),
        "logistic": 1 * (z > rng.logistic(size=n)),
    }
    return pd.DataFrame(table | responses)


def by_pyfixest(table, family, effects, vcov, **options):
    import pyfixest

    formula = f"{family} ~ x + arm | {' + '.join(effects)}"
    options |= {"vcov": vcov, "data": table} | ({} if family == "gaussian" else {"iwls_tol": 1e-13})
    call = {"gaussian": pyfixest.feols, "poisson": pyfixest.fepois}.get(family)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return (
            call(formula, fixef_tol=1e-11, **options)
            if call
            else pyfixest.feglm(formula, family="logit", fixef_tol=1e-11, **options)
        )


@pytest.fixture(params=[False, True], ids=["factored", "iterated"])
def route(request, monkeypatch):
    monkeypatch.setattr("gpusketch._models.lstsq.solve.iterating_beats_factoring", lambda *_: request.param)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson", "logistic"])
@pytest.mark.parametrize("effects", [["firm"], ["firm", "year"]], ids=str)
@pytest.mark.parametrize("errors", ["iid", "hetero", "industry", "year", "firm+year"])
def test_estimates_errors_and_intervals_are_pyfixests(route, family, effects, errors):
    table = panel()
    if family == "logistic":  # pyfixest would keep the groups that are all 1, and count the levels of those all 0.
        table = table[table.groupby("firm")[family].transform("nunique") == 2]
    is_plain = errors in ("iid", "hetero")
    options = (
        {"errors": "HC1" if errors == "hetero" else "classical"} if is_plain else {"cluster": table[errors.split("+")]}
    )
    fit = gs.regress(table[["x", "arm", *effects]], table[family], family=family, absorb=effects, **options)
    wanted = by_pyfixest(table, family, effects, errors if is_plain else {"CRV1": errors})
    assert fit.n == wanted._N and fit.converged and list(fit.coefficients.index) == ["x", "arm_b", "arm_c"]
    assert_allclose(fit.summary(), wanted.tidy(), 2e-5, 1e-9)
    assert_allclose(fit.covariance, wanted._vcov, 0, 2e-5 * wanted._vcov.max())


@pytest.mark.slow
def test_weights_and_r_squared_are_pyfixests(backend):
    table = panel()
    X = table[["x", "arm", "firm", "year"]]
    fit = gs.regress(X, table.gaussian, absorb=["firm", "year"], weights=table.w, cluster=table.firm, backend=backend)
    wanted = by_pyfixest(table, "gaussian", ["firm", "year"], {"CRV1": "firm"}, weights="w")
    assert_allclose(fit.summary(), wanted.tidy(), 1e-6, 1e-12)
    assert fit.r_squared == pytest.approx(wanted._r2) and fit.n_clusters == min(wanted._G)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "logistic"])
def test_predictions_include_the_effects_and_are_nan_for_groups_left_out(route, family):
    table = panel()
    X = table[["x", "firm", "year"]]
    fit = pickle.loads(pickle.dumps(gs.regress(X, table[family], family=family, absorb=["firm", "year"])))
    with pytest.warns(gs.SketchWarning, match=f"cannot identify {len(X) - fit.n} rows"):
        found = fit.predict(X).dropna()
    dummies = X.loc[found.index].astype({"firm": str, "year": str})
    assert_allclose(found, gs.regress(dummies, table[family][found.index], family=family).predict(dummies), 1e-7, 1e-9)
    with pytest.raises(ValueError, match="without absorb="):
        fit.intervals(X)


@pytest.mark.parametrize("form", ["polars", "array", "sparse", "dates", "focus"])
def test_the_effects_may_be_of_any_type(form):
    table = panel()
    X, options = table[["x", "w", "firm"]], {"absorb": "firm"}
    wanted = gs.regress(X, table.gaussian, **options).summary().to_numpy()
    X, options = {
        "polars": (pl.DataFrame({name: X[name].to_numpy() for name in X}), options),
        "array": (X.to_numpy(), {"absorb": [-1]}),
        "sparse": (scipy.sparse.csr_array(X.to_numpy()), {"absorb": 2}),
        "dates": (X.assign(firm=pd.to_datetime(X.firm, unit="D")), options),
        "focus": (X, options | {"focus": ["x", "w"]}),
    }[form]
    assert_allclose(gs.regress(X, table.gaussian.to_numpy(), **options).summary(), wanted)


def test_a_regressor_that_the_effects_span_is_dropped(route):
    table = panel()
    X = table[["industry", "x", "firm"]].assign(one=1)
    fit = gs.regress(X, table.gaussian, absorb="firm", cluster=table.firm)
    alone = gs.regress(X[["x", "firm"]], table.gaussian, absorb="firm", cluster=table.firm)
    assert fit.dropped == ("industry", "one") and fit.df_resid == alone.df_resid
    assert_allclose(fit.summary().loc[["x"]], alone.summary())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: (X, ["plant"]), "absorb holds 'plant'"),
        (lambda X: (X[["firm"]], "firm"), "no column beside"),
        (lambda X: (X.assign(firm=np.arange(len(X))), "firm"), "leaves no row"),
        (lambda X: (X.assign(x=X.x.mask(X.index == 700)), "firm"), "NaN.*row 700, column 'x'"),
        (lambda X: (X.assign(firm=X.firm.mask(X.index == 7)), "firm"), "'firm' of X has a missing value in row 7"),
    ],
)
def test_mistakes(change, message):
    table = panel()
    X, absorb = change(table[["x", "firm"]])
    with pytest.raises(ValueError, match=message):
        gs.regress(X, table.gaussian, absorb=absorb)
