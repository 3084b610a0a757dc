"""The calls into the CUDA libraries, served by NumPy and SciPy. Matrices are column-major."""

import ctypes
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse

from . import streams
from .device import gpu
from .simt import count_watched_reads
from .tensor_cores import truncated_product

_TYPES = {0: np.dtype(np.float32), 1: np.dtype(np.float64)}  # CUDA_R_32F and CUDA_R_64F
_INT8, _INT32, _COMPUTE_INT32 = 3, 10, 72  # CUDA_R_8I, CUDA_R_32I and CUBLAS_COMPUTE_32I
_FLOAT16, _BFLOAT16 = 2, 14  # CUDA_R_16F and CUDA_R_16BF
_FAST_TF32, _LOWER = 77, 0


def _vector(address, dtype, size):
    dtype = np.dtype(dtype)
    streams.touch(address)
    return np.frombuffer((ctypes.c_char * (size * dtype.itemsize)).from_address(address), dtype)


def _matrix(address, dtype, rows, columns, pitch, transposed=0):
    """rows and columns are those after any transposition."""
    if transposed:
        return _matrix(address, dtype, columns, rows, pitch).T
    assert pitch >= max(rows, 1), "the leading dimension is too small"
    flat = _vector(address, dtype, pitch * (columns - 1) + rows)
    return np.lib.stride_tricks.as_strided(flat, (rows, columns), (flat.itemsize, pitch * flat.itemsize))


def _addresses(address, count):
    return _vector(address, np.uint64, count).tolist()


def _ten_bits(x):
    return ((np.array(x).view(np.uint32) + np.uint32(0x1000)) & np.uint32(0xFFFFE000)).view(np.float32)


def _factor(address, kind, rows, columns, pitch, transposed):
    if kind == _FLOAT16:
        return _matrix(address, np.float16, rows, columns, pitch, transposed).astype(np.float32)
    if kind == _BFLOAT16:
        return (_matrix(address, np.uint16, rows, columns, pitch, transposed).astype(np.uint32) << 16).view(np.float32)
    return _matrix(address, _TYPES[kind], rows, columns, pitch, transposed)


def _product_into(out, left, right, alpha, beta, multiply=np.matmul):
    product, kept = _vector(alpha, out.dtype, 1) * multiply(left, right), _vector(beta, out.dtype, 1)[0]
    out[:] = product + kept * out if kept else product


