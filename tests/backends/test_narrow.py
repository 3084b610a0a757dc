"""The tuned CPU's Gram matrix of a few columns, and the digest from the same read, beside NumPy's."""

import tracemalloc

import numpy as np
import pytest

import gpusketch as gs
from gpusketch._backends.digest import block_digest, digest_keys
from gpusketch._backends.numba.backend import NumbaBackend
from gpusketch._backends.protocol import Operand
from gpusketch._base.types import FLOAT32, FLOAT64

from ..helpers import assert_close, gaussian

LAYOUTS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "rows of a Fortran array": lambda A: np.asfortranarray(np.vstack([A, np.full_like(A, np.nan)]))[: len(A)],
}
# Around the edges of a register tile, a transposed tile, a run of rows, and the widest matrix that the kernel takes.
SHAPES = [(n, d) for n in (1, 9, 17, 255, 513, 2501) for d in (1, 2, 3, 4, 7, 8, 9, 20, 63, 65, 128)]


@pytest.mark.parametrize("d", [1, 2, 3, 7, 8, 9, 20, 63, 64, 65, 128, 129])
@pytest.mark.parametrize("n", [1, 9, 10, 11, 2501])
def test_weighted_gram_matrices(n, d):
    A, roots = gaussian(n, d), np.linspace(1, 2, n)
    assert_close(NumbaBackend().fastest_gram(A, roots), A.T * roots**2 @ A, 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("stored", "multiplied"), [(FLOAT64, FLOAT64), (FLOAT32, FLOAT64), (FLOAT32, FLOAT32)], ids=str
)
def test_one_read_gives_the_gram_matrix_and_the_digest(monkeypatch, layout, stored, multiplied):
    monkeypatch.setattr("gpusketch._backends.numba.backend._TASK_BYTES", 2**17)
    monkeypatch.setattr("gpusketch._backends.numba.backend._SMALLEST_TASK_BYTES", 2**16)
    for n, d in SHAPES:
        A = gaussian(n, d).astype(stored)
        A[n // 2, 0] = -0.0
        operand = Operand(LAYOUTS[layout](A), stored, None, offset=1000)
        found = NumbaBackend().fused_gram_and_digest(operand, multiplied)
        wide = A.astype(FLOAT64)
        assert_close(found.matrix, wide.T @ wide, 50 * np.finfo(multiplied).eps)
        assert found.digest % 2**64 == block_digest(A, digest_keys(d), 1000)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("row", [0, 1000, 2099])
def test_a_value_that_is_not_finite_is_named(layout, row):
    A = gaussian(2100, 9)
    A[row, 0] = np.inf
    with pytest.raises(ValueError, match=f"row {row}, column 0"):
        gs.inverse_covariance(LAYOUTS[layout](A), method="exact", backend="numba")


@pytest.mark.slow
@pytest.mark.parametrize("d", [16, 160])
def test_the_exact_route_reads_fortran_order_in_place(d):
    A = np.asfortranarray(gaussian(4_000_000 // d, d))
    gs.inverse_covariance(A, method="exact", backend="numba")  # compiling takes memory of its own
    tracemalloc.start()
    est = gs.inverse_covariance(A, method="exact", backend="numba")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 2
    assert_close(est.matrix, np.linalg.inv(A.T @ A), 1e-12)
