"""The ways that make no n·d² product: a sketch as preconditioner, and an iteration on fixed effects."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components

import gpusketch as gs
from gpusketch._models.lstsq import solve

from ..helpers import coherent, conditioned, gaussian
from .problems import options_for, problem, reference, with_ones

pytestmark = pytest.mark.slow


@pytest.fixture
def no_gram(monkeypatch):
    """Treat a small matrix as a large one is treated."""
    monkeypatch.setattr(solve, "sketched_solve_pays", lambda *_: True)
    monkeypatch.setattr(solve, "gram_of", None)


@pytest.mark.parametrize("kind", ["classical", "HC0", "HC1", "clustered"])
@pytest.mark.parametrize("family", ["gaussian", "logistic"])
def test_a_focus_has_exact_errors(no_gram, backend, kind, family):
    (X, y), options = problem(family, 1500, 6), options_for(kind, 1500) | {"family": family}
    fit = gs.regress(X, y, focus=[4, 0], rng=0, backend=backend, **options)
    expected = reference(with_ones(X), y, **options)
    correction = np.sqrt(1500 / 1493) if (family, kind) == ("logistic", "HC1") else 1
    assert_allclose(fit.standard_errors.value, expected.bse[[5, 1]] * correction, 1e-7)
    assert np.abs((fit.coefficients - expected.params) / expected.bse).max() < 1e-6
    assert fit.standard_errors.error < 1e-5


def dependent():
    X = gaussian(4000, 12)
    X[:, 9] = X[:, 0] + X[:, 1]
    return X


DESIGNS = {
    "rows of leverage 1": lambda: coherent(4000, 60),
    "ill-conditioned": lambda: conditioned(4000, 12, 1e7)[0],
    "dependent": dependent,
    "float32": lambda: gaussian(4000, 12).astype(np.float32) + 50,
    "chunks": lambda: dask.array.from_array(gaussian(4000, 12), (1500, 12)),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_a_focus_on_hard_designs_is_within_its_bounds(request, name):
    X, y, options = DESIGNS[name](), gaussian(4000, 1, 3)[:, 0], {"errors": "HC1", "weights": np.linspace(1, 2, 4000)}
    whole = gs.regress(X, y, **options)
    request.getfixturevalue("no_gram")
    fit, expected = gs.regress(X, y, focus=[0, 9, -1], rng=0, **options), whole.summary().iloc[[1, 10, -1]]
    assert fit.dropped == whole.dropped and fit.df_resid == whole.df_resid
    assert_allclose(fit.summary(), expected, 1e-5, 1e-6)
    allowed = fit.standard_errors.error + whole.standard_errors.error
    assert_allclose(fit.standard_errors.value, expected["std_error"], allowed)


def test_tol_holds_for_the_variances_and_the_coefficients_stay_sharp(fast_backend, request):
    X, y = problem(n=40_000, d=256)
    expected, misses = reference(with_ones(X), y), 0
    request.getfixturevalue("no_gram")
    for seed in range(10):
        fit = gs.regress(X, y, tol=0.3, rng=seed, backend=fast_backend)
        low, high = fit.standard_errors.bounds
        misses += not ((low <= expected.bse) & (expected.bse <= high)).all()
        assert 0.05 < fit.standard_errors.error <= 1.3**0.5 - 1
        assert np.abs((fit.coefficients - expected.params) / expected.bse).max() < 2e-4
    assert misses <= 2  # 3 or more of 10 at 5% have a chance of 1%


def test_tol_with_dependent_columns_turns_exact(monkeypatch):
    monkeypatch.setattr(solve, "sketched_solve_pays", lambda *_: True)
    fit = gs.regress(dependent(), gaussian(4000, 1, 3)[:, 0], tol=0.1, rng=0)
    assert fit.dropped == (9,) and fit.standard_errors.error < 1e-9


def panel(family="gaussian", workers=150, firms=40, moves=0.1, each=6):
    rng, worker = np.random.default_rng(0), np.arange(workers).repeat(each)
    n, home = len(worker), rng.integers(firms, size=workers)
    firm = np.where(rng.random(n) < moves, rng.integers(firms, size=n), home[worker])
    X = pd.DataFrame({"age": rng.standard_normal(n) + worker % 3 + 40, "hours": rng.standard_t(5, n) + firm % 2})
    z = (X["age"] - 40) / 5 - X["hours"] / 9 + np.cos(worker) / 2
    y = z + rng.standard_normal(n) * (1 + X["hours"].abs()) if family == "gaussian" else rng.poisson(np.exp(z - 0.7))
    return X.assign(worker=pd.Categorical(worker), firm=pd.Categorical(firm)), np.asarray(y, float)


@pytest.fixture
def no_room(monkeypatch):
    monkeypatch.setattr("gpusketch._linalg.factor.host_memory", lambda: 100_000)


def independent_columns(X):
    """The regressors, the workers, and the firms but one of each connected set."""
    workers, firms = (pd.get_dummies(X[name], dtype=float).to_numpy() for name in ("worker", "firm"))
    firsts = np.unique(connected_components(firms.T @ workers @ workers.T @ firms)[1], return_index=True)[1]
    return np.c_[X[["age", "hours"]], workers, np.delete(firms, firsts, axis=1)]


@pytest.mark.parametrize("kind", ["classical", "HC1", "clustered"])
@pytest.mark.parametrize("moves", [0.2, 0.02])
def test_fixed_effects_are_absorbed(no_room, backend, kind, moves):
    X, y = panel(moves=moves)
    options = options_for(kind, len(y)) | {"weights": np.linspace(1, 3, len(y))}
    fit = gs.regress(X, y, focus=["hours", "age"], backend=backend, **options)
    expected = reference(independent_columns(X), y, **options)
    assert fit.converged and fit.df_resid == expected.df_resid and fit.standard_errors.error < 1e-5
    assert_allclose(fit.summary().to_numpy()[::-1, :2], np.c_[expected.params, expected.bse][:2], 1e-7)
    assert_allclose(fit.predict(X), expected.fittedvalues, 1e-7, 1e-8)


def test_without_room_a_focus_is_required_and_one_that_is_absorbed_is_dropped(no_room):
    X, y = panel()
    with pytest.raises(MemoryError, match="pass focus="):
        gs.regress(X, y)
    X = X.assign(born=X["worker"].astype(int) % 7, twice=2 * X["age"])
    fit = gs.regress(X, y, focus=["born", "age", "twice", "hours"])
    expected = reference(independent_columns(X), y)
    assert fit.dropped[-2:] == ("born", "twice") and fit.df_resid == expected.df_resid
    assert_allclose(fit.standard_errors.value, [np.nan, expected.bse[0], np.nan, expected.bse[1]])


def test_a_poisson_model_with_fixed_effects_of_which_some_have_only_zeros(no_room):
    X, y = panel("poisson")
    fit, kept = gs.regress(X, y, family="poisson", focus=["age", "hours"], errors="HC0"), np.ones(len(y), bool)
    for name in ("worker", "firm"):
        kept &= pd.Series(y).groupby(X[name], observed=True).transform("sum").to_numpy() > 0
    assert not kept.all() and fit.converged
    rest = X[kept].astype({"worker": int, "firm": int})
    A, counts = independent_columns(rest), y[kept]
    expected = reference(A, counts, "poisson")
    # Some effects still slide, which spoils statsmodels' own sandwich.
    roots = np.sqrt(expected.fittedvalues)
    errors = np.linalg.norm(np.linalg.pinv(A * roots[:, None])[:2] * (counts / roots - roots), axis=1)
    assert_allclose(fit.summary().to_numpy()[:, :2], np.c_[expected.params[:2], errors], 1e-5)


@pytest.mark.parametrize("kind", ["HC2", "HC3"])
def test_probed_leverage_says_how_well_it_is_known(request, kind):
    X, y = panel(moves=0.02, each=4)
    exact = gs.regress(X, y, focus=["age", "hours"], errors=kind).standard_errors.value
    request.getfixturevalue("no_room")
    found = [gs.regress(X, y, focus=["age", "hours"], errors=kind, rng=k).standard_errors for k in range(20)]
    assert all(1e-4 < x.error < 0.1 for x in found)
    assert sum(not ((x.bounds[0] <= exact) & (exact <= x.bounds[1])).all() for x in found) <= 3
    squares = np.array([x.value**2 for x in found])
    assert (np.abs(squares.mean(axis=0) - exact**2) < 4 * squares.std(axis=0) / np.sqrt(20)).all()
    tight = gs.regress(X, y, focus=["age", "hours"], errors=kind, tol=0.02, rng=0).standard_errors
    assert tight.error <= 0.01


def test_degrees_of_freedom_that_are_estimated_are_in_the_bounds(no_room, monkeypatch):
    monkeypatch.setattr("gpusketch._linalg.absorbed._PAIRS_PER_ENTRY", 0)
    monkeypatch.setattr("gpusketch._linalg.absorbed._NAMED_ENTRIES", 0)
    monkeypatch.setattr("gpusketch._linalg.sparse_equations._MOST_PAIRS", 0)
    X, y = panel(moves=0.01)
    fit, expected = gs.regress(X, y, focus=[0, 1]), reference(independent_columns(X), y)
    low, high = fit.standard_errors.bounds
    assert (
        (low < expected.bse[:2]).all() and (expected.bse[:2] < high).all() and 1e-4 < fit.standard_errors.error < 0.02
    )


def test_a_hundred_thousand_fixed_effects():
    rng, worker = np.random.default_rng(0), np.arange(100_000).repeat(3)
    x = rng.standard_normal(len(worker)) + worker % 5
    y = 2 * x + worker % 7 + rng.standard_normal(len(worker))
    X = scipy.sparse.hstack([x[:, None], scipy.sparse.csr_array((np.ones(len(y)), (np.arange(len(y)), worker)))])
    fit = gs.regress(X, y, focus=[0])
    x, y = (values - values.reshape(-1, 3).mean(axis=1).repeat(3) for values in (x, y))
    slope = x @ y / (x @ x)
    assert fit.df_resid == 199_999 and fit.coefficients[1] == pytest.approx(slope, rel=1e-10)
    assert fit.standard_errors.value[0] == pytest.approx(np.sqrt(((y - slope * x) ** 2).sum() / 199_999 / (x @ x)))
