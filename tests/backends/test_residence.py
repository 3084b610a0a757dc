"""From 256 columns on, the d×d work of a call stays on the GPU, in the precision that the data allow."""

import pickle
from functools import cache

import numpy as np
import pytest

import gpusketch as gs
from gpusketch._backends.cuda.backend import CudaBackend

from ..helpers import assert_close, conditioned, gaussian, student, true_error

pytestmark = pytest.mark.slow
N, D = 4200, 256
SMALL = 4 * D * D // 8  # bytes: an eighth of a d×d matrix in float32
DIAGONAL = {"tol": 0.2, "target": "diagonal"}
WEIGHTS = np.linspace(0.5, 2, N)


@cache
def rows(kind="t", n=N, d=D):
    A = conditioned(n, d, 300)[0] if kind == "many weak directions" else student(n, d)
    if kind == "few weak directions":
        A[:, :3] = A[:, 3:6] + A[:, :3] * [1e-2, 3e-3, 1e-3]
    return A.astype(np.float32)


def second_call(gpu, A, **options):
    """So that no self-check is in the log."""
    for _ in range(2):
        gpu.clear_log()
        est = gs.inverse_covariance(A, rng=0, **options)
    return est


def worst_variance(est, A, ridge=0.0, weights=None, center=False, **_):
    weights = np.ones(len(A)) if weights is None else WEIGHTS
    A = A - center * np.average(A.astype(float), axis=0, weights=weights)
    ratios = est.diagonal().get() / np.linalg.inv(A.T * weights @ A + ridge * np.eye(A.shape[1])).diagonal()
    return max(ratios.max() - 1, 1 / ratios.min() - 1)


def assert_little_crossed(gpu, copies=6):
    assert len(gpu.downloads) <= copies
    assert max(gpu.downloads + gpu.uploads) <= SMALL


CALLS = {
    "auto": {"method": "auto", **DIAGONAL},
    "less": DIAGONAL,
    "less_ic": {"method": "less_ic", **DIAGONAL},
    "spectral": {"tol": 0.8},
    "spectral, one sketch": {"method": "less_ic", "tol": 2.0, "m": 24 * D},
    "m and q": {"m": 3 * D, "q": 2, "method": gs.LESS(4)},
    "ridge": {"ridge": 1e3, **DIAGONAL},
    "weights and centre": {"weights": True, "center": True, **DIAGONAL},
    "auto, weights and centre": {"method": "auto", "weights": True, "center": True, **DIAGONAL},
}


@pytest.mark.parametrize("name", CALLS)
def test_well_conditioned_float32_stays_on_the_device_and_in_float32(emulated, name):
    import cupy

    options = CALLS[name] | ({"weights": cupy.asarray(WEIGHTS)} if "weights" in CALLS[name] else {})
    A = cupy.asarray(rows())
    est = second_call(emulated, A, **options)
    assert est.matrix.dtype == est.diagonal().dtype == np.float64
    assert_little_crossed(emulated)
    assert est.error > 0 and est.bias >= 0 and est.trace() > 0 and est.mahalanobis(A[:5]).shape == (5,)
    bound = est.error_of("diagonal", confidence=0.999)
    assert est.error_of(A[:D]) > 0
    assert_little_crossed(emulated, copies=20)
    assert not emulated.products["float64"] and not emulated.factorisations["float64"]
    assert worst_variance(est, rows(), **options) <= bound


@pytest.mark.parametrize(("n", "d", "options"), [(2100, 256, DIAGONAL), (4200, 512, DIAGONAL)], ids=["few", "one"])
def test_exact_scores_and_a_single_less_sketch_do_too(emulated, n, d, options):
    import cupy

    est = second_call(emulated, cupy.asarray(rows("t", n, d)), **options)
    assert len(emulated.downloads) <= 6 and max(emulated.downloads + emulated.uploads) <= SMALL * d // D
    assert not emulated.products["float64"] and worst_variance(est, rows("t", n, d)) <= options["tol"]


@pytest.mark.parametrize("kind", ["few weak directions", "many weak directions"])
@pytest.mark.parametrize("method", ["auto", "less", "less_ic", "exact"])
def test_ill_conditioned_float32_stays_there_without_tf32(emulated, kind, method):
    import cupy

    est = second_call(emulated, cupy.asarray(rows(kind)), method=method, **DIAGONAL)
    assert_little_crossed(emulated)
    assert not emulated.products["tf32"]
    assert worst_variance(est, rows(kind)) <= max(est.error_of("diagonal", confidence=0.999), 1e-8)


def test_a_result_on_the_device_is_saved_merged_and_used(emulated, tmp_path):
    import cupy

    A = rows().astype(float)
    first, second = (gs.inverse_covariance(cupy.asarray(A), 3 * D, 2, method=gs.LESS(4), rng=k) for k in (0, 1))
    emulated.clear_log()
    merged = gs.merge([first, second])
    assert np.isfinite(merged.logdet()) and merged.solve(cupy.ones(D)).shape == (D,)
    assert_little_crossed(emulated)
    expected = (first.matrix + second.matrix).get() / 2
    assert_close(merged.matrix.get(), expected, 1e-10)
    assert merged.logdet() == pytest.approx(np.linalg.slogdet(expected)[1])
    first.save(tmp_path / "first")
    assert_close(gs.merge([tmp_path / "first", second]).matrix, expected, 1e-10)
    assert_close(gs.merge([second, tmp_path / "first"]).matrix.get(), expected, 1e-10)
    assert_close(pickle.loads(pickle.dumps(merged)).matrix.get(), expected, 1e-10)
    assert_close(merged.quadratic_form(A[:3]).get(), np.einsum("ij,jk,ik->i", A[:3], expected, A[:3]), 1e-10)
    with cupy.cuda.Device(1):
        assert_close(merged.diagonal().get(), expected.diagonal(), 1e-10)


