"""A strict stand-in for the parts of CuPy that gpusketch uses. Its kernels run under the SIMT shim."""

import contextlib
import sys
from types import ModuleType

import numpy as np
import scipy.linalg

from . import runtime
from .arrays import compute, csr_matrix, ndarray, wrap
from .device import OutOfMemoryError, current, gpu, used_bytes


def _asarray(a, dtype=None):
    if hasattr(a, "__cuda_array_interface__"):
        array = a.__cuda_array_interface__["stand_in"]
        return array if dtype is None else array.astype(dtype, copy=False)
    array = np.array(a, dtype)
    if array.dtype.kind not in "biufc" or not array.dtype.isnative:
        raise ValueError(f"Unsupported dtype {array.dtype}")
    gpu.uploads.append(array.nbytes)
    return wrap(array)


def _empty(shape, dtype=float):
    array = np.empty(shape, dtype)
    array.reshape(-1).view(np.uint8)[:] = 0xFF  # NaN or -1, so that reading it shows
    return wrap(array)


def _cholesky(a):
    """Like cuSOLVER through CuPy: a failed matrix is left half done, and nothing says so."""
    return compute(
        lambda stack: np.array([scipy.linalg.lapack.get_lapack_funcs("potrf", (g,))(g, lower=True)[0] for g in stack]),
        a,
    )


def _solve_triangular(a, b, *, lower=False):
    def solve(left, right):
        return np.array([scipy.linalg.solve_triangular(x, y, lower=lower).T for x, y in zip(left, right, strict=True)])

    return compute(solve, a, b).transpose(0, 2, 1)


def _elementwise(name):
    return lambda *args: compute(getattr(np, name), *args)


_ELEMENTWISE = ("ceil", "exp", "isfinite", "log", "log1p", "log2", "logaddexp", "maximum", "minimum", "sqrt")

OFFERS = {
    "cupy": {
        "ndarray": ndarray,
        "RawKernel": runtime.RawKernel,
        "get_default_memory_pool": lambda: runtime.MemoryPool(),
        "asarray": _asarray,
        "from_dlpack": lambda array, /: array.__dlpack__(),
        "ascontiguousarray": lambda a, dtype=None: compute(np.ascontiguousarray, a, dtype),
        "empty": _empty,
        "zeros": lambda shape, dtype=float: wrap(np.zeros(shape, dtype)),
        "ones": lambda shape, dtype=float: wrap(np.ones(shape, dtype)),
        "eye": lambda N, *, dtype=float: wrap(np.eye(N, dtype=dtype)),
        "arange": lambda start, stop=None, step=1, dtype=None: wrap(np.arange(start, stop, step, dtype=dtype)),
        "where": lambda condition, x, y: compute(np.where, condition, x, y),
        "flatnonzero": lambda a: compute(np.flatnonzero, a),
        "concatenate": lambda tup, axis=0: compute(np.concatenate, tuple(tup), axis),
        "searchsorted": lambda a, v, side="left": compute(np.searchsorted, a, v, side),
        "bincount": lambda x, weights=None, minlength=0: compute(np.bincount, x, weights, minlength),
        **{name: _elementwise(name) for name in _ELEMENTWISE},
    },
    "cupy.linalg": {
        "cholesky": _cholesky,
        "inv": lambda a: compute(np.linalg.inv, a),
        "solve": lambda a, b: compute(np.linalg.solve, a, b),
    },
    "cupy.random": {"random": lambda size=None: wrap(np.random.default_rng(0).random(size))},
    "cupy.cuda": {"Device": runtime.Device, "Stream": runtime.Stream, "MemoryPool": runtime.MemoryPool},
    "cupy.cuda.memory": {"OutOfMemoryError": OutOfMemoryError},
    "cupy.cuda.runtime": {
        "CUDARuntimeError": runtime.CUDARuntimeError,
        "getDevice": lambda: current.device,
        "getDeviceCount": lambda: gpu.count,
        "memGetInfo": lambda: (gpu.capacity - used_bytes(), gpu.capacity),
    },
    "cupyx": {"errstate": lambda *, linalg=None: contextlib.nullcontext()},
    "cupyx.scipy": {},
    "cupyx.scipy.linalg": {"solve_triangular": _solve_triangular},
    "cupyx.scipy.sparse": {"csr_matrix": csr_matrix, "issparse": lambda x: isinstance(x, csr_matrix)},
}

MODULES = {name: ModuleType(name) for name in OFFERS}
for _name, _module in MODULES.items():
    vars(_module).update(OFFERS[_name])
    _parent, _, _child = _name.rpartition(".")
    if _parent:
        setattr(MODULES[_parent], _child, _module)


def install(setitem=dict.__setitem__):
    """Make `import cupy` give the stand-in. Pass monkeypatch.setitem to have that undone."""
    gpu.reset()
    for name, module in MODULES.items():
        setitem(sys.modules, name, module)
    return gpu
