"""What model work does with an estimate: factors, whitening, distances to several means, and other array types."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.spatial.distance
import torch

import gpusketch as gs

from ..helpers import assert_close, conditioned, gaussian, student

A = 5 + student(400, 6) @ (gaussian(6, 6, 3) + 4 * np.eye(6))
MEANS = 5 + gaussian(4, 6, 4)


@pytest.fixture(params=["exact", "sketched", "one sketch", "stream", "lean stream", "loaded", "merged"])
def est(request, tmp_path):
    if "stream" in request.param:
        return (
            gs.Accumulator(center=True, precision="float64" if "lean" in request.param else None).update(A).estimate()
        )
    if request.param in ("exact", "one sketch"):
        method = "exact" if request.param == "exact" else "less_ic"
        return gs.inverse_covariance(A, method=method, tol=0.3, target="diagonal", center=True, rng=0)
    first, second = (gs.inverse_covariance(A, 64, 5, center=True, rng=seed) for seed in (0, 1))
    first.save(tmp_path / "first.npz")
    return {"sketched": first, "loaded": gs.load(tmp_path / "first.npz"), "merged": gs.merge([first, second])}[
        request.param
    ]


def test_the_factor_is_numpys(est):
    assert_close(est.cholesky(), np.linalg.cholesky(est.matrix), 1e-9)
    assert_close(est.cholesky(upper=True), np.linalg.cholesky(est.matrix).T, 1e-9)
    est.cholesky()[:] = 0
    assert (est.rank, est.ridge) == (6, 0.0) and est.cholesky().any()


def test_whitening_and_distances(est):
    assert_close(est.whiten(A), (A - A.mean(axis=0)) @ np.linalg.cholesky(400 * est.matrix), 1e-9)
    assert_close((est.whiten(A) ** 2).sum(axis=1), est.mahalanobis(A), 1e-9)
    expected = scipy.spatial.distance.cdist(A, MEANS, "mahalanobis", VI=400 * est.matrix) ** 2
    assert_close(est.mahalanobis(A, means=MEANS), expected, 1e-9)
    assert_close(est.mahalanobis(A.reshape(20, 20, 6), means=MEANS), expected.reshape(20, 20, 4), 1e-9)
    assert_close(est.mahalanobis(A[0], means=MEANS), expected[0], 1e-9)


def test_the_factor_exists_where_numpys_does_not():
    matrix, basis = conditioned(500, 10, 1e11)
    est = gs.inverse_covariance(matrix, method="exact")
    np.testing.assert_allclose(((matrix @ est.cholesky()) ** 2).sum(axis=1), (basis**2).sum(axis=1), rtol=1e-3)


def test_a_row_near_one_of_distant_means_keeps_its_digits():
    est, means = gs.inverse_covariance(A, method="exact", center=True), 1e5 * MEANS
    step = np.full(6, 0.125)
    expected = 400 * step @ est.matrix @ step
    np.testing.assert_allclose(est.mahalanobis(means + step, means=means).diagonal(), expected, rtol=1e-6)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, pd.DataFrame, lambda X: da.from_array(X, (150, -1))])
def test_other_kinds_of_rows(form):
    est = gs.inverse_covariance(A, method="exact", center=True)
    assert_close(est.whiten(form(A)), est.whiten(A), 1e-9)
    assert_close(est.mahalanobis(form(A), means=MEANS), est.mahalanobis(A, means=MEANS), 1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_results_come_as_tensors(dtype):
    tensor = torch.tensor(A).to(dtype).requires_grad_()
    plain = gs.inverse_covariance(tensor, method="exact", center=True)
    assert isinstance(plain.matrix, np.ndarray) and plain.whiten(tensor).dtype == dtype
    for est in (plain.like(tensor), pickle.loads(pickle.dumps(plain.like(tensor)))):
        for use in (lambda e: e.matrix, lambda e: e.cholesky(), lambda e: e.mean, lambda e: e.mahalanobis(tensor)):
            assert use(est).dtype == dtype
            assert_close(use(est).double().numpy(), use(plain), torch.finfo(dtype).eps)


def test_device_rows_give_device_results(cupy):
    rows, host = cupy.asarray(A), gs.inverse_covariance(A, method="exact", center=True)
    est = gs.inverse_covariance(rows, method="exact", center=True)
    assert_close(est.whiten(rows).get(), host.whiten(A), 1e-9)
    assert_close(est.mahalanobis(rows, means=MEANS).get(), host.mahalanobis(A, means=MEANS), 1e-9)
    assert_close(host.like(rows).cholesky().get(), host.cholesky())
    assert_close(gs.gram(rows).get(), A.T @ A)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, lambda X: da.from_array(X, (150, -1))])
def test_gram(form, backend):
    weights = np.linspace(0, 2, 400)
    expected = np.cov(A.T, aweights=weights, ddof=0) * weights.sum()
    assert_close(gs.gram(form(A), weights=weights, center=True, backend=backend), expected)


def test_bad_means_are_refused():
    est = gs.inverse_covariance(A, method="exact")
    with pytest.raises(ValueError, match="means must have 6 columns"):
        est.mahalanobis(A, means=MEANS[:, :5])
    with pytest.raises(ValueError, match="means"):
        est.mahalanobis(A, means=MEANS * np.nan)


def test_a_0d_tensor_is_a_number():
    numbers = {"m": 64, "q": 3, "ridge": 0.5, "damp": 0.25, "rng": 7}
    tensors = {name: torch.tensor(value) for name, value in numbers.items()}
    est = gs.inverse_covariance(A, **tensors)
    assert np.array_equal(est.matrix, gs.inverse_covariance(A, **numbers).matrix)
    assert est.error_of(confidence=torch.tensor(0.75)) == est.error_of(confidence=0.75)
