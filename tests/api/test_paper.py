"""Small seeded versions of the paper's claims. bench/paper.py runs them at full size."""

import numpy as np
import pytest

import gpusketch as gs
from bench.paper import exact_lower_bound

from ..helpers import noise_level, true_error

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("method", "gamma"), [("gaussian", 12 / 8), ("haar", 12 / 20 * 16 / 8)])
def test_gaussian_and_haar_corrections_are_exact(method, gamma):
    A, q = gs.datasets.coherent(20, 3, rng=0), 60_000
    (row,) = gs.bias_study(A, method, 12, q, rng=0)
    assert row.gamma == pytest.approx(gamma)
    assert row.error < 1.5 * noise_level(3, 12, q) and row.bias == 0


@pytest.mark.parametrize("method", ["rademacher", "less"])
def test_bias_falls_like_root_d_over_m(method):
    A = gs.datasets.heavy_tailed(100, 4, rng=0)
    small, large = gs.bias_study(A, method, [16, 64], 60_000, correction="paper", rng=0)
    assert small.error < 2 / 16 and large.error < 2 / 64
    assert small.bias > 0 and large.bias < small.bias / 4


def test_less_keeps_improving_where_others_level_off():
    A = gs.datasets.heavy_tailed(500, 8, rng=0)
    study = gs.bias_study(A, ["less", "rademacher", "uniform", "less_uniform", "sparse_iid"], 64, 8192, rng=0)
    for row in study[:2]:
        assert dict(row.curve)[32] / row.error > 8  # 256 times the sketches: 16 times less noise
        assert row.bias < 1 / 64
    for row in study[2:]:
        assert row.error > 2 * noise_level(8, 64, 8192) and row.bias > 0


def test_uniform_sampling_meets_the_lower_bound():
    d, m, q = 4, 64, 500_000
    A = gs.datasets.lower_bound(d)
    assert true_error(np.eye(d), A) < 1e-15
    first, others = exact_lower_bound(d, m)
    est = gs.inverse_covariance(A, m, q, method="uniform", correction="none", rng=0)
    np.testing.assert_allclose(est.diagonal(), [first, *[others] * (d - 1)], rtol=5 * np.sqrt(d / (m * q)))
    best = np.sqrt(first / others) - 1
    assert best == pytest.approx(d / (8 * m), rel=0.3)  # the first-order term
    (row,) = gs.bias_study(A, "uniform", m, q, rng=0)
    assert row.best_bias == pytest.approx(best, abs=2 * row.noise) and row.noise < best / 5


def test_alpha_stays_bounded_only_for_less():
    def alpha(method, d, seed=0):
        return gs.diagnostics.bai_silverstein(gs.datasets.coherent(300, d, rng=0), method, samples=90_000, rng=seed)

    for d in (8, 32):
        assert 1.5 < alpha("less", d) < 3.3  # at most 3, from E[x⁴] with signs
        assert alpha("gaussian", d) == pytest.approx(2, rel=0.15)
        for seed in range(4):
            assert alpha("leverage", d, seed) == pytest.approx(
                d - 1, rel=0.2
            )  # one row of leverage 1, hit with chance 1/d
        assert alpha("sparse_iid", d) == pytest.approx(d - 1, rel=0.2)  # m/s - 1, with m = 8d and s = 8


def test_four_non_zeros_are_nearly_as_good_as_d():
    A = gs.datasets.coherent(1000, 32, rng=0)
    one, four, full = gs.bias_study(A, [gs.LESS(1), gs.LESS(4), gs.LESS(32)], 256, 4000, rng=0)
    assert four.error < 1.5 * noise_level(32, 256, 4000) and one.error > 2 * full.error
    assert (
        gs.inverse_covariance(A, tol=0.05, rng=0).trace()
        == gs.inverse_covariance(A, tol=0.05, method=gs.LESS(4), rng=0).trace()
    )
