import matplotlib
import numpy as np
import pytest

import gpusketch as gs

from ..helpers import coherent, gaussian, heavy_tailed, true_error, true_scores

matplotlib.use("agg")


def test_rows_report_what_the_sketches_give(backend):
    A = heavy_tailed(200, 4)
    study = gs.bias_study(A, {"mine": gs.LESS(2)}, [16, 24], 11, correction="none", rng=3, backend=backend)
    for row, m in zip(study, (16, 24), strict=True):
        each = gs.inverse_estimates(A, m, 11, method=gs.LESS(2), correction="none", rng=3)
        assert (row.method, row.m, row.q, row.rejected, row.gamma) == ("mine", m, 11, 0, 1)
        assert row.single_error == pytest.approx(np.median([true_error(Q, A) for Q in each]))
        assert dict(row.curve) == pytest.approx({q: true_error(each[:q].mean(axis=0), A) for q in (1, 2, 4, 8, 11)})
        errors = [true_error(each.mean(axis=0) / (row.best_gamma * nudge), A) for nudge in (1, 0.99, 1.01)]
        assert np.argmin(errors) == 0 and row.seconds > 0


@pytest.mark.parametrize(("d", "q"), [(1, 50), (3, 4), (3, 100), (12, 30)])
@pytest.mark.slow
def test_noise_is_not_reported_as_bias(d, q):
    rows = [gs.bias_study(gaussian(40, d), "gaussian", 6 * d + 6, q, rng=seed)[0] for seed in range(40)]
    assert not any(row.bias or row.best_bias for row in rows)


def test_a_known_bias_is_found():
    (row,) = gs.bias_study(gaussian(40, 7), "gaussian", 32, 3000, correction="none", rng=0)
    assert row.bias == pytest.approx(32 / 24 - 1, abs=row.noise)
    assert row.best_gamma == pytest.approx(32 / 24, rel=row.noise) and row.best_bias == 0


def test_table_frame_and_plot_with_a_method_that_always_fails():
    study = gs.bias_study(coherent(5000, 8), ["less", "uniform"], 32, 20, rng=0)
    assert study[1].rejected == 1 and np.isnan([study[1].error, study[1].bias, study[1].best_bias]).all()
    header, less, uniform = str(study).splitlines()
    assert "noise" in header and "in noise" in less and "100.0%" in uniform
    assert study.to_frame().set_index("method").loc["less", "error"] == study[0].error
    assert study.to_frame(curves=True).q.tolist() == [1, 2, 4, 8, 16, 20] * 2
    lines = study.plot().lines
    assert [line.get_label() for line in lines] == ["less", "uniform (100% singular)"]
    assert lines[0].get_ydata()[-1] == study[0].error


@pytest.mark.parametrize(("methods", "m"), [([], 20), ("less", []), ("exact", 20), ("less", [20, 3]), ("haar", 99)])
def test_bad_studies(methods, m):
    with pytest.raises(ValueError):
        gs.bias_study(gaussian(50, 3), methods, m, 5)


def test_distortion():
    A = heavy_tailed(100, 3)
    sketches = gs.sketch(A, 20, 2, rng=0)
    expected = [true_error(np.linalg.inv(B.T @ B), A) for B in sketches]
    assert gs.diagnostics.distortion(sketches, A) == pytest.approx(expected)
    assert gs.diagnostics.distortion(2 * A, A) == pytest.approx(3)
    assert gs.diagnostics.distortion(A[:2], A) == np.inf
    with pytest.raises(ValueError, match="sketch must be S·A"):
        gs.diagnostics.distortion(A.T, A)


def test_datasets():
    assert np.linalg.cond(gs.datasets.ill_conditioned(200, 6, condition=1e7, rng=0)) == pytest.approx(1e7)
    assert (true_scores(gs.datasets.coherent(200, 6, spikes=4, rng=0)) > 1 - 1e-12).sum() == 4
    assert true_scores(gs.datasets.heavy_tailed(2000, 6, rng=0)).max() > 0.3
    assert true_scores(gs.datasets.gaussian(2000, 6, rng=0)).max() < 0.02
    assert true_scores(gs.datasets.lower_bound(2)) == pytest.approx([0.25, 0.75, 0.5, 0.5])
    with pytest.raises(ValueError, match="n must be at least 5"):
        gs.datasets.gaussian(3, 5)
