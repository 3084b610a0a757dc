"""A route changes the time, never the answer. Each is forced on the same problem, and held to the same reference."""

import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gpusketch as gs
from gpusketch._models.lstsq import solve
from gpusketch._models.regression.small import small_fit

from ..helpers import gaussian

GROUPS, LENGTH = 40, 25
GROUP = np.arange(GROUPS).repeat(LENGTH)
N = len(GROUP)


@contextmanager
def forced(route):
    """And the warnings on the way."""
    choices = {"sketched_solve_pays": route == "sketch", "iterating_beats_factoring": route == "absorbed"}
    patches = {name: lambda *_, answer=answer: answer for name, answer in choices.items()}
    with mock.patch.multiple(solve, **patches), warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        yield told


def within(values, group, weights):
    totals = np.bincount(group, weights)
    means = np.column_stack([np.bincount(group, weights * column) / totals for column in values.T])
    return values - means[group]


@st.composite
def panels(draw):
    """Three whole-numbered regressors, which every offset leaves exact, and perhaps a fourth that is not identified."""
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    dtype = draw(st.sampled_from(["f8", "f4", "i8"]))
    plain = rng.integers(-50, 50, (N, 3)).astype(float)
    offsets = draw(st.lists(st.sampled_from([0, 2000] + [2e6, 1.7e9] * (dtype != "f4")), min_size=3, max_size=3))
    scales = 2.0 ** np.array(draw(st.lists(st.integers(-40 * (dtype != "i8"), 20), min_size=3, max_size=3)))
    extras = {"none": None, "sum": plain[:, 0] + plain[:, 1], "by group": GROUP % 7 + 2.0, "zero": np.zeros(N)}
    extra = extras[draw(st.sampled_from(list(extras)))]
    columns = np.column_stack([(plain + offsets) * scales] + ([] if extra is None else [extra])).astype(dtype)
    dummies = scipy.sparse.csr_array((np.ones(N, dtype), (np.arange(N), GROUP)))[:, draw(st.integers(0, 1)) :]
    weights = draw(st.sampled_from([np.ones(N), rng.uniform(0.1, 10, N), np.arange(N) % 3 * 1.0]))
    y = plain @ [0.01, -0.02, 0.0] + np.sin(GROUP) + rng.standard_normal(N)
    return scipy.sparse.hstack([columns, dummies], "csr"), y, weights, plain, scales, columns.shape[1]


