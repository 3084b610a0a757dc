"""Rounding does not pass for rank, and singular data have a pseudo-inverse and a damped inverse."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
import torch
from sklearn.covariance import EmpiricalCovariance

import gpusketch as gs

from ..helpers import assert_close, conditioned, gaussian, student


def layer_norm(n=3000, d=24, dtype=torch.float32, seed=0):
    """With a gain and a bias, so that only the centred rows are dependent."""
    rows = torch.tensor(gaussian(n, d, seed) @ gaussian(d, d, 1), dtype=torch.float32)
    gain, bias = torch.linspace(0.5, 2, d), torch.linspace(-1, 3, d)
    return torch.nn.functional.layer_norm(rows, (d,), gain, bias).to(dtype)


def parts_and_total(level):
    parts = level + gaussian(2000, 5)
    return np.c_[parts, parts.sum(axis=1)]


def low_rank(n=2000, rank=7, d=40):
    return gaussian(n, rank).astype(np.float32) @ gaussian(rank, d, 1).astype(np.float32)


SINGULAR = {
    "layer norm": (layer_norm, True, 23),
    "layer norm in float16": (lambda: layer_norm(dtype=torch.float16), True, 23),
    "layer norm in bfloat16": (lambda: layer_norm(dtype=torch.bfloat16), True, 23),
    "softmax": (lambda: scipy.special.softmax(gaussian(2000, 12).astype(np.float32), axis=1), True, 11),
    "a total near 1e5": (lambda: parts_and_total(1e5), True, 5),
    "a total near 1e9": (lambda: parts_and_total(1e9), True, 5),
    "a float32 product": (low_rank, False, 7),
}


def in_float64(A):
    return A.double().numpy() if isinstance(A, torch.Tensor) else np.asarray(A, np.float64)


def truncated_inverse(A, center, rank):
    A = in_float64(A)
    _, values, right = np.linalg.svd(A - center * A.mean(axis=0), full_matrices=False)
    return right[:rank].T / values[:rank] ** 2 @ right[:rank]


@pytest.mark.parametrize("name", SINGULAR)
def test_rounding_is_not_inverted(name, backend):
    make, center, rank = SINGULAR[name]
    A = make()
    with pytest.raises(gs.RankDeficientError, match=rf"has rank {rank} .*pinv=True.*damp="):
        gs.inverse_covariance(A, method="exact", center=center, backend=backend)
    est = gs.inverse_covariance(A, method="exact", center=center, pinv=True, backend=backend)
    assert est.rank == rank
    assert_close(est.matrix, truncated_inverse(A, center, rank), 2e-2 if "float16" in name else 1e-4)
    assert gs.leverage_scores(A, center=center, backend=backend).sum() == pytest.approx(rank, abs=1e-3)


@pytest.mark.parametrize("name", SINGULAR)
@pytest.mark.parametrize("options", [{}, {"precision": "float64"}, {"precision": "float32"}], ids=str)
def test_a_stream_finds_the_same_rank(name, options, tmp_path):
    make, center, rank = SINGULAR[name]
    A, acc = make(), gs.Accumulator(center=center, **options)
    for start in range(0, len(A), 250):
        acc.update(A[start : start + 250])
    acc.save(tmp_path / "acc.npz")
    acc = gs.Accumulator.load(tmp_path / "acc.npz")
    with pytest.raises(gs.RankDeficientError, match=rf"has rank {rank} .*pinv=True.*damp="):
        acc.estimate()
    assert_close(acc.estimate(pinv=True).matrix, truncated_inverse(A, center, rank), 2e-2)


@pytest.mark.parametrize("name", ["layer norm", "layer norm in bfloat16", "a total near 1e5", "a float32 product"])
@pytest.mark.parametrize("way", ["less", "less_ic", "gaussian", "auto", "stream"])
def test_sketches_find_it_too(name, way):
    make, center, rank = SINGULAR[name]
    A = make()

    def estimate(**options):
        if way == "stream":
            return gs.Accumulator("sparse_sign", 400, 20, center=center, rng=0).update(A).estimate(**options)
        return gs.inverse_covariance(A, method=way, tol=0.2, center=center, rng=0, **options)

    with pytest.raises(gs.RankDeficientError, match="pinv=True"):
        estimate()
    est = estimate(pinv=True)
    ratios = est.diagonal() / truncated_inverse(A, center, rank).diagonal()
    assert est.rank == rank
    assert np.maximum(ratios, 1 / ratios).max() - 1 <= est.error_of("diagonal", confidence=0.999) + 0.02


@pytest.mark.parametrize("backend", ["numba", "cuda"], indirect=True)
def test_a_sketched_pseudo_inverse_is_stored_and_merged(backend, tmp_path):
    A = low_rank(600, 3, 8)
    for seed in (0, 1):
        gs.inverse_covariance(A, 64, 10, pinv=True, rng=seed, backend=backend).save(tmp_path / f"{seed}.npz")
    est = gs.merge(sorted(tmp_path.iterdir()))
    assert (est.rank, est.q) == (3, 20)
    assert est.quadratic_form(A).sum() == pytest.approx(3, rel=est.error_of("spectral", confidence=0.999))
    assert_close(est.cholesky() @ est.cholesky().T, est.matrix)


def test_rounded_rows_keep_scikit_learns_distances():
    train, held_out = layer_norm(), layer_norm(500, dtype=torch.bfloat16, seed=5)
    est = gs.inverse_covariance(train, method="exact", center=True, pinv=True)
    centred = in_float64(held_out) - in_float64(train).mean(axis=0)
    expected = len(train) * np.einsum("ij,jk,ik->i", centred, truncated_inverse(train, True, 23), centred)
    np.testing.assert_allclose(est.mahalanobis(held_out), expected, rtol=1e-3)


def test_least_squares_gives_the_shortest_solution():
    A, b = low_rank(), gaussian(2000, 1, 3)[:, 0]
    fit = gs.lstsq(A, b)
    assert fit.rank == 7
    assert_close(fit.x, np.linalg.lstsq(in_float64(A), b, rcond=1e-5)[0], 1e-4)


@pytest.mark.parametrize(("dtype", "condition"), [(np.float32, 1e4), (np.float64, 1e11), (np.float16, 30)])
def test_ill_conditioned_data_keep_their_rank(dtype, condition):
    A = (100 * conditioned(2000, 20, condition)[0]).astype(dtype)
    assert gs.inverse_covariance(A, method="exact").rank == 20
    assert gs.Accumulator().update(A).estimate().rank == 20


def test_whole_numbers_carry_no_rounding():
    """Two counts near 10⁷ that differ by 0 or 1 are exact in float32."""
    rng = np.random.default_rng(0)
    first = rng.integers(8_000_000, 16_000_000, 3000)
    A = np.c_[first, first + 3 * rng.integers(0, 2, 3000), rng.integers(0, 5, 3000)]
    assert gs.Accumulator().update(A.astype(np.float64)).estimate().rank == 3
    halves = np.c_[first % 2000, first % 2000 + rng.integers(0, 2, 3000)].astype(np.float16)
    assert gs.inverse_covariance(halves, method="exact").rank == 2
    assert gs.Accumulator().update(halves).estimate().rank == 2


@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.csr_array, pd.DataFrame, lambda A: da.from_array(A, (90, -1))]
)
def test_the_pseudo_inverse_is_moore_and_penroses(form):
    A = np.maximum(gaussian(300, 8), 0) * np.geomspace(1, 50, 8)
    A[:, 2], A[:, 5] = 0, A[:, 0] - 2 * A[:, 1]
    est = gs.inverse_covariance(form(A), method="exact", pinv=True, center=True)
    reference = EmpiricalCovariance().fit(A)
    assert_close(300 * est.matrix, reference.precision_, 1e-8)
    assert_close(est.mahalanobis(A + 1), reference.mahalanobis(A + 1), 1e-8)
    assert est.logdet() == pytest.approx(-np.log(np.linalg.eigvalsh(300 * reference.covariance_)[2:]).sum())


@pytest.mark.parametrize("rows", [1, 3])
def test_wide_and_zero_matrices_have_one(rows):
    A = gaussian(rows, 6)
    for matrix in (A, 0 * A):
        expected = np.linalg.pinv(matrix.T @ matrix, 1e-10)
        for est in (
            gs.inverse_covariance(matrix, method="exact", pinv=True),
            gs.Accumulator().update(matrix).estimate(pinv=True),
            gs.Accumulator(precision="float64").update(matrix).estimate(pinv=True),
        ):
            np.testing.assert_allclose(est.matrix, expected, atol=1e-10)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("way", ["exact", "less", "auto", "stream", "lean stream", "sketched stream"])
def test_damping_is_a_share_of_the_mean_diagonal(way, center, backend):
    A, weights = 3 + student(500, 6), np.linspace(0.5, 2, 500)
    centred = A - center * np.average(A, axis=0, weights=weights)
    gram = centred.T * weights @ centred
    ridge = 2 + 0.05 * gram.diagonal().mean()
    if "stream" in way:
        options = {"lean stream": {"precision": "float64"}, "sketched stream": {"method": "countsketch", "q": 8}}
        acc = gs.Accumulator(center=center, rng=0, backend=backend, **options.get(way, {}))
        est = acc.update(A[:100], weights[:100]).update(A[100:], weights[100:]).estimate(ridge=2, damp=0.05)
    else:
        options = {"method": way, "weights": weights, "center": center, "rng": 0, "backend": backend}
        est = gs.inverse_covariance(A, tol=0.3, ridge=2, damp=0.05, **options)
    assert est.ridge == pytest.approx(ridge, rel=1e-10)
    ratios = np.linalg.eigvals(est.matrix @ (gram + ridge * np.eye(6))).real
    assert np.abs(np.log(ratios)).max() <= np.log1p(est.error_of(confidence=0.999)) + 1e-10


@pytest.mark.parametrize("damp", [1e-2, 1e-12, 1e-30])
def test_a_damped_factor_always_exists(damp):
    est = gs.inverse_covariance(low_rank(), method="exact", damp=damp)
    assert est.rank == 40 and (est.cholesky().diagonal() > 0).all()


@pytest.mark.parametrize(("options", "words"), [({"damp": -1}, "damp"), ({"pinv": "yes"}, "pinv")])
def test_bad_options_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        gs.inverse_covariance(gaussian(50, 3), **options)
    with pytest.raises((ValueError, TypeError), match=words):
        gs.Accumulator().update(gaussian(50, 3)).estimate(**options)


def test_a_zero_matrix_cannot_be_damped():
    with pytest.raises(ValueError, match="is zero; pass ridge="):
        gs.inverse_covariance(np.zeros((9, 3)), method="exact", damp=0.01)
