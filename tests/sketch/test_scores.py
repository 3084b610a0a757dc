from functools import partial

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import gpusketch as gs
from gpusketch._base.device import to_host
from gpusketch._data.checked import check_matrix
from gpusketch._sketch.leverage.preparation import prepare, prepare_within
from gpusketch._sketch.leverage.scores import Accuracy

from ..helpers import coherent, conditioned, gaussian, heavy_tailed, rare_levels, sparse, student, true_scores


@pytest.mark.parametrize("make", [heavy_tailed, coherent, sparse])
@pytest.mark.parametrize("ridge", [0.0, 20.0])
def test_exact_scores_match_qr(backend, make, ridge):
    A, weights = make(500, 8), np.linspace(0.1, 2, 500)
    scores = gs.leverage_scores(A, method="exact", ridge=ridge, weights=weights, backend=backend)
    np.testing.assert_allclose(scores, true_scores(A, ridge, weights), rtol=1e-10, atol=1e-16)


@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6, 1e7, 1e8, 1e10, 1e12])
def test_exact_scores_at_any_condition_number(backend, condition):
    A, basis = conditioned(3000, 20, condition)
    scores = gs.leverage_scores(A, method="exact", backend=backend)
    np.testing.assert_allclose(scores, (basis**2).sum(axis=1), rtol=max(1e-14 * condition, 1e-10))


@pytest.mark.parametrize("rank", [1, 5, 11])
@pytest.mark.parametrize("condition", [1, 1e8])
def test_exact_scores_at_any_rank(backend, rank, condition):
    core, basis = conditioned(600, rank, condition)
    A = np.hstack([core @ gaussian(rank, 12), np.zeros((600, 1))])
    scores = gs.leverage_scores(A, method="exact", backend=backend)
    np.testing.assert_allclose(scores, (basis**2).sum(axis=1), rtol=1e-5)


def test_degenerate_shapes(backend):
    assert not gs.leverage_scores(np.zeros((5, 2)), backend=backend).any()
    np.testing.assert_allclose(gs.leverage_scores(gaussian(3, 7), backend=backend), 1)


def test_scores_ignore_the_columns_units(backend):
    A = heavy_tailed(200, 4)
    scores = gs.leverage_scores(A * [1e200, 1e-200, 1, 1e-100], backend=backend)
    np.testing.assert_allclose(scores, true_scores(A), rtol=1e-10)


def identity_among_dust(n, d):
    A = 1e-7 * gaussian(n, d)
    A[:d] = np.eye(d)
    return A


@pytest.mark.parametrize("make", [heavy_tailed, coherent, identity_among_dust, lambda n, d: conditioned(n, d, 1e10)[0]])
@pytest.mark.slow
def test_sketched_scores_are_within_3_on_every_row(fast_backend, make):
    A = make(12_000, 200)
    exact = true_scores(A)
    for seed in range(3):
        scores = gs.leverage_scores(A, method="sketch", rng=seed, backend=fast_backend)
        ratios = scores / scores.sum() * 200 / exact
        assert 1 / 3 < ratios.min() < 0.95 and 1.05 < ratios.max() < 3


@pytest.mark.parametrize("make", [heavy_tailed, sparse])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_sketched_scores_on_every_backend(backend, make, dtype):
    A, weights = make(2100, 6).astype(dtype), np.linspace(0.5, 2, 2100)
    options = {"method": "sketch", "ridge": 5.0, "weights": weights, "rng": 0}
    scores = gs.leverage_scores(A, backend=backend, **options)
    np.testing.assert_allclose(scores, gs.leverage_scores(A, backend="numpy", **options), rtol=1e-4)
    np.testing.assert_allclose(scores, true_scores(A, 5.0, weights), rtol=0.3, atol=1e-15)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_coarse_scores_are_accurate_for_heavy_rows(backend, form, monkeypatch):
    monkeypatch.setattr("gpusketch._sketch.leverage.costs._CHEAP_WORK", 0)
    A, weights = coherent(2100, 34), np.linspace(1, 2, 2100)
    prepared = prepare(check_matrix(form(A), weights=weights, backend=backend), "auto", key=0)
    exact = true_scores(A, 0, weights)
    assert not prepared.exact
    np.testing.assert_allclose(to_host(prepared.rows.facts.values)[exact > 0.99], 1, rtol=0.15)


def test_a_sketch_finds_the_rank_without_the_exact_product():
    A = gaussian(5000, 6) @ gaussian(6, 9, seed=1)
    prepared = prepare(check_matrix(A), "sketch", key=1)
    assert (prepared.exact, prepared.factor.rank) == (False, 6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "d", "tol", "way"),
    [(60_000, 400, 0.5, "sketch"), (3000, 400, 0.5, "probes"), (60_000, 32, 0.25, "exact"), (3000, 400, 0.01, "exact")],
)
def test_tol_takes_the_cheapest_way(n, d, tol, way):
    prepared = prepare_within(check_matrix(A := gaussian(n, d)), Accuracy(tol, 0.95), key=0)
    exact_factor = np.allclose(prepared.factor.root.T @ prepared.factor.root, A.T @ A)
    assert way == ("exact" if prepared.exact else "probes" if exact_factor else "sketch")


