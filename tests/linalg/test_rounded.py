"""A factor to a tolerance states its rounding, and the true error, from a QR factorisation, stays within that."""

import numpy as np
import pytest
import scipy.sparse

import gpusketch as gs
from gpusketch._backends.protocol import Gram, Precision
from gpusketch._base.device import to_host
from gpusketch._data.checked import check_matrix
from gpusketch._linalg import full_precision
from gpusketch._linalg.factorize import factor_from

from ..helpers import conditioned, gaussian, student

N, D = 16_000, 128


def true_error(est, A, ridge=0.0):
    R = np.linalg.qr(np.vstack([np.asarray(A, float), np.sqrt(ridge) * np.eye(A.shape[1])]), mode="r")
    ratios = np.linalg.eigvalsh(R @ est.solve(R.T))
    return max(ratios[-1] - 1, 1 / ratios[0] - 1)


def few_weak_directions():
    A = gaussian(N, D)
    A[:, :3] = A[:, 3:6] + A[:, :3] * [1e-2, 3e-3, 1e-3]
    return A


MATRICES = {
    "t rows": (lambda: student(N, D), True),
    "a large mean": (lambda: gaussian(N, D) + 10, True),
    "equal products": (lambda: 0.1 * np.sign(gaussian(N, D) + 0.5), True),
    "few weak directions": (few_weak_directions, True),
    "many weak directions": (lambda: conditioned(N, D, 1e4)[0], False),
    "huge": (lambda: 1e25 * gaussian(N, D), False),
    "tiny": (lambda: 1e-25 * gaussian(N, D), False),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MATRICES)
def test_auto_multiplies_float32_in_float32_where_tol_allows(name):
    make, single = MATRICES[name]
    A = make().astype(np.float32)
    est = gs.inverse_covariance(A, method="auto", tol=0.05)
    assert est.q == 0 and (true_error(est, A) > 1e-8) == single
    assert true_error(est, A) <= max(est.error_of(), 1e-8) <= 0.005


@pytest.mark.slow
def test_every_backend_mends_weak_directions_under_a_ridge_and_weights(backend):
    A, weights = few_weak_directions().astype(np.float32), np.linspace(0.5, 2, N)
    est = gs.inverse_covariance(A, method="auto", tol=0.05, ridge=1e-3, weights=weights, backend=backend)
    assert 1e-8 < true_error(est, A * np.sqrt(weights)[:, None], 1e-3) <= est.error_of() <= 0.005


@pytest.mark.slow
def test_the_probes_keep_a_smooth_spectrum_in_float32():
    A = conditioned(N, D, 200)[0].astype(np.float32)
    est = gs.inverse_covariance(A, method="auto", tol=0.05)
    assert est.q == 0 and 1e-8 < true_error(est, A) <= est.error_of() <= 0.05 / 4


@pytest.mark.slow
def test_one_gram_matrix_in_float64_serves_where_float32_does_not(monkeypatch):
    A = conditioned(N, D, 1e4)[0].astype(np.float32)
    monkeypatch.delattr(full_precision, "_gram_with_ridge")
    est = gs.inverse_covariance(A, method="auto", tol=0.05)
    assert true_error(est, A) <= est.error_of() <= 0.005


def repeated_values(kind, n, d):
    """Columns that are nearly constant, and so strongly correlated, with the same products in row after row."""
    rng = np.random.default_rng(0)
    patterns = {
        "rare zeros": rng.random((n, d)) > 0.01,
        "rare signs": np.where(rng.random((n, d)) > 0.03, 1, -1),
        "sorted zeros": np.arange(n)[:, None] * 2 * d // n != np.arange(d),
    }
    return (rng.uniform(0.5, 2, d) * patterns[kind]).astype(np.float32)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rare zeros", "rare signs", "sorted zeros"])
def test_the_bound_holds_where_equal_products_meet_correlated_columns(kind):
    A = repeated_values(kind, N, 256)
    for tol in (0.1, 0.02):
        est = gs.inverse_covariance(A, method="auto", tol=tol)
        assert est.q == 0 and true_error(est, A) <= max(est.error_of(), 1e-8) <= tol

    accumulator = gs.Accumulator(precision="float32")
    for batch in np.split(A, 4):
        accumulator.update(batch)
    est = accumulator.estimate()
    assert true_error(est, A) <= est.error


@pytest.mark.slow
@pytest.mark.parametrize("size", [3e-4, 1e-3, 3e-2])
def test_the_probes_find_an_error_in_any_one_direction(backend, size):
    A = conditioned(4000, D, 60)[0].astype(np.float32)
    matrix = check_matrix(A, backend=backend)
    R = np.linalg.qr(A.astype(float), mode="r")
    direction = gaussian(1, D, 5) / np.linalg.norm(gaussian(1, D, 5))
    spoilt = R.T @ (np.eye(D) + size * direction.T @ direction) @ R
    # So long a sum makes the worst case useless, and leaves the bound to the probes.
    gram = Gram(matrix.rows.algebra.put(spoilt), Precision.FLOAT32, longest_sum=10**7)
    factor = factor_from(matrix, gram, allowed=0.01)
    if size > 0.01:
        assert factor is None
    else:
        whitened = R @ to_host(factor.whitener)
        error = np.abs(np.linalg.eigvalsh(whitened.T @ whitened) - 1).max()
        assert 0.9 * size <= error <= factor.rounding <= 0.01


@pytest.mark.parametrize("options", [{"method": "exact"}, {"method": "auto"}, {"method": "auto", "tol": 1e-6}])
def test_the_digits_stay_where_they_are_asked_for(options):
    A = student(N, D).astype(np.float32)
    assert true_error(gs.inverse_covariance(A, **options), A) < 1e-12


def test_float32_rounding_does_not_pass_for_rank():
    A = gaussian(N, D).astype(np.float32)
    A[:, 0] = A[:, 1] + A[:, 2]
    with pytest.raises(gs.RankDeficientError, match="columns 0, 1, 2"):
        gs.inverse_covariance(A, method="auto", tol=0.1)


def test_sparse_rows_keep_their_digits_without_a_dense_gram_matrix(monkeypatch):
    levels = np.arange(4000) % 40
    A = np.column_stack([np.eye(40)[levels], levels + 1e-3 * gaussian(4000, 1)[:, 0]])
    assert np.linalg.cond(A / np.linalg.norm(A, axis=0)) > 1e4
    monkeypatch.delattr(full_precision, "_gram_with_ridge")
    assert true_error(gs.inverse_covariance(scipy.sparse.csr_array(A), method="exact"), A) < 1e-10
