"""`regress` beside statsmodels."""

import pickle
import tracemalloc

import dask.array
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import gpusketch as gs

from ..helpers import conditioned, gaussian
from .problems import KINDS, options_for, problem, reference, with_ones

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning")
WEIGHTS, OFFSET = np.linspace(0.2, 3, 400), np.sin(np.arange(400)) / 4


def assert_matches(fit, expected, rtol=1e-9):
    assert fit.converged and (fit.n, fit.df_resid) == (expected.nobs, expected.df_resid)
    table = [expected.params, expected.bse, expected.tvalues, expected.pvalues, *expected.conf_int(0.1).T]
    assert_allclose(fit.summary(0.9).to_numpy().T, table, rtol=rtol, atol=1e-12)
    assert fit.standard_errors.error < 1e-8


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", [np.asarray, pytest.param(scipy.sparse.csr_array, marks=pytest.mark.slow)])
@pytest.mark.parametrize("more", [{}, {"weights": WEIGHTS, "offset": OFFSET}], ids=["plain", "weights"])
def test_a_linear_model(backend, kind, form, more):
    (X, y), options = problem(), options_for(kind, 400) | more
    assert_matches(gs.regress(form(X), y, backend=backend, **options), reference(with_ones(X), y, **options))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["logistic", "poisson"])
@pytest.mark.parametrize("kind", ["classical", "HC0", "clustered"])
@pytest.mark.parametrize("more", [{}, {"weights": WEIGHTS, "offset": OFFSET}], ids=["plain", "weights"])
def test_generalised_models(backend, family, kind, more):
    (X, y), options = problem(family), options_for(kind, 400) | more | {"family": family}
    fit, expected = gs.regress(X, y, backend=backend, **options), reference(with_ones(X), y, **options)
    assert_matches(fit, expected, 1e-7)
    assert_allclose(fit.predict(X, offset=more.get("offset")), expected.fittedvalues, 1e-8)


@pytest.mark.parametrize("kind", ["HC1", "HC2", "HC3"])
def test_the_corrections_of_a_generalised_model_use_its_own_leverage(kind):
    """statsmodels gives HC0 for all three, so these are from their definitions."""
    X, y = problem("poisson")
    A, mean = with_ones(X), reference(with_ones(X), y, "poisson").fittedvalues
    Q = np.linalg.inv(A.T * mean @ A)
    slack = 1 - mean * np.einsum("ij,jk,ik->i", A, Q, A)
    squares = (y - mean) ** 2 / {"HC1": 395 / 400, "HC2": slack, "HC3": slack**2}[kind]
    found = gs.regress(X, y, family="poisson", errors=kind).standard_errors.value
    assert_allclose(found, np.sqrt(squares @ (A @ Q) ** 2), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_a_large_generalised_model_takes_sketched_steps(family):
    X, y = problem(family, 30_000, 64)
    assert_matches(gs.regress(X, y, family=family, rng=0), reference(with_ones(X), y, family), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "kind"), [*(("gaussian", kind) for kind in KINDS), ("poisson", "clustered")])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_dask_arrays(family, kind, form):
    (X, y), options = problem(family), options_for(kind, 400) | {"family": family, "weights": WEIGHTS}
    chunked = dask.array.from_array(X, (150, 4)).map_blocks(form)
    lazy = {name: dask.array.from_array(x, 90) if np.ndim(x) else x for name, x in options.items()}
    fit, expected = gs.regress(chunked, dask.array.from_array(y, 70), **lazy), reference(with_ones(X), y, **options)
    assert_matches(fit, expected, 1e-7)
    assert_allclose(fit.predict(chunked).compute(), expected.fittedvalues, 1e-8)


def test_a_device_matrix_gets_device_results(cupy):
    (X, y), cluster = problem(), np.arange(400) % 9
    fit = gs.regress(cupy.asarray(X), cupy.asarray(y), cluster=cupy.asarray(cluster))
    expected = reference(with_ones(X), y, cluster=cluster)
    assert_matches(fit, expected)
    assert_allclose(fit.standard_errors.value.get(), expected.bse)
    assert_allclose(fit.predict(cupy.asarray(X)).get(), expected.fittedvalues)
    assert isinstance(fit.coefficients, cupy.ndarray) and isinstance(fit.predict(X), np.ndarray)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, lambda X: dask.array.from_array(X, (150, 9))])
def test_no_intercept_is_added_beside_a_constant_column(form):
    X, y = problem()
    X[:, 2] = 3
    with pytest.warns(gs.SketchWarning, match="column 2 of X is 3 in every row"):
        assert_matches(gs.regress(form(X), y), reference(X, y))
    X[333, 2] = 4
    assert_matches(gs.regress(form(X), y), reference(with_ones(X), y))
    assert_matches(gs.regress(form(X), y, intercept=False), reference(X, y))


