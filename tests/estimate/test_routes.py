"""The route follows from the shape and the options. No entry is read, so the matrices take no memory."""

import numpy as np
import pytest

import gpusketch as gs
from gpusketch._data.checked import check_matrix
from gpusketch._estimate.costs import automatic_family
from gpusketch._estimate.job import open_job

OPEN = dict.fromkeys(["m", "q", "progress", "checkpoint", "client"]) | {"start": 0, "correction": "auto"}


def route(n, d, tol, target, dtype=np.float64, **options):
    rows = check_matrix(np.broadcast_to(dtype(1), (n, d)), backend="numba").rows
    with open_job(**OPEN | options, tol=tol, target=target, confidence=0.95) as job:
        return automatic_family(rows, job)


@pytest.mark.parametrize(
    ("n", "d", "tol", "target", "sketched"),
    [
        (2_000_000, 16, 0.3, "diagonal", False),
        (2_000_000, 256, 0.05, "diagonal", True),
        (2_000_000, 256, 0.1, "spectral", True),
        (2_000_000, 256, 0.01, "spectral", False),
        (2_000_000, 256, 1e-300, "trace", False),
        (250_000, 1024, 0.05, "diagonal", True),
        (250_000, 1024, 0.1, "spectral", False),
        (5000, 1024, 0.5, "trace", False),
    ],
)
def test_the_choice_from_the_shape(n, d, tol, target, sketched):
    assert (route(n, d, tol, target) is not None) == sketched


@pytest.mark.parametrize("shape", [(393_216, 768), (150_000, 4096), (1_000_000, 256)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_variances_take_one_sketch(shape, dtype):
    assert route(*shape, 0.05, "diagonal", dtype) == gs.LESSIC()


def test_the_cost_of_the_bound_counts():
    assert route(100_000, 512, 0.1, np.ones((10, 512))) is not None
    assert route(100_000, 512, 0.1, np.ones((17_000, 512))) is None


def test_many_small_sketches_of_the_callers_choice_are_sampled():
    assert route(2_000_000, 256, 0.05, "diagonal", m=2048) == gs.LESS()
    assert route(2_000_000, 256, 0.05, "diagonal", m=2048, q=2) is None


def test_a_sketch_that_would_take_gigabytes_is_drawn_in_parts():
    assert route(50_000_000, 1024, 0.1, "spectral") == gs.LESS()
