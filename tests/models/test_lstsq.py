import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import gpusketch as gs
from gpusketch._sketch.families.registry import FAMILIES

from ..helpers import assert_close, coherent, conditioned, dense, gaussian, heavy_tailed, sparse


def direct(A, b, ridge=0.0, weights=None):
    roots = np.sqrt(np.ones(len(b)) if weights is None else weights)
    stacked = np.vstack([dense(A) * roots[:, None], np.sqrt(ridge) * np.eye(A.shape[1])])
    return np.linalg.lstsq(stacked, np.concatenate([(b.T * roots).T, np.zeros((A.shape[1], *b.shape[1:]))]))[0]


@pytest.mark.parametrize("condition", [1, 1e4, 1e8, 1e10])
@pytest.mark.parametrize("residual", [0, 1e-10, 1e-4, 1])
@pytest.mark.parametrize("options", [{}, {"m": 320}, {"method": "less", "q": 4}], ids=str)
@pytest.mark.parametrize("name", ["numpy", "numba"])
@pytest.mark.slow
def test_forward_error_is_within_10_of_numpy(name, options, condition, residual):
    A, basis = conditioned(8000, 40, condition)
    x, noise = gaussian(40, 1, 5)[:, 0], gaussian(8000, 1, 6)[:, 0]
    for _ in range(2):
        noise -= basis @ (basis.T @ noise)
    b = A @ x + residual * noise / np.linalg.norm(noise)
    fit = gs.lstsq(A, b, rng=0, backend=name, **options)
    assert fit.converged and (fit.n_iter == 0 if not options else fit.n_iter > 0 or residual < 1e-9)
    assert np.linalg.norm(fit.x - x) < 10 * np.linalg.norm(np.linalg.lstsq(A, b)[0] - x)
    assert fit.residual_norm == pytest.approx(residual, rel=1e-4, abs=1e-13)


@pytest.mark.parametrize("make", [heavy_tailed, sparse])
@pytest.mark.parametrize("options", [{}, {"m": 60}, {"q": 3}], ids=str)
@pytest.mark.parametrize("shape", [(), (1,), (3,)])
def test_ridge_weights_and_several_right_hand_sides(backend, make, options, shape):
    A, weights = make(333, 7), np.linspace(0, 2, 333)
    b = np.random.default_rng(1).standard_normal((333, *shape))
    fit = gs.lstsq(A, b, ridge=3.0, weights=weights, rng=0, backend=backend, **options)
    assert_close(fit.x, direct(A, b, 3.0, weights), 1e-13)
    np.testing.assert_allclose(fit.residual_norm, np.sqrt(weights @ (A @ fit.x - b) ** 2))


@pytest.mark.parametrize("method", [*FAMILIES, "exact"])
def test_every_method_preconditions(method):
    A, b = gaussian(400, 6) * np.geomspace(1, 1e3, 6), gaussian(400, 1, 1)[:, 0]
    assert_close(gs.lstsq(A, b, method=method, rng=0).x, direct(A, b), 1e-12)


@pytest.mark.parametrize("options", [{}, {"m": 100}, {"q": 2}], ids=str)
@pytest.mark.parametrize("n", [4, 900])
@pytest.mark.parametrize("zero_column", [False, True])
def test_dependent_columns_give_the_least_norm(backend, options, n, zero_column):
    A, b = gaussian(n, 5) @ gaussian(5, 8, 1) * np.geomspace(1, 50, 8), gaussian(n, 1, 2)[:, 0]
    A[:, 2] *= not zero_column
    fit = gs.lstsq(A, b, rng=0, backend=backend, **options)
    assert_close(fit.x, np.linalg.pinv(A) @ b)
    assert fit.rank == min(n, 5)


def test_a_sketch_needs_fewer_passes_under_tol():
    A, b = coherent(30_000, 64), gaussian(30_000, 1, 1)[:, 0]
    full, rough = gs.lstsq(A, b, m=2048, rng=0), gs.lstsq(A, b, m=2048, tol=1e-4, rng=0)
    assert_close(full.x, direct(A, b), 1e-13)
    assert 0 < rough.n_iter < full.n_iter / 2
    assert np.linalg.norm(A @ (rough.x - full.x)) < 1e-4 * np.linalg.norm(A @ full.x)