@pytest.mark.parametrize("kind", ["classical", "HC3", "clustered"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_column_that_depends_on_earlier_ones_is_left_out(kind, family, dtype):
    (X, y), groups = problem(family), np.eye(3)[np.arange(400) % 3]
    wide = np.c_[X[:, :2], 1e6 * X[:, 0], np.zeros(400), groups, X[:, 2:], X[:, 1] - X[:, 3] / 2].astype(dtype)
    options, kept = options_for(kind, 400) | {"family": family}, [0, 1, 4, 5, 7, 8]
    fit, expected = gs.regress(wide, y, **options), gs.regress(wide[:, kept].astype(float), y, **options)
    assert fit.dropped == (2, 3, 6, 9) and fit.df_resid == 393
    rtol, table = 1e-7 if dtype == np.float64 else 1e-3, fit.summary()
    assert table.loc[list(fit.dropped)].isna().all(axis=None)
    assert_allclose(table.loc[["intercept", *kept]], expected.summary(), rtol, 1e-6)
    assert_allclose(fit.predict(wide), expected.predict(wide[:, kept]), rtol, 1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_rows_of_weight_0_do_not_count(kind):
    (X, y), options, kept = problem(), options_for(kind, 400), np.arange(400) ** 2 % 37 > 9
    expected = reference(
        with_ones(X)[kept],
        y[kept],
        weights=WEIGHTS[kept],
        **{name: value[kept] if np.ndim(value) else value for name, value in options.items()},
    )
    assert_matches(gs.regress(X, y, weights=WEIGHTS * kept, **options), expected)


@pytest.mark.parametrize("kind", ["classical", "HC1", "HC3", "clustered"])
@pytest.mark.parametrize("d", [4, 40])
def test_units_and_offsets_cost_no_digits(kind, d):
    (X, y), options = problem(d=d), options_for(kind, 400)
    X, units = np.round(X * 2**20) / 2**20, np.geomspace(1e-120, 1e120, d)
    expected = reference(with_ones(X), y, **options)
    scaled = gs.regress(X * units, y * 1e170, **options)
    assert_allclose(scaled.standard_errors.value * np.r_[1, units] / 1e170, expected.bse, 1e-9)
    moved = gs.regress(X + np.r_[1e7, 2e3, np.zeros(d - 2)], y, **options)
    assert_allclose(moved.summary().to_numpy()[1:, :2], np.c_[expected.params, expected.bse][1:], 1e-6, 1e-9)


def test_an_ill_conditioned_design_keeps_its_digits():
    X, y = conditioned(3000, 12, 1e8)[0], gaussian(3000, 1, 5)[:, 0]
    basis, triangle = np.linalg.qr(X)
    residuals = y - basis @ (basis.T @ y)
    expected = np.linalg.norm(np.linalg.solve(triangle, basis.T * residuals), axis=1)
    assert_allclose(gs.regress(X, y, intercept=False, errors="HC0").standard_errors.value, expected, 1e-6)


def test_separable_data_and_no_freedom_give_warnings():
    X = gaussian(50, 2)
    with pytest.warns(gs.SketchWarning, match="separable.*'intercept', 0, 1 grow"):
        assert not gs.regress(X, X[:, 0] > 0, family="logistic").converged
    with pytest.warns(gs.SketchWarning, match="as many coefficients"):
        fit = gs.regress(gaussian(3, 4), [1, 2, 4])
    assert fit.dropped == (2, 3) and fit.summary()["std_error"].isna().all()
    assert_allclose(fit.predict(gaussian(3, 4)), [1, 2, 4])
    assert gs.regress(X, 1 + X[:, 0]).standard_errors.value.max() < 1e-15


def test_a_fit_is_pickled_under_public_names():
    X, y = problem()
    content = pickle.dumps(fit := gs.regress(X, y, focus=[2]))
    assert b"gpusketch._" not in content
    assert pickle.loads(content).summary().equals(fit.summary()) and "gaussian" in repr(fit)


def test_x_is_not_copied():
    X = gaussian(100_000, 100)
    gs.regress(X[:30_000], X[:30_000, 0] ** 2, errors="HC3")
    tracemalloc.start()
    gs.regress(X, X[:, 0] ** 2, errors="HC3")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2


def test_bad_input():
    X, y = problem()
    for arguments, options, message in [
        ((X, y[1:]), {}, "y must have one entry"),
        ((X, np.c_[y, y]), {}, "y must have one entry"),
        ((np.where(X[7, 1] == X, np.nan, X), y), {}, "X holds NaN .* row 7, column 1"),
        ((np.where(X[7, 1] == X, np.inf, X), y > 0), {"family": "logistic"}, "infinity in row 7, column 1"),
        ((X, y), {"family": "poisson"}, "non-negative y"),
        ((X, y), {"family": "binomial"}, "family must be one of"),
        ((X, y), {"errors": "HC4"}, "errors must be one of"),
        ((X, y), {"errors": "HC3", "cluster": y > 0}, "leave errors= out"),
        ((X, y), {"cluster": np.ones(400)}, "only one label"),
        ((X, y), {"cluster": y[1:]}, "one label for each row"),
        ((X, y), {"cluster": "firm"}, "one label for each row"),
        ((X, y), {"cluster": np.where(y > 0, 1, np.nan)}, "missing value in row"),
        ((X, y), {"focus": [4]}, "focus holds 4"),
        ((X, y), {"focus": []}, "no coefficient"),
        ((X, y), {"weights": 0 * y}, "zero for every row"),
        ((X, y), {"tol": 0}, "tol"),
    ]:
        with pytest.raises(ValueError, match=message):
            gs.regress(*arguments, **options)
    with pytest.raises(ValueError, match="X must have 4 columns"):
        gs.regress(X, y).predict(with_ones(X))
