"""A backend's primitives beside NumPy's, on a tiny case."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from .._base.device import to_host
from .._base.random import Batch, Law
from .._base.types import FLOAT32, FLOAT64, Array, DType
from .digest import digest_keys
from .numpy_backend import NumpyBackend
from .protocol import MASS_BITS, Backend, Operand, Table

_N, _D = 16, 8


def _results(backend: Backend, dtype: DType) -> Iterator[tuple[str, Array]]:
    matrix = np.random.default_rng(0).standard_normal((_N, _D)).astype(dtype)
    batch = Batch(key=0x9E3779B97F4A7C15, m=5, start=2**32 + 1, count=2)
    edges = np.arange(_N + 1) ** 2 << (MASS_BITS - 8)
    table = Table(backend.asarray(edges), backend.asarray(np.zeros(1, np.int32)), 0, 2**MASS_BITS, MASS_BITS)
    weights, keys = backend.asarray(np.linspace(1, 2, _N)), backend.asarray(digest_keys(_D))
    for layout, data in (("dense", matrix), ("CSR", scipy.sparse.csr_array(np.triu(matrix, -4)))):
        operand = Operand(backend.adopt(data, dtype), dtype, weights)
        yield f"{layout} gather", backend.gather(operand, table, batch, 11, Law.SIGN)
        listed = backend.asarray([[3, 9, 15]], np.int32), backend.asarray([[1.5, 0.0, -2.0]])
        yield f"{layout} combine", backend.combine(operand, *listed)
        yield f"{layout} scatter", backend.scatter(operand, batch, 2)
        digest, norms = backend.survey(operand, range(1, _N), keys, backend.asarray(matrix[:_D], FLOAT64))
        yield f"{layout} survey", norms
        yield f"{layout} digest", np.frombuffer(digest.to_bytes(8), np.uint8).astype(dtype)
        yield f"{layout} Gram matrix", backend.gram(operand.data, weights)
    yield "random fill", backend.fill(batch, Law.NORMAL, range(1, 9), range(2, 11), dtype)
    transformed = backend.asarray(matrix.copy())
    backend.hadamard(transformed)
    yield "Hadamard transform", transformed
    gram = matrix.T @ matrix
    inverses, succeeded = backend.invert(backend.asarray(np.stack([gram, -gram])))
    yield "inverse", inverses[0]
    yield "Cholesky status", succeeded.astype(dtype)


def parity_failures(backend: Backend) -> list[str]:
    failures = []
    for dtype in (FLOAT64, FLOAT32):
        for (name, actual), (_, expected) in zip(
            _results(backend, dtype), _results(NumpyBackend(), dtype), strict=True
        ):
            gap = np.abs(to_host(actual) - expected).max() / np.abs(expected).max()
            if not gap < 1000 * np.finfo(dtype).eps:
                failures.append(f"the {dtype} {name} differs from NumPy's by {gap:.1e}")
    return failures
