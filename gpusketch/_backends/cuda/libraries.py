"""cuBLAS and cuSOLVER, called directly. CuPy's own `@` obeys CUPY_TF32, and its Cholesky drops the status."""

from typing import Any

import numpy as np

from ..._base.device import import_cupy
from ..._base.types import FLOAT32, Array


def _for_blas(matrix: Array) -> tuple[Array, bool, int]:
    """The matrix, or a copy that cuBLAS can read; whether its columns are contiguous; and its pitch."""
    (rows, columns), (down, across) = matrix.shape[-2:], (step // matrix.itemsize for step in matrix.strides[-2:])
    if matrix.ndim == 2 or matrix.strides[0] >= 0:
        if (across == 1 or columns == 1) and (down >= columns or rows == 1):
            return matrix, False, max(down, columns)
        if (down == 1 or rows == 1) and (across >= rows or columns == 1):
            return matrix, True, max(across, rows)
    return matrix.copy(), False, columns


def matmul(left: Array, right: Array) -> Array:
    """left @ right in their full precision, for matrices or stacks of them. A transpose is not copied."""
    cupy = import_cupy()
    if right.ndim == 1:
        return matmul(left, right[:, None])[:, 0]
    dtype, stack = np.result_type(left.dtype, right.dtype), max(left.shape[:-2], right.shape[:-2])
    (m, k), n = left.shape[-2:], right.shape[-1]
    if right.shape[-2] != k or {left.shape[:-2], right.shape[:-2]} - {stack, ()}:
        raise ValueError(f"shapes {left.shape} and {right.shape} cannot be multiplied")
    if not (left.size and right.size):
        return cupy.zeros((*stack, m, n), dtype)
    blas, runtime, out = cupy.cuda.cublas, cupy.cuda.runtime, cupy.empty((*stack, m, n), dtype)
    kind, compute = (
        (runtime.CUDA_R_32F, blas.CUBLAS_COMPUTE_32F)
        if dtype == FLOAT32
        else (runtime.CUDA_R_64F, blas.CUBLAS_COMPUTE_64F)
    )
    # cuBLAS is column-major, so it gets outᵀ = rightᵀ·leftᵀ.
    first, second = (_for_blas(x.astype(dtype, copy=False)) for x in (right, left))
    a, b, c = (
        (x.data.ptr, kind, pitch, *[x.strides[0] // x.itemsize if x.ndim == 3 else 0] * len(stack))
        for x, _, pitch in (first, second, (out, False, n))
    )
    one, zero = np.ones(1, dtype), np.zeros(1, dtype)
    (blas.gemmStridedBatchedEx if stack else blas.gemmEx)(
        cupy.cuda.get_cublas_handle(), int(first[1]), int(second[1]), n, m, k, one.ctypes.data, *a, *b,
        zero.ctypes.data, *c, *stack, compute, blas.CUBLAS_GEMM_DEFAULT,
    )  # fmt: skip
    return out


def _routine(library: Any, name: str, stack: Array) -> Any:
    return getattr(library, ("s" if stack.dtype == FLOAT32 else "d") + name)


def _addresses(stack: Array) -> Array:
    return import_cupy().asarray(stack.data.ptr + np.arange(len(stack), dtype=np.uint64) * stack[0].nbytes)


def factor_in_place(stack: Array) -> Array:
    """Put U with UᵀU = each matrix in its upper triangle. The statuses are 0 where that worked."""
    cupy, (count, d, _) = import_cupy(), stack.shape
    solver, handle, statuses = cupy.cuda.cusolver, cupy.cuda.Device().cusolver_handle, cupy.empty(count, np.int32)
    triangle = cupy.cuda.cublas.CUBLAS_FILL_MODE_LOWER  # in column-major terms
    if count > 1:
        addresses = _addresses(stack)
        _routine(solver, "potrfBatched", stack)(handle, triangle, d, addresses.data.ptr, d, statuses.data.ptr, count)
        return statuses
    work = cupy.empty(_routine(solver, "potrf_bufferSize", stack)(handle, triangle, d, stack.data.ptr, d), stack.dtype)
    _routine(solver, "potrf", stack)(
        handle, triangle, d, stack.data.ptr, d, work.data.ptr, len(work), statuses.data.ptr
    )
    return statuses


def triangular_inverses(stack: Array) -> Array:
    """Of the upper triangles of a C-ordered stack."""
    cupy, (count, d, _) = import_cupy(), stack.shape
    blas, one, out = cupy.cuda.cublas, np.ones(1, stack.dtype), cupy.zeros(stack.shape, stack.dtype)
    out.reshape(count, -1)[:, :: d + 1] = 1
    problem = (
        cupy.cuda.get_cublas_handle(), blas.CUBLAS_SIDE_LEFT, blas.CUBLAS_FILL_MODE_LOWER, blas.CUBLAS_OP_N,
        blas.CUBLAS_DIAG_NON_UNIT, d, d, one.ctypes.data,
    )  # fmt: skip
    if count > 1:
        triangles, inverses = _addresses(stack), _addresses(out)
        _routine(blas, "trsmBatched", stack)(*problem, triangles.data.ptr, d, inverses.data.ptr, d, count)
    else:
        _routine(blas, "trsm", stack)(*problem, stack.data.ptr, d, out.data.ptr, d)
    return out
