"""Scores of the top singular directions, beside an SVD."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import gpusketch as gs

from ..helpers import assert_close, dense, gaussian, sparse, student, true_scores


def with_spectrum(n, values, seed=0):
    left = np.linalg.qr(student(n, len(values), seed))[0]
    return left * values @ np.linalg.qr(gaussian(len(values), len(values), seed + 2))[0]


def svd_scores(A, k, weights=1.0, ridge=0.0):
    left, values, _ = np.linalg.svd(dense(A).astype(float) * np.sqrt(np.reshape(weights, (-1, 1))), full_matrices=False)
    return left[:, :k] ** 2 @ (values[:k] ** 2 / (values[:k] ** 2 + ridge))


@pytest.fixture(params=["factor", "iteration"])
def way(request, monkeypatch):
    if request.param == "iteration":
        monkeypatch.setattr("gpusketch._linalg.factor.host_memory", lambda: 2**10)
        monkeypatch.setattr("gpusketch._models.lowrank.eigenpairs._BLOCKS_BEYOND_WANTED", 4)
    else:
        monkeypatch.setattr("gpusketch._models.lowrank.eigenpairs._BLOCKS_BEYOND_WANTED", 10**6)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(400, 150), (60, 150)], ids=["tall", "wide"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, np.float32])
def test_rank_k_scores(backend, way, form, shape):
    A = form(sparse(*shape, 0.1).sign().toarray() * np.r_[9, 7, 5, np.ones(147)])
    weights = np.linspace(0.5, 2, shape[0])
    scores = gs.leverage_scores(A, rank=3, weights=weights, ridge=40.0, rng=0, backend=backend)
    assert_close(scores, svd_scores(A, 3, weights, 40.0), 1e-8)


def test_a_slow_decay_and_a_tolerance(way):
    A = with_spectrum(500, 0.97 ** np.arange(200))
    assert_close(gs.leverage_scores(A, rank=5, rng=0), svd_scores(A, 5), 1e-8)
    np.testing.assert_allclose(gs.leverage_scores(A, rank=5, tol=0.1, rng=0), svd_scores(A, 5), rtol=0.1)


def test_with_a_tolerance_the_roots_of_tiny_scores_are_within_an_absolute_error(way):
    A = with_spectrum(500, 0.97 ** np.arange(200))
    A[:20] = np.linalg.svd(A[20:])[2][5:25] / 100  # rows outside the top directions, whose scores are nearly 0
    scores, expected = gs.leverage_scores(A, rank=5, tol=0.1, rng=0), svd_scores(A, 5)
    assert expected[:20].max() < 1e-20 and np.abs(np.sqrt(scores) - np.sqrt(expected)).max() <= np.sqrt(5) * 0.1 / 1000


@pytest.mark.parametrize("unit", [1, 1e170, 1e-170])
def test_small_singular_values_are_resolved(unit):
    A = with_spectrum(300, np.geomspace(1, 1e-11, 12))
    assert_close(gs.leverage_scores(A * unit, rank=9), svd_scores(A, 9), 1e-6)


def test_no_gap_is_a_warning(way):
    with pytest.warns(gs.SketchWarning, match="rank=2 is ill-defined: singular values 2 and 3 are 3 and 3"):
        scores = gs.leverage_scores(with_spectrum(300, np.r_[5, 3, 3, np.ones(147)]), rank=2, rng=0)
    assert scores.sum() == pytest.approx(2)


def test_ranks_at_and_above_that_of_a():
    A = gaussian(50, 2) @ gaussian(2, 6)
    with pytest.warns(gs.SketchWarning, match="its 2 directions"):
        assert_close(gs.leverage_scores(A, rank=4), svd_scores(A, 2))
    assert_close(gs.leverage_scores(gaussian(50, 6), rank=6), true_scores(gaussian(50, 6)))
    for rank in (0, 7):
        with pytest.raises(ValueError, match=f"rank={rank}"):
            gs.leverage_scores(A, rank=rank)
