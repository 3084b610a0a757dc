import numpy as np
import pytest

import gpusketch as gs

from ..helpers import assert_close, gaussian, rare_levels, student, true_error

ASK = {"method": "auto", "tol": 0.2, "target": "diagonal", "backend": "numba"}


@pytest.mark.parametrize("tol", [None, 0.1])
def test_a_small_problem_is_exact(backend, tol):
    A = gaussian(200, 4)
    sk = gs.Sketcher(A, "auto", rng=0, backend=backend)
    for est in (gs.inverse_covariance(A, tol=tol, method="auto", backend=backend), sk.inverse_covariance(tol=tol)):
        assert est.q == 0
        assert_close(est.matrix, np.linalg.inv(A.T @ A))
    assert_close(sk.sketch(9), gs.sketch(A, 9, rng=0))


@pytest.mark.slow
def test_it_sketches_easy_and_hard_data_and_turns_exact_on_a_bias(tmp_path):
    easy, hard = student(400_000, 256), rare_levels(400_000, 256) + 0.5
    # On the hard data, rounding costs less than a second sketch where there are integer instructions.
    for A, routes in ((easy, ["one sketch"]), (hard, ["one sketch", "rounded"])):
        est = gs.inverse_covariance(A, rng=0, **ASK)
        assert est.route in routes and est.error_of("diagonal") <= 0.2
        assert np.abs(np.log(est.diagonal() / np.linalg.inv(A.T @ A).diagonal())).max() <= np.log(1.2)
        if est.q:
            assert_close(est.matrix, gs.inverse_covariance(A, rng=0, **ASK | {"method": "less_ic"}).matrix)
    assert not gs.inverse_covariance(easy, rng=0, **ASK | {"tol": 0.005}).q
    sampled = gs.inverse_covariance(easy, rng=1, **ASK | {"method": "less"})
    spread = gs.inverse_covariance(easy, rng=0, **ASK)
    assert gs.merge([spread, sampled]).error_of("diagonal") < 0.2
    # A bias shows only in the sketches. The exact answer then takes their place in the checkpoint.
    for _ in range(2):
        est = gs.inverse_covariance(easy, rng=0, correction=2.0, checkpoint=tmp_path / "run.npz", **ASK)
        assert est.q == gs.load(tmp_path / "run.npz").q == 0
        assert true_error(est, easy) <= est.error_of() <= 0.05


def test_another_problems_checkpoint_is_left_alone(tmp_path):
    gs.inverse_covariance(gaussian(50, 3), checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="left untouched.*fingerprint"):
        gs.inverse_covariance(gaussian(50, 3, 1), checkpoint=tmp_path / "run.npz", **ASK)
    assert gs.load(tmp_path / "run.npz").q == 100


def test_runs_under_auto_merge_whichever_route_they_took(tmp_path):
    A = gaussian(3000, 4)
    exact, sketched = (gs.inverse_covariance(A, rng=0, **ASK | {"method": method}) for method in ("auto", "less"))
    exact.save(tmp_path / "exact.npz")
    assert_close(gs.merge([sketched, tmp_path / "exact.npz", exact]).matrix, np.linalg.inv(A.T @ A))
    with pytest.raises(ValueError, match="different data.*fingerprint"):
        gs.merge([exact, gs.inverse_covariance(2 * A, **ASK)])