def _gemm(dtype, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
    gpu.products[dtype.name] += m * n * k
    left, right = _matrix(a, dtype, m, k, lda, ta), _matrix(b, dtype, k, n, ldb, tb)
    _product_into(_matrix(c, dtype, m, n, ldc), left, right, alpha, beta)


def _gemm_of_bytes(ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
    """Only in the form that cuBLAS documents for integer tensor cores."""
    assert (ta, tb) == (1, 0) and not (lda % 16 or ldb % 16 or a % 16 or b % 16 or m % 4 or k % 4 or ldc % 4)
    gpu.products["int8"] += m * n * k
    left, right = _matrix(a, np.int8, m, k, lda, ta), _matrix(b, np.int8, k, n, ldb, tb)
    out = _matrix(c, np.int32, m, n, ldc)
    _product_into(out, left, right, alpha, beta, lambda x, y: (x.astype(float) @ y.astype(float)).astype(np.int32))


def _gemm_ex(handle, ta, tb, m, n, k, alpha, a, a_type, lda, b, b_type, ldb, beta, c, c_type, ldc, compute, algorithm):
    if a_type == _INT8:
        assert (b_type, c_type, compute) == (_INT8, _INT32, _COMPUTE_INT32)
        return _gemm_of_bytes(ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)
    half = a_type in (_FLOAT16, _BFLOAT16)
    assert a_type == b_type and c_type == (0 if half else a_type)
    assert compute in ((68, 69) if half else ((0, 68, 69, _FAST_TF32), (1, 70, 71))[c_type])
    left, right = _factor(a, a_type, m, k, lda, ta), _factor(b, b_type, k, n, ldb, tb)
    if compute == _FAST_TF32:
        left, right = _ten_bits(left), _ten_bits(right)
    gpu.products["half" if half else "tf32" if compute == _FAST_TF32 else left.dtype.name] += m * n * k
    on_tensor_cores = partial(truncated_product, capability=gpu.capability, tf32=not half)
    multiply = on_tensor_cores if half or compute == _FAST_TF32 else np.matmul
    return _product_into(_matrix(c, _TYPES[c_type], m, n, ldc), left, right, alpha, beta, multiply)


def _syrk(dtype, handle, uplo, trans, n, k, alpha, a, lda, beta, c, ldc):
    """The other triangle is neither read nor written."""
    gpu.products[dtype.name] += n * (n + 1) // 2 * k
    factor, out = _matrix(a, dtype, n, k, lda, trans), _matrix(c, dtype, n, n, ldc)
    _product_into(whole := out.copy(), factor, factor.T, alpha, beta)
    np.copyto(out, whole, where=np.tri(n, dtype=bool) if uplo == _LOWER else np.tri(n, dtype=bool).T)


def _gemm_strided(
    handle,
    ta,
    tb,
    m,
    n,
    k,
    alpha,
    a,
    a_type,
    lda,
    a_step,
    b,
    b_type,
    ldb,
    b_step,
    beta,
    c,
    c_type,
    ldc,
    c_step,
    count,
    compute,
    algorithm,
):
    size, out_size = ({1: 8, _FLOAT16: 2, _BFLOAT16: 2, _INT8: 1}.get(kind, 4) for kind in (a_type, c_type))
    for at in range(count):
        _gemm_ex(
            handle,
            ta,
            tb,
            m,
            n,
            k,
            alpha,
            a + at * size * a_step,
            a_type,
            lda,
            b + at * size * b_step,
            b_type,
            ldb,
            beta,
            c + at * out_size * c_step,
            c_type,
            ldc,
            compute,
            algorithm,
        )


def _gemm_batched(dtype, handle, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, count):
    for left, right, out in zip(*(_addresses(x, count) for x in (a, b, c)), strict=True):
        _gemm(dtype, ta, tb, m, n, k, alpha, left, lda, right, ldb, beta, out, ldc)


def _geam(dtype, handle, ta, tb, m, n, alpha, a, lda, beta, b, ldb, c, ldc):
    assert _vector(beta, dtype, 1) == 0  # CuPy transposes with it
    _matrix(c, dtype, m, n, ldc)[:] = _vector(alpha, dtype, 1) * _matrix(a, dtype, m, n, lda, ta)


def _trsm(dtype, handle, side, uplo, trans, unit, m, n, alpha, a, lda, b, ldb):
    triangle, right = _matrix(a, dtype, *[n if side else m] * 2, lda), _matrix(b, dtype, m, n, ldb)
    gpu.factorisations[dtype.name] += 1
    trsm = scipy.linalg.get_blas_funcs("trsm", dtype=dtype)
    right[:] = trsm(_vector(alpha, dtype, 1)[0], triangle, right, side, uplo == _LOWER, trans, unit)


def _trsm_batched(dtype, handle, side, uplo, trans, unit, m, n, alpha, a, lda, b, ldb, count):
    for triangle, right in zip(_addresses(a, count), _addresses(b, count), strict=True):
        _trsm(dtype, handle, side, uplo, trans, unit, m, n, alpha, triangle, lda, right, ldb)


def _potrf(dtype, handle, uplo, n, a, lda, work, work_size, info):
    """As in cuSOLVER, a failed matrix is left half done, and the other triangle as it was."""
    matrix = _matrix(a, dtype, n, n, lda)
    gpu.factorisations[dtype.name] += 1
    potrf = scipy.linalg.get_lapack_funcs("potrf", dtype=dtype)
    matrix[:], _vector(info, np.int32, 1)[0] = potrf(matrix, lower=uplo == _LOWER, clean=False)


def _potrf_batched(dtype, handle, uplo, n, a, lda, info, count):
    for k, matrix in enumerate(_addresses(a, count)):
        _potrf(dtype, handle, uplo, n, matrix, lda, 0, 0, info + 4 * k)


def _syevd(handle, params, vectors, uplo, n, a_type, a, lda, w_type, w, *rest):
    matrix, values = _matrix(a, _TYPES[a_type], n, n, lda), _vector(w, _TYPES[w_type], n)
    gpu.factorisations[matrix.dtype.name] += 1
    _vector(rest[-1], np.int32, 1)[0] = failed = not np.isfinite(matrix).all()
    values[:], matrix[:] = (np.nan, np.nan) if failed else np.linalg.eigh(matrix, "LU"[uplo])


def _geqrf(dtype, handle, m, n, a, lda, tau, work, work_size, info):
    matrix, geqrf = _matrix(a, dtype, m, n, lda), scipy.linalg.get_lapack_funcs("geqrf", dtype=dtype)
    matrix[:], _vector(tau, dtype, min(m, n))[:], _, _vector(info, np.int32, 1)[0] = geqrf(matrix)


def _orgqr(dtype, handle, m, n, k, a, lda, tau, work, work_size, info):
    matrix, orgqr = _matrix(a, dtype, m, n, lda), scipy.linalg.get_lapack_funcs("orgqr", dtype=dtype)
    matrix[:], _, _vector(info, np.int32, 1)[0] = orgqr(matrix, _vector(tau, dtype, k))


def _gesvd(dtype, handle, job_u, job_vt, m, n, a, lda, s, u, ldu, vt, ldvt, *rest):
    """Only the two forms that CuPy asks for without full matrices."""
    assert m >= n and bytes([job_u, job_vt]) in (b"NN", b"OS")
    matrix = _matrix(a, dtype, m, n, lda)
    matrix[:], _vector(s, dtype, n)[:], right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    _vector(rest[-1], np.int32, 1)[0] = 0
    if job_vt == ord("S"):
        _matrix(vt, dtype, n, n, ldvt)[:] = right


def _getrf(dtype, handle, m, n, a, lda, work, pivots, info):
    matrix, getrf = _matrix(a, dtype, m, n, lda), scipy.linalg.get_lapack_funcs("getrf", dtype=dtype)
    matrix[:], swaps, _vector(info, np.int32, 1)[0] = getrf(matrix)
    _vector(pivots, np.int32, len(swaps))[:] = swaps + 1


def _getrs(dtype, handle, trans, n, columns, a, lda, pivots, b, ldb, info):
    right, factors = _matrix(b, dtype, n, columns, ldb), (_matrix(a, dtype, n, n, lda), _vector(pivots, "i4", n) - 1)
    right[:], _vector(info, np.int32, 1)[0] = scipy.linalg.lu_solve(factors, right, trans, check_finite=False), 0


def _getrf_batched(dtype, handle, n, a, lda, pivots, info, count):
    for k, matrix in enumerate(_addresses(a, count)):
        _getrf(dtype, handle, n, n, matrix, lda, 0, pivots + 4 * n * k, info + 4 * k)


def _getrs_batched(dtype, handle, trans, n, columns, a, lda, pivots, b, ldb, info, count):
    for k, (matrix, right) in enumerate(zip(_addresses(a, count), _addresses(b, count), strict=True)):
        _getrs(dtype, handle, trans, n, columns, matrix, lda, pivots + 4 * n * k, right, ldb, info)


def _getri_batched(dtype, handle, n, a, lda, pivots, c, ldc, info, count):
    for k, (matrix, out) in enumerate(zip(_addresses(a, count), _addresses(c, count), strict=True)):
        _matrix(out, dtype, n, n, ldc)[:] = np.eye(n)
        _getrs(dtype, handle, 0, n, n, matrix, lda, pivots + 4 * n * k, out, ldc, info + 4 * k)


def _lexsort(dtype, order, keys, count, n):
    _vector(order, np.int64, n)[:] = np.lexsort(_vector(keys, dtype, count * n).reshape(count, n))


def _sort(dtype, data, keys, shape, descending=False):
    assert not descending
    _vector(data, dtype, np.prod(shape)).reshape(shape).sort()


def _argsort(dtype, order, data, keys, shape, descending=False):
    assert not descending
    values = _vector(data, dtype, np.prod(shape)).reshape(shape)
    _vector(order, np.int64, values.size)[:] = np.argsort(values, kind="stable").ravel()


def _seen(array):
    """A device array's memory, without a transfer."""
    return np.ndarray(array.shape, array.dtype, _vector(array.data.ptr, "u1", array.nbytes), strides=array.strides)


def _on_host(csr):
    return scipy.sparse.csr_array(tuple(map(_seen, (csr.data, csr.indices, csr.indptr))), shape=csr.shape)


def _on_device(array):
    import cupy

    _seen(out := cupy.empty(array.shape, array.dtype, "F"))[:] = array
    return out


def _spmm(a, b):
    assert _on_host(a).has_sorted_indices, "cuSPARSE needs sorted indices"
    return _on_device(_on_host(a) @ _seen(b))


def _spgemm(a, b):
    from cupyx.scipy.sparse import csr_matrix

    assert _on_host(a).has_sorted_indices, "cuSPARSE needs sorted indices"
    return csr_matrix(_on_host(a) @ _on_host(b))


def _to_dense(x):
    return _on_device(_on_host(x).toarray())


def _expand_pointers(handle, pointers, count, n, rows, base):
    _vector(rows, "i4", count)[:] = np.repeat(np.arange(n), np.diff(_vector(pointers, "i4", n + 1)))


def _compress_rows(handle, rows, count, n, pointers, base):
    _vector(pointers, "i4", n + 1)[:] = np.searchsorted(_vector(rows, "i4", count), np.arange(n + 1))


def _serve(module, functions, alone=True):
    """With `alone`, the module's other functions raise, where the real ones would crash on our handles."""

    def logged(name, function, *args, **keywords):
        gpu.calls.append(name)
        if gpu.replayed is not None:
            return None
        with np.errstate(all="ignore"), streams.operation(name):
            result = function(*args, **keywords)
        count_watched_reads()
        return result

    def missing(name, *_):
        raise NotImplementedError(f"{module.__name__}.{name} is not emulated")

    for name, value in list(vars(module).items()) if alone else ():
        if callable(value) and not isinstance(value, type) and "build" not in name:
            setattr(module, name, partial(missing, name))
    for name, function in functions.items():
        assert hasattr(module, name), name
        setattr(module, name, partial(logged, name, function) if callable(function) else lambda *_, x=function: x)


def _in_both_precisions(**functions):
    return {
        letter + name: partial(function, dtype) if callable(function) else function
        for letter, dtype in zip("sd", _TYPES.values(), strict=True)
        for name, function in functions.items()
    }


def install():
    import cupy
    import cupyx.cusparse
    from cupy_backends.cuda.libs import cublas, cusolver, cusparse

    handles = {"create": 1, "destroy": None, "setStream": None}
    blas = _in_both_precisions(
        geam=_geam,
        syrk=_syrk,
        gemmBatched=_gemm_batched,
        trsm=_trsm,
        trsmBatched=_trsm_batched,
        getrfBatched=_getrf_batched,
        getriBatched=_getri_batched,
        getrsBatched=_getrs_batched,
    )
    _serve(cublas, handles | blas | {"gemmEx": _gemm_ex, "gemmStridedBatchedEx": _gemm_strided})
    lapack = _in_both_precisions(
        potrf=_potrf, potrf_bufferSize=1, potrfBatched=_potrf_batched, getrf=_getrf, getrf_bufferSize=1, getrs=_getrs
    )
    for name, function in {"geqrf": _geqrf, "orgqr": _orgqr, "gesvd": _gesvd}.items():
        lapack |= _in_both_precisions(**{name: function, f"{name}_bufferSize": 1})
    eigen = {"createParams": 1, "destroyParams": None, "xsyevd_bufferSize": (1, 1), "xsyevd": _syevd}
    _serve(cusolver, handles | lapack | eigen | {"_getVersion": (12, 0, 0)})
    descriptors = {"getVersion": 12_500, "createMatDescr": 1, "destroyMatDescr": None}
    _serve(cusparse, handles | descriptors | {"xcsr2coo": _expand_pointers, "xcoo2csr": _compress_rows})
    _serve(cupyx.cusparse, {"spmm": _spmm, "spgemm": _spgemm, "sparseToDense": _to_dense}, alone=False)
    cupy.random.random = lambda size: _on_device(np.random.default_rng(0).random(size)).copy()  # for cuRAND
    _serve(cupy.cuda.thrust, {"lexsort": _lexsort, "argsort": _argsort, "sort": _sort}, alone=False)