def test_a_checkpoint_of_device_sums_goes_on(emulated, tmp_path):
    import cupy

    sk = gs.Sketcher(cupy.asarray(rows()), gs.LESS(4), rng=0)
    sk.inverse_covariance(3 * D, 1, checkpoint=tmp_path / "run")
    resumed = sk.inverse_covariance(3 * D, 2, checkpoint=tmp_path / "run")
    assert_close(resumed.matrix.get(), sk.inverse_covariance(3 * D, 2).matrix.get(), 1e-5)


def test_dependent_columns_are_named_and_scored(emulated):
    import cupy

    A = gaussian(600, D)
    A[:, 7] = A[:, 1] - A[:, 2]
    with pytest.raises(gs.RankDeficientError, match="columns 1, 2, 7 are"):
        gs.inverse_covariance(cupy.asarray(A), method="exact")
    emulated.clear_log()
    scores = gs.leverage_scores(device_matrix := cupy.asarray(A))
    # CUDA has no pivoted Cholesky factorisation, so the Gram matrix comes down.
    assert [size for size in emulated.downloads if size > SMALL] == [8 * D * D]
    assert emulated.uploads.count(device_matrix.nbytes) == 1
    assert_close(scores.get(), (np.linalg.qr(np.delete(A, 7, axis=1))[0] ** 2).sum(axis=1), 1e-9)


def test_newton_steps_keep_their_hessians_there(emulated):
    import cupy

    A = gaussian(1500, D)
    y = A[:, 0] + gaussian(1500, 1, 1)[:, 0]
    X, target = cupy.asarray(A), cupy.asarray(y)
    for method in (gs.LESS(2), "exact"):
        emulated.clear_log()
        fit = gs.newton_sketch(X, target, loss="squared", method=method, m=16 * D, q=1, tol=1e-4, rng=0)
        assert max(emulated.downloads + emulated.uploads) <= SMALL
        assert_close(fit.x.get(), np.linalg.lstsq(A, y)[0], 0.02)


def two_values_a_column():
    """Each column's entries are rounded alike, which is the worst case for TF32."""
    return (np.sign(gaussian(N, D)) * np.linspace(1, 2, D)).astype(np.float32)


@pytest.mark.parametrize("make", [rows, two_values_a_column])
def test_tf32_is_used_where_tol_allows_and_its_rounding_is_in_the_bound(emulated, make):
    import cupy

    A = make()
    coarse = second_call(emulated, cupy.asarray(A), method="auto", tol=0.05)
    assert emulated.products["tf32"] == 0.75 * N * D * D
    fine = second_call(emulated, cupy.asarray(A), method="auto", tol=0.002)
    assert not emulated.products["tf32"] and "ssyrk" in emulated.calls
    errors = [true_error(est.matrix.get(), A) for est in (coarse, fine)]
    assert 10 * errors[1] < errors[0] <= coarse.error_of("spectral") <= 0.005
    assert errors[1] <= fine.error_of("spectral") <= 0.0005


def test_no_tf32_without_tol_or_on_an_older_card(emulated, monkeypatch):
    import cupy

    second_call(emulated, cupy.asarray(rows()), method="auto")
    assert set(emulated.products) == {"float64"}
    monkeypatch.setattr("gpusketch._backends.cuda.backend.has_ampere_tensor_cores", lambda: False)
    second_call(emulated, cupy.asarray(rows()), method="auto", tol=0.05)
    assert set(emulated.products) == {"float32"}


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(("n", "d"), [(2500, 256), (2500, 20), (1, 300), (2048, 3)])
def test_a_gram_matrix_is_symmetric_and_takes_half_the_work_when_it_is_large(emulated, n, d, order):
    import cupy

    A = gaussian(n, d)
    gram = CudaBackend().gram(cupy.asarray(A, order=order), None).get()
    assert_close(gram, A.T @ A)
    assert np.array_equal(gram, gram.T)
    assert emulated.products["float64"] == n * (d * (d + 1) // 2 if d >= 256 else d * d)


@pytest.mark.parametrize(("count", "batched"), [(4, False), (12, True)])
def test_a_few_large_matrices_take_plain_calls(emulated, count, batched):
    cuda, tall = CudaBackend(), gaussian(count * 2 * D, D).reshape(count, 2 * D, D)
    inverses, succeeded = cuda.invert(cuda.grams(cuda.asarray(tall)))
    assert succeeded.get().all() and all(
        ("Batched" in name) == batched for name in emulated.calls if "Size" not in name
    )
    assert_close(inverses.get(), np.linalg.inv(tall.transpose(0, 2, 1) @ tall))
