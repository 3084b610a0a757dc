"""Rows that are rounded at random: in `inverse_gram`, in streams, and under the solvers."""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.stats

import gpusketch as gs
from tests.helpers import ROOT, assert_close, conditioned, gaussian, student, true_error, true_scores

N, D = 6000, 24


@pytest.fixture
def rounding(monkeypatch):
    """Makes it the cheapest route for a matrix of any size."""
    for module in ("_linalg.widths", "_models.lstsq.solve"):
        name = "rounding_pays" if "widths" in module else "rounded_solve_pays"
        monkeypatch.setattr(f"gpusketch.{module}.{name}", lambda rows, *_: not rows.sparse)
    monkeypatch.setattr("gpusketch._models.lstsq.solve.is_small", lambda n, d: False)


def mixed_rows(n=N, d=D):
    return student(n, d) @ (np.eye(d) + gaussian(d, d, 1) / d) + 0.5


def streamed(A, precision, pieces=3, **options):
    stream = gs.Accumulator(precision=precision, **options)
    for batch in np.array_split(A, pieces):
        stream.update(batch)
    return stream


def test_without_tol_it_is_the_exact_inverse(backend):
    A, weights = mixed_rows(500, 6), np.linspace(0, 2, 500)
    est = gs.inverse_gram(A, weights=weights, damp=0.1, backend=backend)
    gram = A.T * weights @ A
    assert est.route == "exact" and est.ridge == pytest.approx(0.1 * gram.diagonal().mean())
    assert_close(est.matrix, np.linalg.inv(gram + est.ridge * np.eye(6)))


@pytest.mark.parametrize("tol", [0.2, 0.002])
@pytest.mark.parametrize("dtype", ["f8", "f4", "f2", "i2"])
def test_tol_holds_for_every_dtype(rounding, backend, tol, dtype):
    A = (100 * mixed_rows()).astype(dtype)
    est = gs.inverse_gram(A, tol, rng=0, backend=backend)
    assert true_error(est, A) < est.error_of(confidence=0.999) and est.error_of() <= tol
    if (backend, dtype) == ("cuda", "f2"):  # Tensor cores take it as it is.
        assert est.route == "exact"
    else:
        assert est.route == "rounded" and "route='rounded'" in repr(est) and est.error_of() < 10 * true_error(est, A)


@pytest.mark.parametrize("form", ["Fortran order", "strided", "memory map", "dask"])
def test_every_layout_takes_weights_centring_and_damping(rounding, form, tmp_path):
    A, weights = mixed_rows() + 1e6, np.random.default_rng(0).uniform(0, 2, N)
    np.save(tmp_path / "A.npy", A)
    given = {
        "Fortran order": np.asfortranarray(A),
        "strided": np.repeat(A, 2, axis=1)[:, ::2],
        "memory map": np.load(tmp_path / "A.npy", mmap_mode="r"),
        "dask": da.from_array(A, (2500, D)),
    }[form]
    est = gs.inverse_gram(given, 0.01, weights=weights, center=True, damp=0.01, rng=0, backend="numba")
    centred = A - np.average(A, axis=0, weights=weights)
    assert est.ridge == pytest.approx(0.01 * (weights @ centred**2).mean(), rel=1e-4)
    assert est.route == "rounded" and true_error(est, centred, est.ridge, weights) < est.error_of() <= 0.01


def test_bad_input_is_refused_as_on_the_exact_route(rounding, backend):
    A = mixed_rows()
    A[:, 3] = A[:, 1] - A[:, 2]
    with pytest.raises(gs.RankDeficientError) as refusal:
        gs.inverse_gram(A, 0.1, backend=backend)
    assert refusal.value.columns == (1, 2, 3)
    assert gs.inverse_gram(A, 0.1, pinv=True, backend=backend).rank == D - 1
    A[4321, 7] = np.nan
    with pytest.raises(ValueError, match="NaN.*row 4321, column 7"):
        gs.inverse_gram(A, 0.1, damp=0.01, backend=backend)


@pytest.mark.parametrize("scale", [1e-30, 1e18])
def test_columns_of_extreme_size(rounding, scale):
    A = mixed_rows().astype(np.float32)
    A[:, 2] *= scale
    est = gs.inverse_gram(A, 0.01, rng=0, backend="numba")
    assert true_error(est, A) < max(est.error_of(), 1e-9) <= 0.01


def test_the_rounded_gram_matrix_has_no_bias():
    """Repeated rows would add up the errors of rounding to nearest, and their squares would show on the diagonal."""
    A = np.tile(np.r_[0.01 * gaussian(62, 4), [[1] * 4, [-1] * 4]], (32, 1))
    errors = np.array([streamed(A, "8bit", 1, rng=seed, backend="numpy").gram() - A.T @ A for seed in range(200)])
    statistics = errors.mean(axis=0) / scipy.stats.sem(errors)
    assert np.abs(statistics).max() < scipy.stats.t.isf(1e-4, 199)


def test_a_result_is_saved_with_its_bound_and_is_not_merged(rounding, tmp_path):
    est = gs.inverse_gram(mixed_rows(), 0.1, rng=0)
    est.save(tmp_path / "est.npz")
    for back in (gs.load(tmp_path / "est.npz"), pickle.loads(pickle.dumps(est))):
        assert back.route == "rounded" and back.error_of("diagonal") == est.error_of("diagonal")
    with pytest.raises(ValueError, match="inverse_gram"):
        gs.merge([est, gs.inverse_gram(mixed_rows(), 0.1, rng=1)])


