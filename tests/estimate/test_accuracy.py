"""Statistical claims. Thresholds come from the noise level 2·sqrt(d / (q·(m - d)))."""

import numpy as np
import pytest
import scipy.stats

import gpusketch as gs

from ..helpers import coherent, conditioned, diamonds, gaussian, heavy_tailed, noise_level, true_error, true_scores


@pytest.mark.slow
@pytest.mark.parametrize("make", [heavy_tailed, coherent])
def test_average_of_many_sketches_is_nearly_unbiased(fast_backend, make):
    A = make(4000, 16)
    sk = gs.Sketcher(A, rng=0, backend=fast_backend)
    assert true_error(sk.inverse_covariance(64, 20_000), A) <= 0.015
    assert true_error(sk.inverse_covariance(64, 20_000, correction="paper"), A) > 0.015
    assert true_error(sk.inverse_covariance(64, 500, correction="none"), A) > 0.3


@pytest.mark.slow
def test_gaussian_entries_get_their_own_correction(fast_backend):
    A = coherent(2000, 16)
    est = gs.inverse_covariance(A, 128, 20_000, method=gs.LESS(entries="gaussian"), rng=0, backend=fast_backend)
    assert true_error(est, A) < 1.5 * noise_level(16, 128, 20_000)


def real_design(name):
    A = diamonds()[0].to_numpy(float)
    if name == "rare levels and units":
        rare = np.zeros((len(A), 3))
        rare[[5], 0] = rare[[70, 9000], 1] = rare[100:110, 2] = 1
        return np.hstack([A, rare]) * np.resize([1, 1e-4, 1e4], A.shape[1] + 3)
    if name == "powers":
        return np.hstack([A, A[:, 2:3] ** np.arange(2, 5)])
    return A


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["plain", "rare levels and units", "powers"])
@pytest.mark.parametrize("penalised", [False, True])
@pytest.mark.slow
def test_real_designs_reach_the_noise_level(fast_backend, name, dtype, penalised):
    A = real_design(name).astype(dtype)
    n, d = A.shape
    target = {"ridge": 10.0, "weights": np.random.default_rng(0).exponential(size=n)} if penalised else {}
    est = gs.inverse_covariance(A, 6 * d, 1000, rng=1, backend=fast_backend, **target)
    error = true_error(est, A, **target)
    assert error < 1.5 * noise_level(d, 6 * d, 1000)
    assert 0.5 < est.error / error < 2
    assert est.n_rejected == 0


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "condition"), [(np.float64, 1e10), (np.float32, 1e3), (np.float32, 1e6)])
@pytest.mark.parametrize("leverage", ["auto", "exact", "sketch"])
def test_ill_conditioned_matrices(fast_backend, coarse_scores, dtype, condition, leverage):
    A = conditioned(6000, 40, condition)[0].astype(dtype)
    est = gs.inverse_covariance(A, 200, 300, method=gs.LESS(leverage=leverage), rng=0, backend=fast_backend)
    assert 0.5 * est.error < gs.spectral_error(est, A) < 1.5 * noise_level(40, 200, 300)


@pytest.mark.parametrize("make", [heavy_tailed, coherent])
@pytest.mark.parametrize("ridge", [0.0, 300.0])
@pytest.mark.slow
def test_coarse_scores_are_good_enough(fast_backend, coarse_scores, make, ridge):
    A = make(20_000, 64)
    sk = gs.Sketcher(A, ridge=ridge, rng=0, backend=fast_backend)
    assert not sk._stages.prepared.exact
    est = sk.inverse_covariance(256, 1500)
    error = true_error(est, A, ridge)
    assert error < 1.5 * noise_level(64, 256, 1500)
    assert 0.5 < est.error / error < 2


def test_coarse_scores_leave_no_bias_on_rows_of_leverage_1(fast_backend, coarse_scores):
    A = coherent(20_000, 40)
    est = gs.inverse_covariance(A, 160, 2000, method=gs.LESS(8), rng=0, backend=fast_backend)
    assert true_error(est, A) < 1.5 * noise_level(40, 160, 2000)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "m", "q"), [(8, 32, 8), (8, 64, 200), (32, 128, 3), (32, 64, 50), (64, 512, 16)])
def test_estimated_error_tracks_the_true_one(fast_backend, d, m, q):
    A = heavy_tailed(1500, d)
    sk = gs.Sketcher(A, rng=0, backend=fast_backend)
    estimates = [sk.inverse_covariance(m, q, start=k * q) for k in range(20)]
    ratios = np.array([est.error / true_error(est, A) for est in estimates])
    # For small d the true error is itself a widely spread random number.
    assert ((ratios < 0.5) | (ratios > 2)).sum() <= (1 if d <= 8 else 0)
    assert 0.8 < np.median(ratios) < 1.35


@pytest.mark.parametrize(
    ("make", "d", "tol"),
    [(gaussian, 1, 0.05), (heavy_tailed, 2, 0.1), (coherent, 6, 0.3), (heavy_tailed, 16, 0.05), (coherent, 40, 0.1)],
)
@pytest.mark.slow
def test_tol_is_met_in_95_percent_of_seeds(fast_backend, coarse_scores, make, d, tol):
    A, seeds = make(2500, d), 100
    estimates = [gs.inverse_covariance(A, tol=tol, rng=seed, backend=fast_backend) for seed in range(seeds)]
    assert sum(true_error(est, A) > tol for est in estimates) <= 0.05 * seeds
    assert np.median([noise_level(d, est.m, est.q) for est in estimates]) > tol / 3  # and not by waste


@pytest.mark.parametrize(
    ("options", "cause"), [({"m": 32, "correction": "none"}, "the bias, about 0.3"), ({"m": 32, "q": 20}, "raise q")]
)
def test_a_missed_tol_warns(options, cause):
    with pytest.warns(gs.SketchWarning, match=f"tol=0.05 was not reached.*{cause}"):
        gs.inverse_covariance(gaussian(500, 7), tol=0.05, rng=0, **options)


def test_given_scores_need_only_be_roughly_right(fast_backend):
    A = heavy_tailed(3000, 12)
    rough = 7 * true_scores(A) * scipy.stats.loguniform(0.5, 2).rvs(3000, random_state=0)
    est = gs.inverse_covariance(A, 96, 2000, method=gs.LESS(leverage=rough), rng=0, backend=fast_backend)
    assert true_error(est, A) < 1.5 * noise_level(12, 96, 2000)