@pytest.mark.slow
@pytest.mark.parametrize("make", [gaussian, partial(sparse, density=0.02)])
def test_without_tol_scores_are_exact(make):
    A = make(20_000, 300)
    np.testing.assert_allclose(gs.leverage_scores(A), true_scores(A), rtol=1e-9, atol=1e-16)


@pytest.mark.parametrize("make", [student, coherent, rare_levels])
@pytest.mark.parametrize(
    ("method", "tol", "confidence", "ridge"),
    [("auto", 0.5, 0.95, 0.0), ("sketch", 0.5, 0.8, 0.0), ("sketch", 0.4, 0.99, 5000.0)],
)
@pytest.mark.slow
def test_each_score_is_within_tol_as_often_as_stated(fast_backend, make, method, tol, confidence, ridge):
    A, weights = make(13_000, 200), np.linspace(0.5, 2, 13_000)
    exact, options = true_scores(A, ridge, weights), {"ridge": ridge, "weights": weights, "backend": fast_backend}
    scores = np.array(
        [gs.leverage_scores(A, tol=tol, confidence=confidence, method=method, rng=seed, **options) for seed in range(3)]
    )
    misses = np.abs(np.log(scores / exact)) > np.log1p(tol)
    assert misses.mean() <= 1 - confidence and np.abs(scores / exact - 1).max() > tol / 4  # and they are not exact


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["none", "dependent", "offset", "nearly dependent", "units", "float32", "ridge"])
def test_short_sparse_rows_match_qr(backend, trouble):
    A, weights, ridge = sparse(900, 300, 0.01).toarray(), np.linspace(0, 2, 900), 3.0 * (trouble == "ridge")
    A = (A + np.eye(900, 300)).astype(np.float32 if trouble == "float32" else float)
    basis = A.copy()
    if trouble == "dependent":
        A = np.c_[A, A[:, 0] + A[:, 1], np.zeros(900)]
    if trouble == "offset":
        A[:, 0], basis[:, 0], A[:, 1], basis[:, 1] = 1, 1, 2**20 + np.arange(900) % 7, np.arange(900) % 7
    if trouble == "nearly dependent":
        A[:, 1] = A[:, 0] + 2.0**-27 * A[:, 1]
    if trouble == "units":
        A[:, :2] *= [1e180, 1e-180]
    scores = gs.leverage_scores(scipy.sparse.csr_array(A), weights=weights, ridge=ridge, backend=backend)
    np.testing.assert_allclose(
        scores, true_scores(basis, ridge, weights), rtol=1e-5 if "nearly" in trouble else 1e-8, atol=1e-14
    )


def spread_out(A, d=9_000_000):
    """The same columns, far apart among empty ones."""
    A = scipy.sparse.csr_array(A)
    return scipy.sparse.csr_array((A.data, A.indices * (d // A.shape[1]), A.indptr), (A.shape[0], d))


@pytest.mark.parametrize("options", [{}, {"rank": 2}, {"center": True}, {"ridge": 3.0}], ids=str)
def test_empty_columns_need_no_room(backend, options):
    A = sparse(200, 6)
    X = A.toarray() - options.get("center", 0) * A.toarray().mean(axis=0)
    U, values, _ = np.linalg.svd(X, full_matrices=False)
    expected = (U**2 * values**2 / (values**2 + options.get("ridge", 0)))[:, : options.get("rank")].sum(axis=1)
    np.testing.assert_allclose(gs.leverage_scores(spread_out(A), backend=backend, **options), expected, atol=1e-10)


def test_empty_columns_on_the_device(cupy):
    import cupyx.scipy.sparse

    scores = gs.leverage_scores(cupyx.scipy.sparse.csr_matrix(spread_out(sparse(200, 6))))
    np.testing.assert_allclose(scores.get(), true_scores(sparse(200, 6).toarray()), atol=1e-10)


def test_messages_count_the_empty_columns():
    with pytest.raises(ValueError, match="column 4500000"):
        gs.leverage_scores(spread_out([[1, np.nan], [0, 1]]), tol=0.5)
    with pytest.raises(ValueError, match=r"at most 2 for A of shape \(2, 9000000\)"):
        gs.leverage_scores(spread_out(np.eye(2)), rank=3)
    with pytest.warns(gs.SketchWarning, match="above the rank"):
        gs.leverage_scores(spread_out(np.ones((3, 1))), rank=2)


def test_damping_is_a_share_of_the_mean_diagonal(backend):
    A = np.random.default_rng(0).standard_normal((200, 5)) * [1, 1, 1, 0.01, 0]
    inverse = np.linalg.inv(A.T @ A + 0.1 * (A**2).sum() / 5 * np.eye(5))
    assert_allclose(gs.leverage_scores(A, damp=0.1, backend=backend), np.einsum("ij,jk,ik->i", A, inverse, A))


@pytest.mark.parametrize("ridge", [0.0, 30.0])
@pytest.mark.parametrize("n", [19, 20])
def test_wide_matrices_on_both_sides_of_the_switch(n, ridge):
    A = np.random.default_rng(0).standard_normal((n, 40))
    A[0] = A[1]
    assert_allclose(
        gs.leverage_scores(A, ridge=ridge), np.diag(A @ A.T @ np.linalg.pinv(A @ A.T + ridge * np.eye(n), 1e-12))
    )
