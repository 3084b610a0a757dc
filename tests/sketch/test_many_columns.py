"""Scores with no d×d matrix, beside a sparse direct solve."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse.csgraph
import scipy.sparse.linalg

import gpusketch as gs
from bench.leverage import fixed_effects

from ..helpers import assert_close, gaussian, true_scores


@pytest.fixture(autouse=True)
def no_room_for_squares(monkeypatch):
    monkeypatch.setattr("gpusketch._linalg.factor.host_memory", lambda: 2**20)


def chain_of_firms(firms):
    """Each firm has two stayers, and one mover joins it to the next."""
    worker = np.repeat(np.arange(3 * firms), 4)
    firm = np.minimum(worker // 3 + (worker % 3 == 0) * (np.arange(len(worker)) % 2), firms - 1)
    return scipy.sparse.hstack(
        [scipy.sparse.eye_array(3 * firms).tocsr()[worker], scipy.sparse.eye_array(firms).tocsr()[firm]], "csr"
    )


DESIGNS = {
    "many movers": lambda: fixed_effects(3000, 500, 100, 0.3),
    "few movers, many components": lambda: fixed_effects(3000, 500, 100, 0.02),
    "a chain": lambda: chain_of_firms(60),
}


def direct_scores(A, weights, ridge=0.0):
    """Without a ridge, one column of each connected component is dropped."""
    B = (scipy.sparse.diags_array(np.sqrt(weights)) @ A).tocsc()
    if not ridge:
        components = scipy.sparse.csgraph.connected_components(B.T @ B)[1]
        B = B[:, np.setdiff1d(np.arange(B.shape[1]), np.unique(components, return_index=True)[1])]
    solver = scipy.sparse.linalg.splu((B.T @ B + ridge * scipy.sparse.eye_array(B.shape[1])).tocsc())
    return (B.toarray() * solver.solve(B.T.toarray()).T).sum(axis=1)


def assert_within(scores, exact, tol, confidence):
    assert np.mean(np.abs(np.log(scores / exact)) <= np.log1p(tol)) >= confidence - 0.01
    assert abs(np.mean(scores / exact) - 1) < tol / 10


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("forms_gram", [True, False])
@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_fixed_effects(design, forms_gram, ridge, monkeypatch):
    monkeypatch.setattr("gpusketch._linalg.sparse_equations._MOST_PAIRS", 1e7 * forms_gram)
    A = DESIGNS[design]()
    weights = np.random.default_rng(1).lognormal(size=A.shape[0])
    scores = gs.leverage_scores(A, tol=0.25, weights=weights, ridge=ridge, rng=0)
    exact = direct_scores(A, weights, ridge)
    assert_within(scores, exact, 0.25, 0.95)
    np.testing.assert_allclose(scores[exact > 1 - 1e-9], 1, rtol=1e-4)  # a bridge between firms, or a lone row


def test_every_backend_gives_the_same_scores(backend):
    A = scipy.sparse.hstack([fixed_effects(1200, 100, 40, 0.5), 1e6 * gaussian(1200, 1)], "csr")
    scores = gs.leverage_scores(A, tol=1.0, rng=0, backend=backend)
    np.testing.assert_allclose(scores, gs.leverage_scores(A, tol=1.0, rng=0, backend="numpy"), rtol=1e-5)
    assert_within(scores, true_scores(A.toarray()[:, 1:]), 1.0, 0.95)


def test_chunks_give_the_same_scores():
    import dask.array

    A = DESIGNS["many movers"]()
    chunked = dask.array.from_array(A.toarray(), (1000, 600)).map_blocks(scipy.sparse.csr_array)
    assert_close(gs.leverage_scores(chunked, tol=1.0, rng=0).compute(), gs.leverage_scores(A, tol=1.0, rng=0), 1e-5)


def test_an_iteration_that_falls_short_says_so(monkeypatch, capsys):
    monkeypatch.setattr("gpusketch._linalg.sparse_equations._MOST_STEPS", 2)
    with pytest.warns(gs.SketchWarning, match="did not converge"):
        gs.leverage_scores(DESIGNS["many movers"](), tol=0.5, progress=True)
    assert "probe" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["auto", "exact", "sketch"])
def test_without_tol_the_error_names_it(method):
    with pytest.raises(MemoryError, match="d=600 columns.*pass tol="):
        gs.leverage_scores(DESIGNS["many movers"](), method=method)


@pytest.mark.slow
def test_a_million_rows_take_under_a_gigabyte():
    A = fixed_effects(1_000_000, 90_000, 10_000, 0.05)
    tracemalloc.start()
    scores = gs.leverage_scores(A, tol=1.0, rng=0, backend="numba")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    rank = A.shape[1] - scipy.sparse.csgraph.connected_components(A.T @ A)[0]
    assert peak < 1e9 and scores.sum() == pytest.approx(rank, rel=0.005)
