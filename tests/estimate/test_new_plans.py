"""`tol` is reached where the first plan falls short, and a warning names what stands in the way."""

import numpy as np
import pytest

import gpusketch as gs
from gpusketch._estimate import routes, shortfall

from ..helpers import assert_close, coherent, gaussian, heavy_tailed, student, true_error


def repeated_rows():
    """Few distinct rows, so that the errors in their coarse scores do not average out."""
    return np.linalg.qr(gaussian(40, 40))[0][np.arange(20_000) % 40]


def worst(est, A, rows):
    ratios = est.quadratic_form(rows) / (rows @ np.linalg.inv(A.T @ A) * rows).sum(axis=1)
    return max(ratios.max() - 1, 1 / ratios.min() - 1)


@pytest.fixture
def changes(monkeypatch):
    made = []

    def spy(stages, job, plan, change):
        made.append(change)
        return shortfall.changed_plan(stages, job, plan, change)

    monkeypatch.setattr(routes, "changed_plan", spy)
    return made


@pytest.mark.slow
def test_a_variance_that_the_columns_do_not_show(coarse_scores, changes):
    A = repeated_rows()
    runs = [gs.inverse_covariance(A, tol=0.1, target=A[:40], rng=seed) for seed in range(12)]
    assert changes and max(est.error_of(A[:40]) for est in runs) <= 0.1
    assert sum(worst(est, A, A[:40]) > 0.1 for est in runs) <= 3  # more has a chance of 0.2%
    merged = gs.merge(runs)
    assert worst(merged, A, A[:40]) < merged.error_of(A[:40], confidence=0.999) < 0.1


@pytest.mark.slow
def test_better_scores_where_the_sizes_are_given(coarse_scores, changes):
    A = repeated_rows()
    est = gs.inverse_covariance(A, 400, method=gs.LESS(2), tol=0.08, rng=0)
    assert [change.rescores for change in changes] == [True]
    assert true_error(est, A) <= 0.08


def test_larger_sketches_where_the_correction_is_given(changes):
    A = gaussian(2000, 60)
    est = gs.inverse_covariance(A, tol=0.1, target="trace", correction="none", rng=0)
    assert changes and est.trace() == pytest.approx(np.trace(np.linalg.inv(A.T @ A)), rel=0.1)


def test_larger_sketches_where_q_is_given(changes):
    A = repeated_rows()[:2000]
    est = gs.inverse_covariance(A, q=2, method=gs.LESS(4), tol=0.1, target=A[:40], rng=0)
    assert changes and est.q == 2 and worst(est, A, A[:40]) <= 0.1


@pytest.mark.slow
def test_a_checkpoint_holds_the_last_plan(coarse_scores, tmp_path, changes):
    A, options = repeated_rows(), {"m": 400, "method": gs.LESS(2), "rng": 0, "checkpoint": tmp_path / "run.npz"}
    first = gs.inverse_covariance(A, tol=0.08, **options)
    finer = gs.inverse_covariance(A, tol=0.06, **options)
    assert len(changes) == 1 and finer.q > first.q
    exact_scores = gs.inverse_covariance(A, 400, finer.q, method=gs.LESS(2, leverage="exact"), rng=0)
    assert_close(finer.matrix, exact_scores.matrix, 1e-9)


@pytest.mark.parametrize(
    ("A", "options", "cause"),
    [
        (gaussian(500, 7), {"correction": 1.5}, "correction=1.5 leaves it"),
        (gaussian(500, 7), {"m": 32, "q": 20}, "raise q or m"),
        (heavy_tailed(500, 7), {"m": 16, "method": "less_uniform"}, "raise m"),
        (coherent(100, 4), {"method": gs.SparseIID(4)}, r"SparseIID\(nnz_per_column=4\) does not suit"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*singular")
@pytest.mark.slow
def test_a_warning_names_the_cause(A, options, cause):
    with pytest.warns(gs.SketchWarning, match=f"tol=0.1 was not reached.*{cause}"):
        gs.inverse_covariance(A, tol=0.1, rng=0, **options)


def test_runs_whose_sizes_differ_merge_by_their_rows():
    A = student(3000, 6)
    parts = [gs.inverse_covariance(A, tol=tol, ridge=9.0, rng=seed) for seed, tol in enumerate([0.3, 0.05])]
    rows = [part.m * part.q for part in parts]
    merged = gs.merge(parts)
    assert parts[0].m != parts[1].m and merged.m == sum(rows) // merged.q
    assert_close(merged.matrix, np.average([part.matrix for part in parts], axis=0, weights=rows))
    assert merged.error_of("diagonal") == pytest.approx(parts[1].error_of("diagonal"), rel=0.15)
