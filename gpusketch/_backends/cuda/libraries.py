"""cuBLAS and cuSOLVER, called directly. CuPy's own `@` obeys CUPY_TF32, and its Cholesky drops the status."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.device import address_of, import_cupy
from ..._base.types import BFLOAT16, FLOAT16, FLOAT32, FLOAT64, Array, DType, bits_of, is_half

_INT8, _INT32 = np.dtype(np.int8), np.dtype(np.int32)

_CUDA_TYPES = {FLOAT32: 0, FLOAT64: 1, FLOAT16: 2, BFLOAT16: 14, _INT8: 3, _INT32: 10}  # cudaDataType
# cuBLAS takes its scalars by address.
_SCALARS = {dtype: np.array([0, 1], dtype) for dtype in (FLOAT32, FLOAT64, _INT32)}
_ZERO = {dtype: values.ctypes.data for dtype, values in _SCALARS.items()}
_ONE = {dtype: values[1:].ctypes.data for dtype, values in _SCALARS.items()}
_MATRICES_PER_COLUMN = 1 / 32  # with fewer, a plain call for each is taken to beat a batched one; not measured


def are_few_and_large(count: int, d: int) -> bool:
    """Batched routines are tuned for many small matrices. One large matrix fills the device by itself."""
    return count <= max(_MATRICES_PER_COLUMN * d, 1)


def _for_blas(matrix: Array) -> tuple[Array, bool, int]:
    """The matrix, or a copy that cuBLAS can read; whether its columns are contiguous; and its pitch."""
    rows, columns = matrix.shape[-2:]
    down, across = (step // matrix.itemsize for step in matrix.strides[-2:])
    if matrix.ndim == 2 or matrix.strides[0] >= 0:
        if (across == 1 or columns == 1) and (down >= columns or rows == 1):
            return matrix, False, max(down, columns)
        if (down == 1 or rows == 1) and (across >= rows or columns == 1):
            return matrix, True, max(across, rows)
    return matrix.copy(), False, columns


class _Strides(NamedTuple):
    """A C-ordered matrix or stack, as cuBLAS takes it."""

    address: int
    dtype: DType
    transposed: bool
    pitch: int
    step: int = 0  # in entries, from one matrix of a stack to the next

    def arguments(self, k: int | None) -> tuple[int, ...]:
        """For matrix k of the stack, or with None for all of them."""
        if k is None:
            return self.address, _CUDA_TYPES[self.dtype], self.pitch, self.step
        return self.address + k * self.step * self.dtype.itemsize, _CUDA_TYPES[self.dtype], self.pitch


def _layout(matrix: Array, transposed: bool, pitch: int) -> _Strides:
    step = matrix.strides[0] // matrix.itemsize if matrix.ndim == 3 else 0
    return _Strides(address_of(matrix), matrix.dtype, transposed, pitch, step)


def _compute_type(dtype: DType, tf32: bool) -> int:
    blas = import_cupy().cuda.cublas
    if dtype != FLOAT32:
        return int(blas.CUBLAS_COMPUTE_64F if dtype == FLOAT64 else blas.CUBLAS_COMPUTE_32I)
    return int(blas.CUBLAS_COMPUTE_32F_FAST_TF32 if tf32 else blas.CUBLAS_COMPUTE_32F)


def _multiply(out: Array, left: _Strides, right: _Strides, inner: int, *, tf32: bool = False) -> None:
    """out = left @ right. cuBLAS is column-major, so it gets outᵀ = rightᵀ·leftᵀ."""
    cuda = import_cupy().cuda
    m, n = out.shape[-2:]
    dtype = out.dtype
    count = len(out) if out.ndim == 3 else 1
    target = _layout(out, False, n)
    head = cuda.get_cublas_handle(), int(right.transposed), int(left.transposed), n, m, inner, _ONE[dtype]
    kept = _ZERO[dtype]
    tail = _compute_type(dtype, tf32), cuda.cublas.CUBLAS_GEMM_DEFAULT
    if not are_few_and_large(count, min(m, n)):
        operands = *right.arguments(None), *left.arguments(None), kept, *target.arguments(None)
        cuda.cublas.gemmStridedBatchedEx(*head, *operands, count, *tail)
        return
    for k in range(count):
        cuda.cublas.gemmEx(*head, *right.arguments(k), *left.arguments(k), kept, *target.arguments(k), *tail)


def matmul(left: Array, right: Array) -> Array:
    """left @ right in their full precision, for matrices or stacks of them. A transpose is not copied."""
    cupy = import_cupy()
    if right.ndim == 1:
        return matmul(left, right[:, None])[:, 0]
    dtype = np.result_type(left.dtype, right.dtype)
    stack = max(left.shape[:-2], right.shape[:-2])
    (m, k), n = left.shape[-2:], right.shape[-1]
    if right.shape[-2] != k or {left.shape[:-2], right.shape[:-2]} - {stack, ()}:
        raise ValueError(f"shapes {left.shape} and {right.shape} cannot be multiplied")
    if not (left.size and right.size):
        return cupy.zeros((*stack, m, n), dtype)
    out = cupy.empty((*stack, m, n), dtype)
    readable = [_for_blas(x.astype(dtype, copy=False)) for x in (left, right)]
    _multiply(out, _layout(*readable[0]), _layout(*readable[1]), k)
    return out


def power_steps(stack: Array, vectors: Array) -> None:
    """Fill vectors[1:] from vectors[0], one for each matrix: times the matrices and their transposes, in turn."""
    cuda = import_cupy().cuda
    count, height, width = stack.shape
    dtype = stack.dtype
    handle = cuda.get_cublas_handle()
    kind = _CUDA_TYPES[dtype]
    length = vectors.shape[2]
    tail = _compute_type(dtype, tf32=False), cuda.cublas.CUBLAS_GEMM_DEFAULT
    first_matrix = address_of(stack)
    matrix_bytes = height * width * dtype.itemsize
    first_vector = address_of(vectors)
    vector_bytes = length * dtype.itemsize
    for k in range(len(vectors) - 1):
        shape = (0, 0, width, 1, height) if k % 2 else (1, 0, height, 1, width)
        for j in range(count):
            matrix = first_matrix + j * matrix_bytes
            source = first_vector + (k * count + j) * vector_bytes
            operands = matrix, kind, width, source, kind, length
            target = source + count * vector_bytes, kind, length
            cuda.cublas.gemmEx(handle, *shape, _ONE[dtype], *operands, _ZERO[dtype], *target, *tail)


class Slabs:
    """The rows of a matrix, of floats or bytes, cut into slabs of one height."""

    def __init__(self, rows: Array, height: int) -> None:
        self._held, transposed, pitch = _for_blas(bits_of(rows) if is_half(rows.dtype) else rows)
        self.n, self.d = rows.shape
        self.height = height
        self.sum_dtype = {FLOAT64: FLOAT64, _INT8: _INT32}.get(rows.dtype, FLOAT32)
        self._first = _Strides(
            address_of(self._held), rows.dtype, transposed, pitch, height * (1 if transposed else pitch)
        )

    def _slab(self, k: int) -> tuple[_Strides, int]:
        """And its number of rows."""
        return self._first._replace(address=self._first.arguments(k)[0]), min(self.height, self.n - k * self.height)

    @property
    def count(self) -> int:
        return -(-self.n // self.height)

    def lower_gram_into(self, out: Array) -> None:
        """Only the lower triangle is written, by half the multiplications."""
        cuda = import_cupy().cuda
        dtype = self.sum_dtype
        first = self._first
        syrk = _routine(cuda.cublas, "syrk", out)
        handle = cuda.get_cublas_handle()
        head = handle, cuda.cublas.CUBLAS_FILL_MODE_UPPER, int(first.transposed), self.d  # in column-major terms
        one = _ONE[dtype]
        zero = _ZERO[dtype]
        step = first.step * dtype.itemsize
        for k in range(self.count):
            height = min(self.height, self.n - k * self.height)
            syrk(*head, height, one, first.address + k * step, first.pitch, one if k else zero, address_of(out), self.d)

    def triangles_into(self, out: Array, band: int, *, upper: bool, tf32: bool) -> None:
        """By general products, which alone take tensor cores, `band` rows at a time.

        Slab k is added to out[k % len(out)]. That rounds to nearest, so only the sum within a slab is truncated.
        """
        cuda = import_cupy().cuda
        first, d, dtype = self._first, self.d, self.sum_dtype
        head = cuda.get_cublas_handle(), int(first.transposed), int(not first.transposed)
        tail = _compute_type(dtype, tf32), cuda.cublas.CUBLAS_GEMM_DEFAULT
        column_bytes = first.dtype.itemsize * (first.pitch if first.transposed else 1)
        whole = self.n // self.height
        groups = [range(k, min(k + len(out), whole)) for k in range(0, whole, len(out))]
        for group in groups + [range(whole, self.count)] * (whole < self.count):
            slab, height = self._slab(group.start)
            kept = _ONE[dtype] if group.start >= len(out) else _ZERO[dtype]
            for top in range(0, d, band):
                rows = range(top, min(top + band, d))
                columns = range(top, d) if upper else range(rows.stop)
                left, right = (slab._replace(address=slab.address + x.start * column_bytes) for x in (rows, columns))
                corner = (group.start % len(out) * d + top) * d + columns.start
                target = _Strides(address_of(out) + corner * dtype.itemsize, dtype, False, d, d * d)
                k = 0 if len(group) == 1 else None
                problem = *head, len(columns), len(rows), height, _ONE[dtype]
                operands = *right.arguments(k), *left.arguments(k), kept, *target.arguments(k)
                if len(group) == 1:
                    cuda.cublas.gemmEx(*problem, *operands, *tail)
                else:
                    cuda.cublas.gemmStridedBatchedEx(*problem, *operands, len(group), *tail)


def _routine(library: Any, name: str, stack: Array) -> Any:
    return getattr(library, ("s" if stack.dtype == FLOAT32 else "d") + name)


def _addresses(stack: Array) -> Array:
    return import_cupy().asarray(address_of(stack) + np.arange(len(stack), dtype=np.uint64) * stack[0].nbytes)


def factor_in_place(stack: Array) -> Array:
    """Put U with UᵀU = each matrix in its upper triangle. The statuses are 0 where that worked."""
    cupy = import_cupy()
    count, d, _ = stack.shape
    solver = cupy.cuda.cusolver
    handle = cupy.cuda.Device().cusolver_handle
    statuses = cupy.empty(count, np.int32)
    triangle = cupy.cuda.cublas.CUBLAS_FILL_MODE_LOWER  # in column-major terms
    if not are_few_and_large(count, d):
        addresses = _addresses(stack)
        _routine(solver, "potrfBatched", stack)(
            handle, triangle, d, address_of(addresses), d, address_of(statuses), count
        )
        return statuses
    work = cupy.empty(
        _routine(solver, "potrf_bufferSize", stack)(handle, triangle, d, address_of(stack), d), stack.dtype
    )
    for k in range(count):
        matrix = address_of(stack) + k * stack.strides[0]
        status = address_of(statuses) + k * statuses.itemsize
        _routine(solver, "potrf", stack)(handle, triangle, d, matrix, d, address_of(work), len(work), status)
    return statuses


def triangular_inverses(stack: Array) -> Array:
    """Of the upper triangles of a C-ordered stack."""
    cupy = import_cupy()
    count, d, _ = stack.shape
    blas = cupy.cuda.cublas
    one = _ONE[stack.dtype]
    out = cupy.zeros(stack.shape, stack.dtype)
    out.reshape(count, -1)[:, :: d + 1] = 1
    problem = (
        cupy.cuda.get_cublas_handle(),
        blas.CUBLAS_SIDE_LEFT,
        blas.CUBLAS_FILL_MODE_LOWER,
        blas.CUBLAS_OP_N,
        blas.CUBLAS_DIAG_NON_UNIT,
        d,
        d,
        one,
    )
    if are_few_and_large(count, d):
        for at in range(0, stack.nbytes, d * d * stack.itemsize):
            _routine(blas, "trsm", stack)(*problem, address_of(stack) + at, d, address_of(out) + at, d)
    else:
        triangles = _addresses(stack)
        inverses = _addresses(out)
        _routine(blas, "trsmBatched", stack)(*problem, address_of(triangles), d, address_of(inverses), d, count)
    return out
