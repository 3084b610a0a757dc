"""Launches whose own offsets into A pass 2³², in a mapping that only the last rows give any memory to.

A launch over all rows runs only its last block. An offset that wraps around, either way, finds zeros.
"""

import math
import mmap

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from gpusketch._backends.cuda import launch
from gpusketch._backends.cuda.backend import CudaBackend
from gpusketch._backends.cuda.sources import Variant
from gpusketch._backends.digest import block_digest, digest_keys
from gpusketch._backends.protocol import MASS_BITS, Operand, Sampler
from gpusketch._base.random import Batch, Law
from gpusketch._base.types import FLOAT32

from ..helpers import assert_close, gaussian

MAP_NORESERVE = 0x4000
LAST = 4  # rows, which is one block of warps


def far_matrix(n, d):
    """Its memory as a host array, and as a device array."""
    import cupy

    before = 2**35  # bytes: as far as a negative 32-bit number of vectors reaches
    mapping = mmap.mmap(-1, before + 4 * n * d, mmap.MAP_PRIVATE | MAP_NORESERVE)
    host = np.frombuffer(mapping, np.float32, offset=before).reshape(n, d)
    memory = cupy.cuda.UnownedMemory(host.ctypes.data, host.nbytes, host, 0)
    return host, cupy.ndarray((n, d), np.float32, cupy.cuda.MemoryPointer(memory, 0))


@pytest.fixture(params=[4097, 16_384], ids=["single loads", "vector loads"])
def far_rows(request, emulated, monkeypatch):
    """Even counted in vectors, the last rows lie beyond 2³²."""
    d = request.param
    host, device = far_matrix(256 * math.ceil(2**32 * math.gcd(d, 4) / d / 256 + 1), d)
    host[-LAST:] = gaussian(LAST, d)
    monkeypatch.setattr(launch, "_BLOCKS_PER_MULTIPROCESSOR", 2**24)
    return host[-LAST:], Operand(device, FLOAT32)


def test_far_rows_are_mixed(far_rows):
    (rows, operand), cuda = far_rows, CudaBackend()
    mixed = cuda.combine(operand, np.int32([[operand.n - LAST, operand.n - 1]]), np.array([[2.0, -1.0]]))
    assert_close(mixed.get()[0], 2 * rows[0] - rows[-1], 1e-6)
    edges = cuda.asarray(np.r_[np.zeros(operand.n, np.int64), 2**MASS_BITS])
    table = Sampler(edges, cuda.guide(edges, MASS_BITS, 2), MASS_BITS)
    assert_close(cuda.gather(operand, table, Batch(0, 1), 1, Law.ONE).get()[0, 0], rows[-1], 1e-6)


def test_far_rows_are_surveyed(far_rows, emulated):
    (rows, operand), cuda = far_rows, CudaBackend()
    keys, probes, emulated.last_blocks = digest_keys(operand.d), gaussian(operand.d, 8), 1
    digest, norms = cuda.survey(operand, range(operand.n), cuda.asarray(keys), probes)
    surveyed = np.pad(rows, ((3 * LAST, 0), (0, 0)))  # A warp takes four rows.
    assert int(digest) == block_digest(surveyed, keys, operand.n - len(surveyed))
    assert_close(norms[-LAST:].get(), ((rows @ probes) ** 2).sum(axis=1), 1e-4)


def test_far_rows_are_scattered(far_rows):
    (rows, operand), cuda = far_rows, CudaBackend()
    out, links = cuda.xp.zeros((1, 1, operand.d)), cuda.asarray(np.uint64([2 * (operand.n - 1)]))
    cuda._add_chains(out, operand, cuda.asarray(np.int32([1])), links, 1.0)
    assert_close(out.get()[0, 0], rows[-1], 1e-6)


@pytest.mark.parametrize("far_rows", [4097], indirect=True)  # it has no vector loads
def test_far_rows_give_their_residual(far_rows, emulated):
    (rows, operand), cuda, emulated.last_blocks = far_rows, CudaBackend(), 1
    x, d, run = gaussian(operand.d, 1), operand.d, operand.n // 256
    parts = cuda.xp.empty((run, d + 2))
    matrix = {"values": operand.data, "columns": None, "pointers": None, "d": d, "n": operand.n, "root_weights": None}
    sizes = {"threads": 32, "shared_bytes": 8 * (d + 2), "lanes": 32, "run": 256}
    launch.launch(Variant("residual", FLOAT32), 32 * run, out=parts, x=cuda.asarray(x), target=None, **matrix, **sizes)
    assert_close(parts[-1, :d].get(), -(rows.T @ (rows @ x))[:, 0])


@pytest.mark.parametrize("length", [2, 16])
def test_far_rows_are_transformed(emulated, monkeypatch, length):
    monkeypatch.setattr(launch, "_BLOCKS_PER_MULTIPROCESSOR", 2**25)
    host, device = far_matrix(2**25 + length, launch.THREADS)
    host[-length:], emulated.last_blocks = gaussian(length, launch.THREADS), 1
    variant = Variant("hadamard", FLOAT32, slots=length)
    launch.launch(variant, host.size // length, values=device, size=host.size, stride=launch.THREADS)
    assert_close(host[-length:], scipy.linalg.hadamard(length) @ gaussian(length, launch.THREADS), 1e-6)


def test_far_sparse_rows_are_written_out(emulated):
    n, d = 2**12 + 1, 2**20
    (host, device), cuda = far_matrix(n, d), CudaBackend()
    cuda.adopt(scipy.sparse.csr_array(([3.0], ([n - 1], [7])), (n, d)), FLOAT32)._run("csr_dense", device, 1, d=d)
    assert host[-1, 7] == 3
