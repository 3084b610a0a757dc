"""Work on single large d×d matrices, on the device."""

import importlib
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import numpy as np

from ..._base.device import import_cupy, on_device
from ..._base.types import Array, T
from ..algebra import HOST, Algebra
from .libraries import factor_in_place, matmul, triangular_inverses
from .memory import upload


@cache
def _squares_kernel(cupy: Any) -> Any:
    return cupy.ReductionKernel("T x", "T y", "x * x", "a + b", "y = a", "0", "squared_norms")


class DeviceAlgebra(Algebra):
    on_device: ClassVar[bool] = True

    @property
    def xp(self) -> Any:  # type: ignore[override]
        return import_cupy()

    def put(self, array: Array) -> Array:
        return array if on_device(array) else upload(np.asarray(array))

    def product(self, left: Array, right: Array) -> Array:
        return matmul(left, right)

    plain_product = product

    def outer(self, root: Array) -> Array:
        square = matmul(root, root.T)
        return (square + square.T) / 2

    def squared_norms(self, rows: Array) -> Array:
        return _squares_kernel(self.xp)(rows, axis=1)

    def cholesky(self, matrix: Array) -> tuple[Array, Array]:
        status = factor_in_place((work := matrix.copy())[None])
        return self.xp.triu(work), status[0]

    def triangular_inverse(self, upper: Array) -> Array:
        return triangular_inverses(self.xp.ascontiguousarray(upper)[None])[0]

    def eigenvalues(self, matrix: Array) -> Array:
        with importlib.import_module("cupyx").errstate(linalg="ignore"):
            return self.xp.linalg.eigvalsh(matrix)

    def eigenpairs(self, matrix: Array) -> tuple[Array, Array]:
        with importlib.import_module("cupyx").errstate(linalg="ignore"):
            return self.xp.linalg.eigh(matrix)

    def largest_ratio(self, matrix: Array, other: Array) -> Array:
        whitener = self.triangular_inverse(self.cholesky(other)[0])
        return self.eigenvalues(matmul(whitener.T, matmul(matrix, whitener)))[-1]

    def attempt(self, work: Callable[[Algebra], T]) -> T:
        try:
            return work(self)
        except (MemoryError, RuntimeError):  # the runtime's and the libraries' errors are the latter
            return work(HOST)
