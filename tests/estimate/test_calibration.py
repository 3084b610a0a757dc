"""A quick part of the calibration table: the designs whose noise is least like a Wigner matrix."""

import numpy as np
import pytest
import scipy.stats

import gpusketch as gs
from bench.calibration import CONFIDENCES, TARGETS, Truth, rounded_trials, trials
from bench.designs import DESIGNS, Design

from ..helpers import rare_levels

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _one_thread(monkeypatch):
    monkeypatch.setenv("GPUSKETCH_NUM_THREADS", "1")  # on calls this small, starting threads takes longer than the work


def assert_plausible(misses, runs, confidence):
    assert misses <= scipy.stats.binom.isf(1e-4, runs, 1 - confidence)


@pytest.mark.parametrize(
    "name", ["rare flags", "zipf dummies", "five factors with a ridge", "rare levels with a ridge", "polynomials"]
)
def test_bounds_hold_at_every_confidence_and_tol_is_reached(name):
    found = list(trials(DESIGNS[name](), range(14)))
    assert not any(trial.warned for trial in found)
    for target in TARGETS:
        some = [trial for trial in found if trial.target == target]
        for confidence in CONFIDENCES:
            assert_plausible(sum(trial.missed(confidence) for trial in some), len(some), confidence)
    assert np.median([trial.slack for trial in found if trial.target == "diagonal"]) <= 2.5


def coverage(estimates, truth, name, confidence):
    """The bounds hold as often as they should, and are not much wider than that needs."""
    errors = np.array([truth.error(est, name) for est in estimates])
    bounds = np.array([est.error_of(truth.target(name), confidence=confidence) for est in estimates])
    assert_plausible((errors > bounds).sum(), len(errors), confidence)
    # The quantile lies furthest from the median for a single normal value. A bound may be 2.5 times as wide again.
    slack = 2.5 * scipy.stats.halfnorm.ppf(confidence) / scipy.stats.halfnorm.median()
    assert np.isfinite(bounds).all() and np.median(bounds) <= slack * np.median(errors)


def test_the_spectral_bound_on_dummies_and_under_a_ridge():
    for name, seeds in (("balanced dummies", 20), ("one factor with a ridge", 40)):
        design = DESIGNS[name]()
        runs = [gs.inverse_covariance(design.A, tol=0.2, rng=seed, **design.options) for seed in range(seeds)]
        for confidence in (0.95, 0.999):
            coverage(runs, Truth(design), "spectral", confidence)


def test_the_trace_under_a_ridge_that_leaves_one_direction():
    design = DESIGNS["one factor with a ridge"]()
    options = {"method": "countsketch", "m": 256, "q": 4} | design.options
    coverage([gs.inverse_covariance(design.A, rng=seed, **options) for seed in range(40)], Truth(design), "trace", 0.95)


@pytest.mark.parametrize("method", ["countsketch", "sparse_sign"])
@pytest.mark.filterwarnings("ignore:.*singular")
def test_streams_of_rare_levels(method):
    """The witness is a small part of one sketch, and mostly misses the rarest levels."""
    A, runs = rare_levels(3000, 8), []
    for seed in range(60):
        accumulator = gs.Accumulator(method, 32_768, 2, rng=seed, backend="numba")
        runs.append(accumulator.update(A[:1000]).update(A[1000:]).estimate())
    for name in ("diagonal", "rows"):
        coverage(runs, Truth(Design(A, {})), name, 0.9)


def test_sums_without_a_witness_get_a_bound_for_the_worst_shape():
    from dataclasses import replace

    design = DESIGNS["balanced dummies"]()
    runs = [gs.inverse_covariance(design.A, 4096, 8, method="leverage", rng=seed) for seed in range(20)]
    for est in runs:
        est._record = replace(est._record, sums=replace(est._record.sums, witness=None))
    coverage(runs, Truth(design), "spectral", 0.95)


@pytest.mark.parametrize(
    "name", ["gaussian", "cauchy rows", "lognormal entries", "five factors with a ridge", "uneven weights", "diamonds"]
)
def test_the_bounds_of_rounded_rows_hold_and_are_not_much_too_wide(name):
    found = list(rounded_trials(DESIGNS[name](), range(12)))
    assert len(found) >= 12 * len(TARGETS)
    for target in TARGETS:
        some = [trial for trial in found if trial.target == target]
        for confidence in CONFIDENCES:
            assert_plausible(sum(trial.missed(confidence) for trial in some), len(some), confidence)
    # The bound cannot know that the leverage of Cauchy rows lies in the few long ones, which are not rounded at all.
    widest = 16 if name == "cauchy rows" else 4
    assert np.median([trial.slack for trial in found if trial.target == "spectral"]) < widest


@pytest.mark.slow
@pytest.mark.parametrize("counts", [[40], [25], [30, 60]], ids=str)
def test_the_trace_is_bounded_where_rare_dummies_carry_it(counts):
    rng = np.random.default_rng(0)
    A = np.column_stack([rng.standard_normal((8000, 4)), *(rng.permutation(8000) < count for count in counts)])
    truth, runs = np.trace(np.linalg.inv(A.T @ A)), 300
    found = (gs.inverse_covariance(A, method="less_ic", tol=0.05, target="trace", rng=seed) for seed in range(runs))
    assert_plausible(
        sum(abs(np.log(est.trace() / truth)) > np.log1p(est.error_of("trace")) for est in found), runs, 0.95
    )
