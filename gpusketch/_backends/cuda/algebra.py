"""Work on single large d×d matrices, on the device."""

import importlib
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import numpy as np

from ..._base.device import import_cupy, on_device, wait_for_device
from ..._base.types import Array, DType, T
from ..algebra import HOST, POWER_STEPS, Algebra
from .grams import gram
from .libraries import factor_in_place, matmul, power_steps, triangular_inverses
from .memory import upload
from .reductions import plain_reductions


@cache
def _squares_kernel(cupy: Any) -> Any:
    return cupy.ReductionKernel("T x", "T y", "x * x", "a + b", "y = a", "0", "squared_norms")


@cache
def _length_kernel(cupy: Any) -> Any:
    return cupy.ReductionKernel("T x", "float64 y", "double(x) * x", "a + b", "y = sqrt(a)", "0", "lengths")


@cache
def _norm_kernel(cupy: Any) -> Any:
    return cupy.ElementwiseKernel("T size, T before, T after", "T y", "y = size * sqrt(after / before)", "norms")


@cache
def _upper_kernel(cupy: Any) -> Any:
    return cupy.ElementwiseKernel("T x, int64 d", "T y", "y = i / d <= i % d ? x : T(0)", "upper_triangle")


@cache
def _scale_kernel(cupy: Any) -> Any:
    return cupy.ElementwiseKernel("T square, float64 ridge", "float64 y", "y = sqrt(square + ridge)", "column_scales")


@cache
def _unit_kernel(cupy: Any) -> Any:
    arguments = "T x, float64 row, float64 column, int64 d, float64 shift"
    return cupy.ElementwiseKernel(arguments, "U y", "y = i % (d + 1) ? x / (row * column) : 1 + shift", "unit_columns")


class DeviceAlgebra(Algebra):
    on_device: ClassVar[bool] = True

    def __init__(self, launch: Callable[..., None]) -> None:
        self._launch = launch

    @property
    def xp(self) -> Any:  # type: ignore[override]
        return import_cupy()

    def put(self, array: Array) -> Array:
        return array if on_device(array) else upload(np.asarray(array))

    def as_whitener(self, whitener: Array) -> Array:
        return whitener

    def product(self, left: Array, right: Array) -> Array:
        return matmul(left, right)

    plain_product = product

    def outer(self, root: Array) -> Array:
        return gram(root.T, self._launch)

    def squared_norms(self, rows: Array) -> Array:
        return _squares_kernel(self.xp)(rows, axis=rows.ndim - 1)

    def spectral_norms(self, *matrices: Array) -> Array:
        """The host's power iteration, with few launches.

        A matrix of Frobenius norm 1 shrinks a vector by at most √d a step, so nothing is normalised on the way.
        """
        xp = self.xp
        count = len(matrices)
        d = max(matrices[0].shape)
        if matrices[0].shape != (d, d):  # zeros change no norm
            return self.spectral_norms(*(xp.pad(x, [(0, d - length) for length in x.shape]) for x in matrices))
        stack = xp.empty((count, d, d), matrices[0].dtype)
        vectors = xp.empty((2 * POWER_STEPS + 1, count, d), matrices[0].dtype)
        sizes = xp.empty(count)
        for k, matrix in enumerate(matrices):
            _length_kernel(xp)(matrix, sizes[k])
            xp.divide(matrix, sizes[k], out=stack[k], casting="same_kind")
        longest = _squares_kernel(xp)(stack, axis=2).argmax(axis=1)
        for k in range(count):
            stack[k].take(longest[k], axis=0, out=vectors[0, k])
        power_steps(stack, vectors)
        before, after = _length_kernel(xp)(vectors[-3::2], axis=2)
        return _norm_kernel(xp)(sizes, before, after)

    def unit_columns(self, gram: Array, ridge: float, shift: float, dtype: DType) -> tuple[Array, Array]:
        xp, diagonal = self.xp, gram.diagonal()
        scale = _scale_kernel(xp)(diagonal, ridge)
        unit = xp.empty(gram.shape, dtype)
        return _unit_kernel(xp)(gram, scale[:, None], scale, len(scale), shift, unit), scale

    def cholesky(self, matrix: Array) -> tuple[Array, Array]:
        status = factor_in_place((work := matrix.copy())[None])
        return _upper_kernel(self.xp)(work, len(work), work), status[0]

    def triangular_inverse(self, upper: Array) -> Array:
        return triangular_inverses(self.xp.ascontiguousarray(upper)[None])[0]

    def eigenvalues(self, matrix: Array) -> Array:
        with importlib.import_module("cupyx").errstate(linalg="ignore"):
            return self.xp.linalg.eigvalsh(matrix)

    def eigenpairs(self, matrix: Array) -> tuple[Array, Array]:
        with importlib.import_module("cupyx").errstate(linalg="ignore"):
            return self.xp.linalg.eigh(matrix)

    def singular_pairs(self, square: Array) -> tuple[Array, Array]:
        return self.xp.linalg.svd(square, full_matrices=False)[1:]

    def largest_ratio(self, matrix: Array, other: Array) -> Array:
        whitener = self.triangular_inverse(self.cholesky(other)[0])
        return self.eigenvalues(matmul(whitener.T, matmul(matrix, whitener)))[-1]

    def attempt(self, work: Callable[[Algebra], T]) -> T:
        try:
            with plain_reductions():
                result = work(self)
            wait_for_device()  # a result may be used from any stream
        except (MemoryError, RuntimeError):  # the runtime's and the libraries' errors are the latter
            return work(HOST)
        return result