def test_an_estimate_that_the_exact_product_would_have_beaten_says_so():
    assert "see inverse_gram" in repr(gs.inverse_covariance(gaussian(2000, 8), rng=0))
    assert "inverse_gram" not in repr(gs.inverse_covariance(gaussian(50_000, 300), m=700, q=1, method=gs.LESS(1)))


@pytest.mark.parametrize("precision", ["8bit", "16bit"])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("growth", [1e-4, 1e4])
def test_a_stream_may_change_its_scale_halfway(backend, precision, center, growth):
    A = mixed_rows()
    A[N // 2 :, ::2] *= growth
    est = streamed(A, precision, 4, center=center, rng=0, backend=backend).estimate()
    error = true_error(est, A - center * A.mean(axis=0))
    assert est.route == "rounded" and est.error_of() / 10 < error < est.error_of(confidence=0.999) < 0.1


def test_streams_merge_and_go_on_after_a_restart(backend, tmp_path):
    A = mixed_rows()
    streamed(A[:2000], "8bit", center=True, rng=0, backend=backend).save(tmp_path / "first.npz")
    stream = gs.Accumulator.load(tmp_path / "first.npz", backend=backend).update(A[2000:4000])
    est = stream.merge(streamed(A[4000:], "8bit", center=True, rng=1)).estimate()
    assert true_error(est, A - A.mean(axis=0)) < est.error_of() < 0.1


def test_shards_that_share_a_seed_get_a_wider_bound():
    A = mixed_rows()
    twice = streamed(A, "8bit", rng=0).merge(streamed(A, "8bit", rng=0)).estimate()
    assert twice.error_of() == pytest.approx(streamed(A, "8bit", rng=0).estimate().error_of(), rel=0.02)


def test_a_refused_batch_changes_nothing(backend):
    stream, bad = streamed(mixed_rows(), "16bit", backend=backend), mixed_rows()
    before, bad[5, 5] = stream.gram(), np.inf
    with pytest.raises(ValueError, match="infinity in row 5"):
        stream.update(bad)
    assert np.array_equal(stream.gram(), before) and stream.n == N


def test_the_memory_of_a_stream_does_not_grow():
    stream, batch = gs.Accumulator(precision="8bit", center=True, backend="numba"), student(2048, 8) ** 3
    stream.update(batch)
    tracemalloc.start()
    sizes = []
    for _ in range(600):
        stream.update(batch)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(sizes[300:]) < 1.5 * max(sizes[:300])


def test_a_version_4_file():
    est, A = gs.load(ROOT / "tests" / "fixtures" / "format-4.npz"), (np.arange(15_000).reshape(-1, 3) ** 2 % 1009) / 7
    assert est.route == "rounded" and est.error_of() / 10 < true_error(est, A) < est.error_of() < 0.01


def test_least_squares_keeps_its_digits(rounding, backend):
    A, y = mixed_rows(), gaussian(N, 1, 2)[:, 0]
    solved = gs.lstsq(A, y, rng=0, backend=backend)
    assert solved.route == "rounded"
    assert_close(solved.x, np.linalg.lstsq(A, y)[0], 1e-12)


def test_a_regression_keeps_its_tol(rounding, backend):
    import statsmodels.api as sm

    A, y = mixed_rows(20_000), gaussian(20_000, 1, 2)[:, 0]
    fit, wanted = gs.regress(A, y, tol=0.001, rng=0, backend=backend), sm.OLS(y, sm.add_constant(A)).fit()
    assert fit.route == "rounded" and np.abs((fit.coefficients - wanted.params) / wanted.bse).max() < 1e-4
    assert 0 < np.abs(fit.standard_errors.value / wanted.bse - 1).max() < fit.standard_errors.error < 0.0005


def test_newton_steps_reach_the_same_optimum(rounding, backend):
    import statsmodels.api as sm

    A = mixed_rows()
    y = A[:, 0] + 2 * gaussian(N, 1, 2)[:, 0] > 0
    found = gs.newton_sketch(A, y, method="exact", rng=0, backend=backend)
    assert found.converged
    assert_close(found.x, sm.Logit(y, A).fit(disp=0, tol=1e-12).params, 1e-7)


@pytest.mark.slow
def test_scores_and_singular_values_keep_their_tol(rounding):
    A = student(40_000, 400) * np.arange(1, 401) ** -0.5
    ratios = gs.leverage_scores(A, tol=0.5, rng=0) / true_scores(A)
    assert np.mean(np.maximum(ratios, 1 / ratios) > 1.5) < 0.05
    values = gs.svd(A, 50, tol=0.01, rng=0)[1]
    assert 0 < np.abs(values / np.linalg.svd(A, compute_uv=False)[:50] - 1).max() < 0.01


@pytest.mark.slow
def test_a_damped_sketch_stays_rounded_where_its_first_factor_is_rough(rounding):
    A = conditioned(20_000, 400, 250)[0].astype(np.float32)
    est = gs.inverse_covariance(A, method="less_ic", tol=0.05, target="diagonal", damp=1e-4, rng=0)
    assert est.route == "one sketch" and est._record.dither is not None
    exact = np.linalg.inv(A.T.astype(float) @ A + est.ridge * np.eye(400))
    assert abs(est.diagonal() / exact.diagonal() - 1).max() <= est.error_of("diagonal") <= 0.05
