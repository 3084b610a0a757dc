"""Every route to an inverse gives the same answer within its own bound, and refuses the same columns."""

import warnings
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpusketch as gs

from ..helpers import true_error

N, D = 6000, 6


def streamed(A, weights, center, pinv, **options):
    stream = gs.Accumulator(center=center, **options)
    for rows, some in zip(np.array_split(A, 3), np.array_split(weights, 3), strict=True):
        stream.update(rows, some)
    return stream.estimate(pinv=pinv)


def called(**fixed):
    return lambda A, **options: gs.inverse_covariance(A, rng=0, **fixed, **options)


ROUTES = [
    ("exact", called(method="exact")),
    ("exact", called(method="auto", tol=0.01)),
    ("exact", streamed),
    ("exact", gs.inverse_gram),
    ("rounded", partial(streamed, precision="16bit", rng=0)),
    ("one sketch", called(method="less_ic", tol=0.3)),
    ("average", called(m=200, q=16)),
]


@st.composite
def problems(draw):
    """Whole numbers times powers of two, so that every dtype holds the same values."""
    dtype = draw(st.sampled_from(["f8", "f4", "f2", "i8", "u1"]))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    A = rng.integers(0, 30, (N, D)) + draw(st.sampled_from([0, 90] + [30_000] * (dtype in ("f8", "i8"))))
    is_dependent = draw(st.booleans())
    A[:, 4] = A[:, 0] + A[:, 2] if is_dependent else A[:, 4]
    scales = 2.0 ** rng.integers(-20, 20, D) if dtype in ("f8", "f4") and draw(st.booleans()) else 1
    weights = draw(st.sampled_from([np.ones(N), rng.uniform(0, 2, N)]))
    return (A * scales).astype(dtype), {"weights": weights, "center": draw(st.booleans())}, is_dependent


@pytest.mark.slow
@given(problems())
def test_every_route_gives_the_inverse_or_names_the_same_columns(problem):
    A, options, is_dependent = problem
    weights = options["weights"]
    rows = A - np.average(A.astype(float), axis=0, weights=weights) if options["center"] else A
    for route, call in ROUTES:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            est = call(A, pinv=is_dependent, **options)
        assert est.rank == D - is_dependent and est.route == route and f"route={route!r}" in repr(est)
        if not is_dependent:
            assert true_error(est, rows, weights=weights) <= max(1.5 * est.error_of(), 1e-6) < 1
            continue
        with pytest.raises(gs.RankDeficientError) as refusal:
            call(A, pinv=False, **options)
        assert refusal.value.columns == (0, 2, 4)
