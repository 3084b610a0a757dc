"""The tuned CPU kernels for one read of A, in every layout, beside NumPy's."""

import numpy as np
import pytest
import scipy.sparse

from gpusketch._backends.digest import block_digest, digest_keys
from gpusketch._backends.numba.backend import NumbaBackend
from gpusketch._backends.numpy_backend import NumpyBackend
from gpusketch._backends.protocol import Operand
from gpusketch._base.random import Batch

from ..helpers import assert_close, dense, gaussian

pytestmark = pytest.mark.slow

LAYOUTS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "sparse": scipy.sparse.csr_array,
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("d", "dtype", "shifted"), [(5, np.float64, True), (37, np.float32, False), (48, np.float64, False)]
)
def test_spread_and_digest(monkeypatch, layout, d, dtype, shifted):
    monkeypatch.setattr("gpusketch._backends.numba.spread._SLAB_ROWS", 90)
    n, batch, dtype = 203, Batch(2**63 + 5, 11, start=3), np.dtype(dtype)
    A = LAYOUTS[layout](gaussian(n, d).astype(dtype))
    shift = np.linspace(-1, 1, d, dtype=dtype) if shifted else None
    operand = Operand(A, dtype, np.linspace(0, 2, n), 2**32 - 100, shift)
    counts, tolerance = (np.arange(n) ** 3 % 11 + 1).astype(np.int32), 100 * np.finfo(dtype).eps
    sketch, digest = NumbaBackend().spread_and_digest(operand, batch)
    assert_close(sketch, NumpyBackend().spread(operand, None, batch), tolerance)
    expected = block_digest(dense(A), digest_keys(d), operand.offset)
    assert digest % 2**64 == NumbaBackend().digest(operand) % 2**64 == expected
    assert_close(*(x().spread(operand, counts, batch) for x in (NumbaBackend, NumpyBackend)), tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
def test_a_block_of_columns_is_copied_to_c_order(dtype):
    A = np.asfortranarray(100 * gaussian(70, 21)).astype(dtype)
    block = NumbaBackend().block(A, range(3, 62), np.dtype(np.float64))
    assert block.flags.c_contiguous and np.array_equal(block, A[3:62])


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.uint8])
@pytest.mark.parametrize("shape", [(9, 3), (5, 64), (4, 201)])
def test_nonzeros(dtype, shape):
    lines = np.floor(gaussian(*shape).clip(0) * 1.2).astype(dtype)
    if dtype != np.uint8:
        lines[-1, -1], lines[0, 0] = np.nan, -0.0
    expected = scipy.sparse.csr_array(lines)
    for backend in (NumbaBackend(), NumpyBackend()):
        values, places, counts = backend.nonzeros(lines, np.dtype(np.float64))
        np.testing.assert_array_equal(values, expected.data)
        assert (places.tolist(), counts.tolist()) == (expected.indices.tolist(), np.diff(expected.indptr).tolist())


@pytest.mark.parametrize("d", [1, 16, 21, 64])
def test_a_narrow_gram_matrix_in_float32(d):
    A = gaussian(700, d).astype(np.float32)
    assert_close(NumbaBackend().fastest_gram(A, None), A.T.astype(float) @ A, 1e-6)


@pytest.mark.parametrize("weights", [None, np.linspace(0, 2, 300)])
def test_sparse_rows_beside_full_columns(weights):
    A = gaussian(300, 120) * (np.random.default_rng(1).random((300, 120)) < np.where(np.arange(120) % 7, 0.02, 0.9))
    weighted = A if weights is None else A * weights[:, None]
    assert_close(NumbaBackend().gram(scipy.sparse.csr_array(A), weights), weighted.T @ weighted)
