"""Offsets, the forms of a logistic target, and several classes."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import statsmodels.api as sm
from sklearn.datasets import load_digits, load_iris, load_wine
from sklearn.linear_model import LogisticRegression

import gpusketch as gs
from gpusketch.sklearn import SketchedLogisticRegression

from ..helpers import assert_close, gaussian

pytestmark = pytest.mark.filterwarnings("error::gpusketch.SketchWarning")
X = np.c_[np.ones(300), gaussian(300, 2)]


@pytest.mark.parametrize("level", [0, 25])
def test_exposure(backend, level):
    offset = np.log(np.linspace(0.2, 9, 300))
    y = np.random.default_rng(1).poisson(np.exp(offset + X @ [0.1, 0.4, -0.2]))
    fit = gs.newton_sketch(X, y, loss="poisson", offset=offset + level, rng=0, backend=backend)
    assert_close(fit.x + np.array([level, 0, 0]), sm.Poisson(y, X, offset=offset).fit(disp=0).params, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, -60])
def test_proportions_with_their_trials_and_an_offset(backend, level):
    trials, offset = np.arange(300) % 9 + 1, gaussian(300, 1, 2)[:, 0]
    hits = np.random.default_rng(1).binomial(trials, 1 / (1 + np.exp(-offset - X[:, 1])))
    expected = sm.GLM(np.c_[hits, trials - hits], X, sm.families.Binomial(), offset=offset).fit(tol=1e-13).params
    fit = gs.newton_sketch(X, hits / trials, weights=trials, offset=offset + level, rng=0, backend=backend)
    assert_close(fit.x + np.array([level, 0, 0]), expected, 1e-5)


def test_forms_of_two_levels():
    y = np.random.default_rng(1).logistic(size=300) < X[:, 1]
    words, expected = np.where(y, "a", "z"), sm.Logit(1.0 * y, X).fit(disp=0).params
    ordered = pd.Categorical(words, ["z", "a"])
    for form in (
        y,
        pd.Series(y, dtype="boolean"),
        pl.Series(y),
        ordered,
        pd.Series(ordered),
        pd.DataFrame({"y": ordered}),
        pl.Series(words, dtype=pl.Enum(["z", "a"])),
        pl.Series(np.where(y, "yes", "no"), dtype=pl.Categorical),
    ):
        assert_close(gs.newton_sketch(X, form, rng=0).x, expected, 1e-6)
    for form, message in [
        (ordered.add_categories("c"), "two are needed"),
        (ordered.set_categories(["z", "c"]), "y holds NaN"),
        (np.where(y, 0.5, -1), r"got y\[\d+\]=-1"),
    ]:
        with pytest.raises(ValueError, match=message):
            gs.newton_sketch(X, form)


@pytest.mark.slow
@pytest.mark.parametrize("load", [load_iris, load_wine, load_digits])
@pytest.mark.parametrize(
    "options", [{}, {"C": 100.0, "class_weight": "balanced"}, {"C": 0.01, "fit_intercept": False}], ids=str
)
def test_several_classes_match_scikit_learn(load, options):
    features, y = (part[:400] for part in load(return_X_y=True))
    weights = np.arange(len(y)) % 3
    expected = LogisticRegression(solver="newton-cholesky", tol=1e-13, **options).fit(features, y, weights)
    model = SketchedLogisticRegression(**options).fit(features, y, weights)
    assert_close(model.coef_, expected.coef_, 1e-5)
    assert_close(1 + model.intercept_, 1 + expected.intercept_, 1e-5)
    assert_close(model.predict_proba(features), expected.predict_proba(features), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_several_classes_without_a_penalty(backend, form):
    y = (X @ gaussian(3, 4, 5) + np.random.default_rng(2).gumbel(size=(300, 4))).argmax(axis=1)
    model = SketchedLogisticRegression(C=np.inf, backend=backend).fit(form(X[:, 1:]), np.array(list("abcd"))[y])
    assert_close(model.predict_proba(X[:, 1:]), sm.MNLogit(y, X).fit(disp=0).predict(), 1e-7)


def test_several_classes_in_groups_of_unequal_weight():
    codes, y = np.arange(300) % 2, np.random.default_rng(0).integers(3, size=300)
    model = SketchedLogisticRegression(C=np.inf, fit_intercept=False).fit(np.eye(2)[codes], y, 1e14**codes)
    assert_close(model.predict_proba(np.eye(2)), pd.crosstab(codes, y, normalize="index").to_numpy(), 1e-6)


def test_one_separable_class_of_several():
    with pytest.warns(gs.SketchWarning, match="separable"):
        SketchedLogisticRegression(C=np.inf).fit(*load_iris(return_X_y=True))
