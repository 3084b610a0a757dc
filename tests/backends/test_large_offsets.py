"""Rows beyond 2³¹ entries, in a mapping that only they give any memory to."""

import mmap

import numpy as np
import pytest

from gpusketch._backends.cuda.backend import CudaBackend
from gpusketch._backends.digest import block_digest, digest_keys
from gpusketch._backends.protocol import MASS_BITS, Operand, Table
from gpusketch._base.random import Batch, Law

from ..helpers import assert_close, gaussian

N, D = 2**31 // 1001 + 9, 1001


@pytest.fixture
def far_rows(emulated):
    import cupy

    host = np.frombuffer(mmap.mmap(-1, 4 * N * D, mmap.MAP_PRIVATE | 0x4000), np.float32).reshape(N, D)  # MAP_NORESERVE
    host[-3:] = gaussian(3, D)
    memory = cupy.cuda.UnownedMemory(host.ctypes.data, host.nbytes, host, 0)
    return host[-3:], Operand(cupy.ndarray((N, D), np.float32, cupy.cuda.MemoryPointer(memory, 0)), host.dtype)


def test_far_rows_are_mixed(far_rows):
    (rows, operand), cuda = far_rows, CudaBackend()
    mixed = cuda.combine(operand, np.int32([[N - 3, N - 1]]), np.array([[2.0, -1.0]]))
    assert_close(mixed.get()[0], 2 * rows[0] - rows[2], 1e-6)
    edges = cuda.asarray(np.r_[np.zeros(N, np.int64), 2**MASS_BITS])
    table = Table(edges, cuda.guide(edges, MASS_BITS, 2), MASS_BITS)
    assert_close(cuda.gather(operand, table, Batch(0, 1), 1, Law.ONE).get()[0, 0], rows[2], 1e-6)


def test_far_rows_are_surveyed(far_rows):
    (rows, operand), cuda, keys = far_rows, CudaBackend(), digest_keys(D)
    assert int(cuda.survey(operand, range(N - 3, N), cuda.asarray(keys))[0]) == block_digest(rows, keys, N - 3)