@pytest.mark.parametrize("options", [{}, {"m": 64}], ids=str)
def test_edge_cases(options):
    A, b = gaussian(300, 4), gaussian(300, 2, 1)
    expected = direct(A, b)
    assert_close(gs.lstsq(A * 1e100, b * [1e200, 0], rng=0, **options).x / 1e100, expected * [1, 0])
    assert_close(gs.lstsq(A * 1e-100, b * 1e-200, rng=0, **options).x * 1e100, expected)
    assert not gs.lstsq(np.zeros((300, 4)), b, rng=0, **options).x.any()
    single = A.astype(np.float32)
    for form in (single, scipy.sparse.csr_array(single)):
        assert_close(gs.lstsq(form, b[:, 0], rng=0, **options).x, direct(single, b[:, 0]))
    assert_close(gs.lstsq(A.T, b[:4], ridge=2.0, **options).x, direct(A.T, b[:4], 2.0))
    assert gs.lstsq(pd.DataFrame(A, columns=list("wxyz")), pd.Series(b[:, 0])).columns == tuple("wxyz")


def test_bad_input():
    A, b = gaussian(50, 3), np.ones(50)
    for arguments, options, message in [
        ((A, b[1:]), {}, "b must have one entry for each row"),
        ((A, np.where(np.arange(50) == 9, np.nan, b)), {}, "b holds NaN .* row 9"),
        ((np.where(A[7, 1] == A, np.inf, A), b), {"m": 20}, "infinity in row 7"),
        ((A, b), {"m": 2}, "m=2 is too small"),
        ((A, b), {"tol": -1}, "tol"),
    ]:
        with pytest.raises(ValueError, match=message):
            gs.lstsq(*arguments, **options)


@pytest.mark.slow
@pytest.mark.parametrize("condition", [1, 5, 1e2, 1e4, 1e6, 1e8])
@pytest.mark.parametrize("targets", [1, 3, 60])
@pytest.mark.parametrize("residual", [0, 1e-6, 1])
def test_every_automatic_way_keeps_numpys_digits(condition, targets, residual):
    A, basis = conditioned(12_000, 192, condition)
    x, noise = gaussian(192, targets, 5), gaussian(12_000, targets, 6)
    for _ in range(2):
        noise -= basis @ (basis.T @ noise)
    b = A @ x + residual * noise / np.linalg.norm(noise, axis=0)
    fit = gs.lstsq(A, b, rng=0, backend="numba")
    assert fit.converged and np.linalg.norm(fit.x - x) < 10 * np.linalg.norm(np.linalg.lstsq(A, b)[0] - x)
    np.testing.assert_allclose(fit.residual_norm, residual, rtol=1e-6, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("condition", "targets", "tol", "sketched"),
    [(10, 1, None, False), (1e8, 1, None, True), (1e8, 100, None, False), (10, 1, 1e-2, True)],
)
def test_the_way_follows_the_conditioning_the_targets_and_tol(condition, targets, tol, sketched):
    mixing = np.linalg.qr(gaussian(400, 400, 1))[0] * np.geomspace(1, 1 / condition, 400)
    A, b = gaussian(40_000, 400) @ mixing.T, gaussian(40_000, targets, 2)
    fit = gs.lstsq(A, b, tol=tol, rng=0, backend="numba")
    assert fit.converged and (fit.route == "sketch") == sketched


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"m": 1500}], ids=str)
def test_the_factor_stays_on_the_device(emulated, options):
    import cupy

    A, b = gaussian(2000, 256), gaussian(2000, 1, 1)[:, 0]
    on_device = cupy.asarray(A), cupy.asarray(b)
    gs.lstsq(*on_device, tol=1e-3, rng=0, **options)
    emulated.clear_log()
    x = gs.lstsq(*on_device, tol=1e-3, rng=0, **options).x
    assert max(emulated.downloads + emulated.uploads) < 8 * 256 * 8
    assert_close(x.get(), direct(A, b), 2e-3)
