"""A backend's primitives beside NumPy's, on tiny cases. Each goes by the name of the CUDA kernel that it runs."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .._base.device import to_host
from .._base.random import Batch, Law
from .._base.types import (
    BFLOAT16,
    FLOAT16,
    FLOAT32,
    FLOAT64,
    Array,
    DType,
    Matrix,
    from_bits,
    known_dense,
    known_sparse,
)
from .digest import digest_keys
from .numpy_backend import NumpyBackend
from .protocol import MASS_BITS, PROBE_GROUP, Backend, Digest, Operand, Sampler
from .rounding import Dither, Rounding

_N = 16  # rows of the self-check's matrix
_BATCH = Batch(key=0x9E3779B97F4A7C15, m=5, start=2**32 + 1, count=2)  # its numbers use all 64 bits


class Case(NamedTuple):
    dtype: DType
    sparse: bool
    d: int
    product_dtype: DType
    stored: DType | None = None  # of A's entries, if they are narrower than `dtype`
    length: int = _N  # of a Hadamard transform
    bits: int = 8  # of rounded rows


def _narrowed(matrix: Array, stored: DType | None) -> Matrix:
    if stored is not None and stored == BFLOAT16:
        return from_bits((matrix.astype(FLOAT32).view(np.uint32) >> 16).astype(np.uint16), BFLOAT16)
    return matrix if stored is None else matrix.astype(stored)


def _as_numbers(digest: Digest) -> Array:
    return np.frombuffer((int(digest) % 2**64).to_bytes(8), np.uint8).astype(FLOAT64)


class _Trial:
    """The inputs go up ready-made, so that a trial compiles little but its own kernel."""

    def __init__(self, backend: Backend, case: Case) -> None:
        self.backend, self.case = backend, case
        self.host = np.random.default_rng(0).standard_normal((_N, case.d)).astype(case.dtype)
        data = _narrowed(self.host, case.stored)
        data = scipy.sparse.csr_array(np.triu(known_dense(data), -4)) if case.sparse else data
        self.weights = backend.asarray(np.linspace(1, 2, _N))
        self.edges = backend.asarray(np.arange(_N + 1) ** 2 << (MASS_BITS - 8))
        self.operand = Operand(backend.adopt(data, case.dtype), case.dtype, self.weights)

    @property
    def block(self) -> Matrix:
        return self.backend.block(self.operand.data, range(_N), self.case.product_dtype)

    @property
    def table(self) -> Sampler:
        return Sampler(self.edges, self.backend.asarray(np.array([0, _N]), np.int32), MASS_BITS)

    def _dense(self, rows: int, columns: int, dtype: DType) -> Array:
        return self.backend.asarray(np.random.default_rng(1).standard_normal((rows, columns)), dtype)

    def gather(self) -> list[Array]:
        return [self.backend.gather(self.operand, self.table, _BATCH, 11, Law.SIGN)]

    def draw(self) -> list[Array]:
        return list(self.backend.draws(self.table, _BATCH, range(1, 9), 11, Law.SIGN, self.case.dtype))

    def combine(self) -> list[Array]:
        return [self.backend.combine(self.operand, np.array([[3, 9, 15]], np.int32), np.array([[1.5, 0.0, -2.0]]))]

    def scatter(self) -> list[Array]:
        return [self.backend.scatter(self.operand, _BATCH, 2)]

    def spread(self) -> list[Array]:
        counts = self.backend.asarray(np.arange(_N) % _BATCH.m + 1, np.int32)
        return [self.backend.spread(self.operand, some, _BATCH) for some in (None, counts)]

    def digest(self) -> list[Array]:
        stack, digest = self.backend.spread_and_digest(self.operand, replace(_BATCH, count=1))
        return [stack, _as_numbers(digest)]

    def pack(self) -> list[Array]:
        """Backends round in their own ways. So this only tells whether the errors are as small as the noise says."""
        d, backend = self.case.d, self.backend
        found = backend.rounded_gram(
            self.operand, Rounding(backend.xp.zeros(d), self.case.bits, Dither(1), digest=True)
        )
        rows = (
            to_host(known_dense(backend.block(self.operand.data, range(_N), FLOAT64))) * to_host(self.weights)[:, None]
        )
        rows[found.long_rows] = 0
        error = np.triu(to_host(found.triangles[0])[:d, :d] - rows.T @ rows)
        step = 2 * math.sqrt(to_host(found.noise.peaks).max())
        is_right = np.abs(error).max() < 2 * step * (np.abs(rows).sum(axis=0).max() + step * _N) and step < 0.2
        return [np.array([1.0, is_right]), _as_numbers(found.digest)]

    def survey(self) -> list[Array]:
        keys = self.backend.asarray(digest_keys(self.case.d))
        probes = np.resize(self.host, (self.case.d, PROBE_GROUP))
        digest, norms = self.backend.survey(self.operand, range(1, _N), keys, probes.astype(FLOAT64))
        return [_as_numbers(digest), norms]

    def residual(self) -> list[Array]:
        x = self._dense(self.case.d, 1, FLOAT64)
        target = self._dense(_N, 1, FLOAT64)
        return [self.backend.residual_gradient(self.operand, range(_N), x, target)]

    def csr_times(self) -> list[Array]:
        return [self.backend.matmul(self.block, self._dense(self.case.d, 3, self.case.product_dtype))]

    def csr_transposed(self) -> list[Array]:
        return [self.block.T @ self._dense(_N, 3, self.case.product_dtype)]

    def csr_dense(self) -> list[Array]:
        return [known_sparse(self.block).toarray()]

    def csr_gram(self) -> list[Array]:
        thin = scipy.sparse.csr_array(np.pad(self.host[:, :3], ((0, 0), (0, 200))))
        return [
            self.backend.gram(
                self.backend.block(self.backend.adopt(thin, self.case.dtype), range(_N), FLOAT64), self.weights
            )
        ]

    def csr_forms(self) -> list[Array]:
        form = self.backend.asarray(np.cov(self.host.T))
        return [
            self.backend.quadratic_forms(known_sparse(self.backend.block(self.operand.data, range(_N), FLOAT64)), form)
        ]

    def csr_sums(self) -> list[Array]:
        return [
            self.backend.column_sums(
                known_sparse(self.backend.block(self.operand.data, range(_N), FLOAT64)), self.weights
            )
        ]

    def masses(self) -> list[Array]:
        return [self.backend.edges(self.weights, 1.5 * _N, _N, 5)]

    def guide(self) -> list[Array]:
        return [self.backend.guide(self.edges, MASS_BITS - 4, 17)]

    def select_above(self) -> list[Array]:
        return [np.sort(to_host(self.backend.above(self.weights, 1.5)))]

    def fill(self) -> list[Array]:
        return [self.backend.fill(_BATCH, Law.NORMAL, range(1, 9), range(2, 11), self.case.dtype)]

    def hadamard(self) -> list[Array]:
        self.backend.hadamard(transformed := self.backend.asarray(self.host[: self.case.length].copy()))
        return [transformed]

    def mirror(self) -> list[Array]:
        return [self.backend.gram(self.backend.block_in_any_order(self.operand.data, range(_N), self.case.dtype), None)]

    def invert(self) -> list[Array]:
        gram = self.host.T @ self.host + self.case.d * np.eye(self.case.d, dtype=self.case.dtype)
        inverses, succeeded = self.backend.invert(self.backend.asarray(np.stack([gram, -gram])))
        return [inverses[0], to_host(succeeded).astype(FLOAT64)]

    def libraries(self) -> list[Array]:
        """The calls that every large factor makes."""
        algebra = self.backend.algebra
        gram = algebra.put(self.host.T @ self.host)
        upper, _ = algebra.cholesky(gram)
        whitener = algebra.triangular_inverse(upper)
        return [upper, algebra.plain_product(whitener, whitener.T)]

    def decompositions(self) -> list[Array]:
        algebra = self.backend.algebra
        rows = algebra.put(self.host)
        triangle = algebra.xp.linalg.qr(rows, mode="r")
        return [algebra.eigenvalues(algebra.outer(rows.T)), abs(triangle), algebra.singular_pairs(triangle)[0]]


_BOTH_LAYOUTS = ("gather", "combine", "scatter", "spread", "survey", "residual")
_DENSE_ONLY = (
    "masses",
    "guide",
    "select_above",
    "draw",
    "fill",
    "hadamard",
    "invert",
    "mirror",
    "digest",
    "pack",
    "libraries",
    "decompositions",
)
_SPARSE_ONLY = ("csr_times", "csr_transposed", "csr_dense", "csr_gram", "csr_forms", "csr_sums")
_COVERED_BY = {"chain": "scatter", "ranges": "pack", "levels": "pack", "unpack": "pack"}


def failures_in(backend: Backend, name: str, case: Case) -> Iterator[str]:
    name = _COVERED_BY.get(name, name)
    for actual, expected in zip(*(getattr(_Trial(x, case), name)() for x in (backend, NumpyBackend())), strict=True):
        gap = np.abs(to_host(actual) - expected).max() / np.abs(expected).max()
        if not gap < 1000 * np.finfo(case.dtype).eps:
            yield f"the {case.dtype} {'CSR ' * case.sparse}{name} differs from NumPy's by {gap:.1e}"


def parity_failures(backend: Backend) -> list[str]:
    trials = [
        (name, Case(dtype, sparse, 8, dtype))
        for dtype in (FLOAT64, FLOAT32)
        for sparse, names in ((False, _DENSE_ONLY), (True, _SPARSE_ONLY))
        for name in _BOTH_LAYOUTS + names
    ]
    trials += [(name, Case(FLOAT32, False, 8, FLOAT32, half)) for half in (FLOAT16, BFLOAT16) for name in _BOTH_LAYOUTS]
    trials += [("invert", Case(FLOAT32, False, 40, FLOAT32)), ("pack", Case(FLOAT32, False, 8, FLOAT32, bits=16))]
    trials += [("mirror", Case(FLOAT32, False, 256, FLOAT32, stored)) for stored in (None, FLOAT16)]
    return [failure for name, case in trials for failure in failures_in(backend, name, case)]
