"""One LESS-IC sketch, factored once. Its errors are checked against NumPy, and its noise against the χ² law."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.stats

import gpusketch as gs
from gpusketch._estimate import one_sketch

from ..helpers import assert_close, coherent, conditioned, dense, gaussian, rare_levels, sparse, student

ASK = {"method": "less_ic", "tol": 0.15, "target": "diagonal"}


def ratios(est, A, ridge=0.0):
    R = np.linalg.qr(np.vstack([dense(A).astype(float), np.sqrt(ridge) * np.eye(A.shape[1])]), mode="r")
    return est.diagonal() / (np.linalg.inv(R) ** 2).sum(axis=1)


def worst(est, A, ridge=0.0):
    found = ratios(est, A, ridge)
    return max(found.max() - 1, 1 / found.min() - 1)


@pytest.fixture
def inverted(monkeypatch):
    """The sketches that were factored."""
    sketches, invert = [], one_sketch.invert_sketch

    def spy(matrix, sketch, *rest):
        sketches.append(sketch)
        return invert(matrix, sketch, *rest)

    monkeypatch.setattr(one_sketch, "invert_sketch", spy)
    return sketches


def test_the_estimate_is_the_corrected_inverse_of_one_sketch(inverted):
    est = gs.inverse_covariance(student(20_000, 12), rng=0, **ASK)
    (sketch,) = inverted
    assert est.q == 1 and sketch.shape == (est.m, 12)
    assert_close(est.matrix, np.linalg.inv(sketch.T @ sketch) * (est.m - 13) / est.m)
    assert est.error_of("diagonal") <= 0.15 < est.error_of() and 0 < est.error < est.error_of() and est.bias < 1e-9
    assert "tol=0.15 for target='diagonal', spectral error=" in repr(est)


@pytest.mark.slow
@pytest.mark.parametrize("make", [student, sparse, coherent])
@pytest.mark.parametrize("options", [{}, {"center": True, "weights": np.linspace(0, 2, 3000), "ridge": 5.0}])
def test_every_backend_gives_the_same_estimate(backend, make, options):
    A = make(3000, 6)
    est, expected = (gs.inverse_covariance(A, rng=0, backend=x, **ASK, **options) for x in (backend, "numpy"))
    assert est.settings == expected.settings and est.q == 1
    assert est.settings["fingerprint"] == gs.inverse_covariance(A, method="exact").settings["fingerprint"]
    assert_close(est.matrix, expected.matrix, 1e-9)
    assert est.error_of("diagonal") == pytest.approx(expected.error_of("diagonal"))
    assert est.error_of() == pytest.approx(expected.error_of(), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("make", [student, coherent])
def test_dask_chunks_give_the_same_estimate(make):
    import dask.array

    A = make(9000, 8) + 1
    with dask.config.set(scheduler="synchronous"):
        est = gs.inverse_covariance(dask.array.from_array(A, (2500, 8)), center=True, rng=0, **ASK)
    expected = gs.inverse_covariance(A, center=True, rng=0, **ASK)
    assert est.settings == expected.settings
    assert_close(est.matrix, expected.matrix, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("ridge", [0.0, 2e4])
def test_a_barely_tall_sketch_is_unbiased(ridge):
    """Without γ the mean ratio would be 1.33, and with the γ of no ridge about 0.94 under the ridge."""
    A, seeds = student(12_000, 256).astype(np.float32), 8
    runs = [gs.inverse_covariance(A, ridge=ridge, rng=seed, **ASK | {"tol": 0.6}) for seed in range(seeds)]
    assert {(est.m, est.q) for est in runs} == {(1024, 1)}
    found = np.array([ratios(est, A, ridge) for est in runs])
    deviation = np.sqrt(2 / (1024 - 256))
    assert abs(found.mean() - 1) < 5 * deviation / np.sqrt(found.size) + 0.005  # the second order, (d/m)²/12
    assert found.std() < 1.1 * deviation


@pytest.mark.slow
@pytest.mark.parametrize("make", [student, rare_levels, coherent])
def test_the_rows_needed_do_not_depend_on_the_data(make, inverted):
    A = make(60_000, 96)
    est = gs.inverse_covariance(A, rng=0, **ASK | {"tol": 0.05})
    gaussian_rows = 2 * (scipy.stats.norm.isf(0.025 / 96) / np.log(1.05)) ** 2
    assert est.q == 1 and est.m - 96 < 1.5 * gaussian_rows
    assert len(inverted) == (1 if make is student else 2)
    assert worst(est, A) <= 0.05 and est.error_of("diagonal") <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "condition", "scale"),
    [(np.float32, 1e3, 1), (np.float32, 3e5, 1), (np.float64, 1e10, 1), (np.float32, 1, 1e-30), (np.float32, 1, 1e37)],
)
def test_ill_conditioned_and_extreme_matrices(dtype, condition, scale):
    A = (np.linalg.qr(gaussian(20_000, 64))[0] @ conditioned(64, 64, condition)[0] * scale * 100).astype(dtype)
    est = gs.inverse_covariance(A, rng=0, **ASK | {"tol": 0.03})
    assert est.error_of("diagonal") <= 0.03 and worst(est, A) <= est.error_of("diagonal", confidence=0.999) < 0.05


@pytest.mark.slow
def test_heavy_rows_that_collide_do_not_pass_for_dependent_columns():
    A = np.eye(3000, 200)
    for seed in range(3):  # among 200 rows in about 1,000 buckets, some always collide
        assert worst(gs.inverse_covariance(A, rng=seed, **ASK | {"tol": 0.3}), A) <= 0.3


def test_bad_entries_and_dependent_columns_are_named():
    A = gaussian(5000, 6)
    with pytest.raises(gs.RankDeficientError, match="columns 2, 6"):
        gs.inverse_covariance(np.c_[A, A[:, 2]], rng=0, **ASK)
    A[4000, 3] = np.inf
    with pytest.raises(ValueError, match="infinity in row 4000, column 3"):
        gs.inverse_covariance(A, rng=0, **ASK)


@pytest.mark.parametrize("make", [student, coherent])
def test_saving_and_merging(make, tmp_path):
    A = make(20_000, 10)
    parts = [gs.inverse_covariance(A, ridge=3.0, rng=seed, **ASK) for seed in range(4)]
    parts[0].save(tmp_path / "one.npz")
    for back in (gs.load(tmp_path / "one.npz"), pickle.loads(pickle.dumps(parts[0]))):
        assert np.array_equal(back.matrix, parts[0].matrix) and repr(back) == repr(parts[0])
        assert back.error_of("diagonal") == parts[0].error_of("diagonal")
    assert gs.merge(parts[:1]).error_of("diagonal") == pytest.approx(parts[0].error_of("diagonal"), rel=0.01)
    merged = gs.merge([tmp_path / "one.npz", *parts[1:]])
    assert_close(merged.matrix, np.average([part.matrix for part in parts], axis=0, weights=[x.m for x in parts]))
    assert merged.error_of("diagonal") == pytest.approx(parts[0].error_of("diagonal") / 2, rel=0.25)


@pytest.mark.parametrize("make", [student, coherent])
def test_a_checkpoint_is_not_drawn_again_and_can_be_asked_for_more(make, tmp_path, inverted):
    A, path = make(20_000, 10), tmp_path / "run.npz"
    first = gs.inverse_covariance(A, checkpoint=path, **ASK)
    inverted.clear()
    assert np.array_equal(gs.inverse_covariance(A, checkpoint=path, **ASK).matrix, first.matrix) and not inverted
    with pytest.raises(ValueError, match="left untouched.*fingerprint"):
        gs.inverse_covariance(2 * A, checkpoint=path, **ASK)
    finer = gs.inverse_covariance(A, checkpoint=path, **ASK | {"tol": 0.08})
    assert finer.runs[0].key == first.runs[0].key and gs.load(path).error_of("diagonal") <= 0.08


def test_further_sketches_follow_one_that_falls_short(tmp_path):
    """With a single entry even for rows of leverage 1, collisions are too likely for one sketch to be trusted."""
    A, options = rare_levels(4000, 40), ASK | {"method": gs.LESSIC(1), "ridge": 0.1, "rng": 1}
    est = gs.inverse_covariance(A, checkpoint=tmp_path / "run.npz", **options)
    assert est.q > 1 and worst(est, A, 0.1) <= 0.15 and est.error_of("diagonal") <= 0.15
    assert_close(gs.inverse_covariance(A, checkpoint=tmp_path / "run.npz", **options).matrix, est.matrix)


@pytest.mark.slow
def test_memory_is_the_sketch_and_a_few_square_matrices():
    A = student(30_000, 1536).astype(np.float32)
    tracemalloc.start()
    est = gs.inverse_covariance(A, rng=0, backend="numba", **ASK | {"tol": 0.1})
    assert est.matrix.shape == (1536, 1536)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * est.m * 1536 + 5 * 8 * 1536**2
