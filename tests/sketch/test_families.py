"""What every sketch family promises, and what sets each apart."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import gpusketch as gs
from gpusketch._backends.choice import LOADERS
from gpusketch._sketch.families.registry import FAMILIES

from ..helpers import (
    assert_close,
    conditioned,
    dense,
    gaussian,
    heavy_tailed,
    noise_level,
    sparse,
    true_error,
    true_scores,
)

METHODS = [*FAMILIES, gs.LESSBernoulli(3, "gaussian"), gs.LESSRHT(2, "gaussian"), gs.SparseSign(3), gs.SparseIID(9)]


def matrix_of(operator):
    return dense(operator @ np.eye(operator.shape[1]))


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(("make", "dtype", "weighted"), [(heavy_tailed, np.float64, False), (sparse, np.float32, True)])
@pytest.mark.slow
def test_every_backend_applies_the_same_operator(backend, method, make, dtype, weighted):
    A, options = make(301, 5).astype(dtype), {"rng": 4, "weights": np.linspace(0, 2, 301) if weighted else None}
    sk, reference = (
        gs.Sketcher(A, method, backend=backend, **options),
        gs.Sketcher(A, method, backend="numpy", **options),
    )
    sketches, tolerance = sk.sketch(13, 3, start=5), 300 * np.finfo(dtype).eps
    assert sketches.dtype == dtype
    assert_close(sketches[2], reference.operator(13, 7) @ A, tolerance)
    assert_close(sk.operator(13, 5) @ A, sketches[0], tolerance)
    assert_close(sk.inverse_covariance(60, 3).matrix, reference.inverse_covariance(60, 3).matrix, 10 * tolerance)


@pytest.mark.parametrize("method", FAMILIES)
@pytest.mark.slow
def test_sketches_that_span_many_tiles(method):
    A = heavy_tailed(70_001, 3)
    sk = gs.Sketcher(A, method, rng=0, backend="numba")
    assert_close(sk.sketch(70, 2)[1], sk.operator(70, 1) @ A)


@pytest.mark.parametrize("method", FAMILIES)
def test_non_finite_input_is_refused(method):
    A = gaussian(50, 2)
    A[31, 1] = np.nan
    with pytest.raises(ValueError, match="row 31"):
        gs.sketch(A, 10, method=method)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_s_transpose_s_averages_to_the_identity(method):
    A, q = np.diag(np.linspace(1, 3, 21)), 3000
    sketches = gs.sketch(A, 20, q, method=method, ridge=20.0, rng=0, backend="numba") / A.diagonal()  # uneven scores
    grams = sketches.transpose(0, 2, 1) @ sketches
    assert (np.abs(grams.mean(axis=0) - np.eye(21)) <= 5 * grams.std(axis=0) / np.sqrt(q) + 1e-12).all()


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.slow
def test_the_correction_removes_the_bias_on_an_easy_matrix(method):
    A = gaussian(256, 6)
    est = gs.inverse_covariance(A, 96, 4000, method=method, rng=0, backend="numba")
    assert true_error(est, A) < 1.5 * est.error + 2 * (6 / 96) ** 2  # the second order; the first is 7 / 96
    assert est.error < 1.6 * noise_level(6, 96, 4000)


@pytest.mark.parametrize("method", FAMILIES)
@pytest.mark.slow
def test_tol_is_met_or_there_is_a_warning(method, recwarn):
    A = heavy_tailed(600, 6)
    est = gs.inverse_covariance(A, tol=0.1, method=method, rng=0, backend="numba")
    if method == "sparse_iid":  # its bias does not fall with m
        assert true_error(est, A) < 0.1 or recwarn.pop(gs.SketchWarning)
    else:
        assert true_error(est, A) < 0.1 and not recwarn


def test_float32_that_needs_float64_is_transformed_again():
    A = conditioned(2000, 6, 3e6)[0].astype(np.float32)
    single, double = (gs.inverse_covariance(M, 64, 20, method="less_rht", rng=0) for M in (A, A.astype(float)))
    assert_close(single.matrix, double.matrix, 1e-6)


def test_bernoulli_entries_are_independent_with_the_stated_chances():
    A, m = heavy_tailed(40, 4), 40_000
    chances = np.minimum(1, 3 * true_scores(A))
    S = gs.Sketcher(A, gs.LESSBernoulli(12), rng=0).operator(m).toarray()
    assert chances.max() == 1 and chances.min() < 0.05
    assert_close(np.abs(S).max(axis=0), 1 / np.sqrt(m * chances))
    counts = (S != 0).sum(axis=0)
    assert min(scipy.stats.binomtest(k, m, p).pvalue for k, p in zip(counts, chances, strict=True)) > 1e-3 / 40
    uncertain = (S != 0)[:, chances < 1]
    assert np.abs(np.corrcoef(uncertain.T) - np.eye(uncertain.shape[1])).max() < 5 / np.sqrt(m)


def test_structure_of_the_operators():
    def operator(method, m=24):
        return matrix_of(gs.Sketcher(gaussian(500, 3), method, rng=0).operator(m))

    assert ((operator("countsketch") != 0).sum(axis=0) == 1).all()
    assert ((operator(gs.SparseSign(5)) != 0).sum(axis=0) == 5).all()
    assert scipy.stats.binomtest(np.count_nonzero(operator(gs.SparseIID(3))), 24 * 500, 3 / 24).pvalue > 1e-3
    assert_close(operator("uniform").sum(axis=1), np.full(24, np.sqrt(500 / 24)), 1e-9)
    assert_close(np.abs(operator("rademacher")), np.full((24, 500), 24**-0.5))
    assert_close(np.abs(operator("srht")), np.full((24, 500), 24**-0.5), 1e-9)
    assert_close(operator("haar") @ operator("haar").T, np.eye(24) * 500 / 24)


def test_the_transform_operator_has_a_transpose():
    S = gs.Sketcher(gaussian(37, 3), "less_rht", weights=np.arange(37), rng=0).operator(9)
    assert_close(S.T @ np.eye(9), matrix_of(S).T)
    assert_close(S @ np.ones(37), matrix_of(S).sum(axis=1))


@pytest.mark.parametrize(("n", "d"), [(1, 2), (2, 1), (64, 7), (2048, 1), (4096, 70)])
@pytest.mark.parametrize("name", ["numpy", "numba"])
def test_hadamard_matches_scipy(name, n, d):
    array = gaussian(n, d)
    LOADERS[name]().hadamard(array)
    assert_close(array, scipy.linalg.hadamard(n, float) @ gaussian(n, d))


@pytest.mark.parametrize(("method", "m"), [("haar", 51), (gs.SparseSign(9), 8), (gs.SparseIID(9), 8)])
def test_impossible_sizes(method, m):
    with pytest.raises(ValueError, match=f"m must be from.*got m={m}"):
        gs.sketch(gaussian(50, 2), m, method=method)


def test_bad_parameters():
    for make in (lambda: gs.SparseSign(0), lambda: gs.Leverage("best"), lambda: gs.LESSBernoulli(leverage=[-1])):
        with pytest.raises(ValueError):
            make()


def test_less_ic_spreads_each_row_by_its_leverage():
    A = heavy_tailed(300, 5)
    S = gs.Sketcher(A, gs.LESSIC(40), rng=0).operator(64).toarray()
    counts = (S != 0).sum(axis=0)
    assert counts.max() > 10 and (np.abs(counts - np.maximum(40 * true_scores(A), 1)) < 1).all()
    assert_close(np.abs(S).max(axis=0), counts**-0.5)
    assert_close((S * S).sum(axis=0), np.ones(300))
