"""A CSR matrix on the device. Unlike CuPy's, a range of its rows is a view, and nothing in it sorts or waits."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import scipy.linalg
import scipy.sparse

from ..._base.device import SparseOnDevice, downloaded, import_cupy
from ..._base.types import Array, DType, Matrix, SparseMatrix
from .launch import lanes_for
from .sources import Variant


@dataclass(frozen=True)
class DeviceCsr(SparseOnDevice):
    data: Array
    indices: Array
    indptr: Array  # into all of `data`, also for a range of rows
    shape: tuple[int, int]
    nnz: float  # for a range of rows, its share of the whole
    dtype: DType  # of products; `data` may be narrower
    launch: Callable[..., None]
    shift: Array | None = None  # taken from each stored entry, by column

    def as_matrix(self) -> SparseMatrix:
        """It has as much of that interface as is used outside this backend."""
        return cast(SparseMatrix, self)

    def rows(self, span: range, dtype: DType) -> "DeviceCsr":
        pointers = self.indptr[span.start : span.stop + 1]
        share = len(span) / self.shape[0]
        return replace(self, indptr=pointers, shape=(len(span), self.shape[1]), nnz=self.nnz * share, dtype=dtype)

    def _run(self, name: str, out: Array, lanes: int, **arguments: Any) -> Array:
        variant = Variant(name, self.data.dtype, True, widened=out.dtype != self.data.dtype)
        n = self.shape[0]
        matrix = {"values": self.data, "columns": self.indices, "pointers": self.indptr, "shift": self.shift}
        self.launch(variant, n * lanes, out=out, n=n, lanes=lanes, **matrix, **arguments)
        return out

    def _product(self, name: str, allocate: Callable[..., Array], height: int, right: Array) -> Array:
        right = import_cupy().ascontiguousarray(right, np.result_type(self.dtype, right.dtype))
        out = allocate((height, *right.shape[1:]), right.dtype)
        width = math.prod(right.shape[1:])
        return self._run(name, out, lanes_for(width), width=width, right=right)

    def __matmul__(self, right: Array) -> Array:
        return self._product("csr_times", import_cupy().empty, self.shape[0], right)

    def transposed_times(self, right: Array) -> Array:
        return self._product("csr_transposed", import_cupy().zeros, self.shape[1], right)

    @property
    def T(self) -> "_Transposed":
        return _Transposed(self)

    @property
    def _lanes(self) -> int:
        return lanes_for(self.nnz / self.shape[0])

    def toarray(self) -> Array:
        return self._run("csr_dense", import_cupy().zeros(self.shape, self.dtype), self._lanes, d=self.shape[1])

    def gram(self, root_weights: Array | None) -> Array:
        d = self.shape[1]
        half = self._run("csr_gram", import_cupy().zeros((d, d)), self._lanes, d=d, root_weights=root_weights)
        return half + half.T

    def column_sums(self, root_weights: Array | None) -> Array:
        d = self.shape[1]
        return self._run("csr_sums", import_cupy().zeros((3, d)), self._lanes, d=d, root_weights=root_weights)

    def quadratic_forms(self, form: Array) -> Array:
        return self._run("csr_forms", import_cupy().empty(self.shape[0]), self._lanes, d=self.shape[1], form=form)

    def get(self) -> SparseMatrix:
        pointers = downloaded(self.indptr)
        data, indices = (downloaded(part[pointers[0] : pointers[-1]]) for part in (self.data, self.indices))
        data = data.astype(self.dtype) - (0 if self.shift is None else downloaded(self.shift)[indices])
        return scipy.sparse.csr_array((data, indices, pointers - pointers[0]), shape=self.shape)


@dataclass(frozen=True)
class _Transposed:
    matrix: DeviceCsr

    def __matmul__(self, right: Array) -> Array:
        return self.matrix.transposed_times(right)


def device_csr(matrix: Matrix) -> DeviceCsr:
    """Every sparse matrix that this backend has placed is one."""
    return cast(DeviceCsr, matrix)