@given(panels(), st.sampled_from(["classical", "HC1"]))
def test_every_route_of_regress_gives_the_within_estimate(panel, errors):
    X, y, weights, plain, scales, k = panel
    roots = np.sqrt(weights)
    regressors, target = (roots[:, None] * within(x, GROUP, weights) for x in (plain, y[:, None]))
    slopes = np.linalg.lstsq(regressors, target)[0][:, 0]
    residuals, count = target[:, 0] - regressors @ slopes, np.count_nonzero(weights)
    freedom = count - GROUPS - 3
    sizes = np.linalg.norm(residuals) / np.sqrt(count) if errors == "classical" else residuals
    expected = np.linalg.norm(np.linalg.pinv(regressors) * sizes, axis=1) * np.sqrt(count / freedom)
    dropped = [3] * (k == 4) + [X.shape[1] - 1] * (X.shape[1] == k + GROUPS)
    for route in ("exact", "sketch", "absorbed"):
        with forced(route) as told:
            fit = gs.regress(X, y, weights=weights, focus=range(k), errors=errors, rng=0)
        # A sketch may fail on a hard design, and then hands over.
        assert fit.route == route or (route, fit.route) == ("sketch", "exact")
        assert (list(fit.dropped), fit.df_resid, fit.converged, told) == (dropped, freedom, True, [])
        assert np.abs((fit.coefficients[1:4] * scales - slopes) / expected).max() < 1e-5
        assert_allclose(fit.standard_errors.value[:3] * scales, expected, 1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("origin", [2018, 20_180_101, 1.7e9])
def test_a_trend_with_a_large_origin_is_controlled_for(family, origin):
    rng, step = np.random.default_rng(0), np.tile(np.arange(LENGTH) % 5, GROUPS)
    bend = (step - 2.0) ** 2 if origin < 1e4 else step
    x = bend + rng.standard_normal(N)
    z = (x + bend) / 8 + np.sin(GROUP)
    y = z + rng.standard_normal(N) if family == "gaussian" else rng.poisson(np.exp(z))

    def fit(start, route):
        trends = {"t": start + step} | ({"t2": (start + step) ** 2} if origin < 1e4 else {})
        with forced(route) as told:
            found = gs.regress(
                pd.DataFrame({"x": x, **trends, "g": pd.Categorical(GROUP)}), y, family=family, focus="x"
            )
        assert (found.route, found.dropped, found.converged, told) == (route, (), True, [])
        return found.summary().to_numpy()[0, :2]

    for route in ("exact", "absorbed"):
        assert_allclose(fit(origin, route), fit(0.0, "exact"), 1e-5)


@pytest.mark.parametrize("has_room", [True, False])
def test_a_trend_in_each_group_that_the_iteration_cannot_see_is_not_lost(has_room, monkeypatch):
    rng, step = np.random.default_rng(0), np.tile(np.arange(LENGTH), GROUPS)
    x = step + rng.standard_normal(N)
    y = x + step * np.sin(GROUP + 1.5) + rng.standard_normal(N)
    dummies = scipy.sparse.csr_array((np.ones(N), (np.arange(N), GROUP)))
    near, far = (scipy.sparse.hstack([x[:, None], dummies, dummies * (at + step)[:, None]]) for at in (0, 1.7e9))
    expected = gs.regress(near, y, focus=[0]).coefficients[1]
    monkeypatch.setattr(solve, "has_room", lambda _: has_room)
    with forced("absorbed") as told:
        fit = gs.regress(far, y, focus=[0])
    assert (fit.converged, not told) == (has_room, has_room)
    assert not has_room or fit.coefficients[1] == pytest.approx(expected, rel=1e-5)


@given(
    st.integers(0, 99),
    st.sampled_from(["f8", "f4", "f2"]),
    st.sampled_from([60, 400]),
    st.sampled_from([3, 8, 20]),
    st.sampled_from([0, 3]),
)
def test_a_wide_matrix_has_the_rank_and_solution_of_its_repeated_rows(seed, dtype, d, rank, octaves):
    scales = 4.0 ** np.random.default_rng(seed).integers(-octaves, octaves + 1, d)
    true = gaussian(20, rank, seed) @ gaussian(rank, d, seed + 100) * scales
    A, b = true.astype(dtype), gaussian(20, 1, seed + 200)[:, 0]
    expected = true @ np.linalg.lstsq(true, b, rcond=1e-10)[0]
    copies = d // 20 + 1
    for fit in (gs.lstsq(A, b), gs.lstsq(np.tile(A, (copies, 1)), np.tile(b, copies))):
        assert fit.rank == rank
        assert_allclose(A.astype(float) @ fit.x, expected, 0, 1e4 * np.finfo(dtype).eps if dtype != "f2" else 0.02)
    assert gs.lstsq(A, b).route == "wide"


@given(st.integers(0, 99), st.sampled_from(["f8", "f4", "f2", "i4", "?"]), st.booleans(), st.booleans())
def test_every_route_of_lstsq_gives_the_shortest_solution(seed, dtype, is_dependent, is_weighted):
    A = np.random.default_rng(seed).integers(0, 2 if dtype == "?" else 30, (N, 12)).astype(dtype)
    A[:, 5] = A[:, 2] if is_dependent else A[:, 5]
    b, weights = gaussian(N, 2, seed), np.linspace(0.0, 3.0, N) if is_weighted else np.ones(N)
    roots = np.sqrt(weights)[:, None]
    expected = np.linalg.lstsq(A * roots, b * roots)[0]
    for route, options in [("exact", {"method": "exact"}), ("sketch", {"m": 300}), ("sketch", {"q": 4})]:
        fit = gs.lstsq(A, b, weights=weights, rng=seed, **options)
        assert (fit.route, fit.rank, fit.converged) == (route, 12 - is_dependent, True)
        assert_allclose(fit.x, expected, 0, 1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("errors", ["classical", "HC0", "HC1"])
@pytest.mark.parametrize("first", ["ones", "numbers", "an offset"])
def test_a_small_fit_equals_the_general_one(first, errors):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 3)) * [1, 1e5, 1e-5]
    X[:, 0] = {"ones": 1, "numbers": X[:, 0], "an offset": X[:, 0] + 1e4}[first]
    y = X[:, 1] / 1e5 + rng.standard_normal(60) * np.linspace(0, 2, 60) + 7
    assert (small_fit(X, y, True, errors) is None) == (first == "an offset")
    small, general = (gs.regress(X, y, errors=errors, backend=backend) for backend in ("auto", "numpy"))
    pd.testing.assert_frame_equal(small.summary(), general.summary(), rtol=1e-9)
    pd.testing.assert_frame_equal(small.intervals(X, kind="new"), general.intervals(X, kind="new"), rtol=1e-9)
    for name in ("covariance", "r_squared", "deviance", "log_likelihood", "df_resid"):
        assert_allclose(getattr(small, name), getattr(general, name), 1e-9)
