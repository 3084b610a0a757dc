"""Device arrays that are NumPy arrays inside, and that refuse to mix with host arrays."""

import operator
import weakref
from types import SimpleNamespace

import numpy as np
import scipy.sparse

from .device import OutOfMemoryError, allocations, current, gpu, used_bytes


def wrap(value):
    """Put a result on the device, charging for it unless it is a view."""
    array = owner = np.asarray(value)
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    if id(owner) not in allocations:
        if owner.nbytes > min(gpu.capacity - used_bytes(), gpu.largest_allocation):
            gpu.refusals += 1
            raise OutOfMemoryError(f"Out of memory allocating {owner.nbytes} bytes")
        allocations[id(owner)] = owner.nbytes
        weakref.finalize(owner, allocations.pop, id(owner))
    result = object.__new__(ndarray)
    result._array, result._device = array, current.device
    return result


def unwrap(value):
    """The NumPy array behind a device array. Scalars and indices pass; host data does not."""
    if isinstance(value, ndarray):
        if value._device != current.device:
            raise ValueError("The device where the array resides is different from the current device")
        return value._array
    if isinstance(value, tuple):
        return tuple(map(unwrap, value))
    if isinstance(value, np.ndarray | list) or scipy.sparse.issparse(value):
        raise TypeError(f"Unsupported type {type(value)}")
    return value


def compute(function, *args, **keywords):
    with np.errstate(all="ignore"):  # a GPU raises no floating-point warnings
        return wrap(function(*unwrap(args), **{name: unwrap(value) for name, value in keywords.items()}))


def _scalar(convert):
    return lambda self: convert(self.get()[()] if self.ndim == 0 else None)


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    shape = property(lambda self: self._array.shape)
    ndim = property(lambda self: self._array.ndim)
    size = property(lambda self: self._array.size)
    dtype = property(lambda self: self._array.dtype)
    nbytes = property(lambda self: self._array.nbytes)
    flags = property(lambda self: SimpleNamespace(c_contiguous=self._array.flags.c_contiguous))
    data = property(lambda self: SimpleNamespace(ptr=self._array.ctypes.data))
    device = property(lambda self: SimpleNamespace(id=self._device))
    T = property(lambda self: compute(np.transpose, self))
    __float__, __int__ = _scalar(float), _scalar(int)

    def __bool__(self):
        return bool(self.get())

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    @property
    def __cuda_array_interface__(self):
        return self._array.__array_interface__ | {"stand_in": self}

    def __dlpack__(self, *, stream=None):
        return self

    def __dlpack_device__(self):
        return 2, self._device

    def __len__(self):
        return len(self._array)

    def __getitem__(self, index):
        return compute(operator.getitem, self, index)

    def __setitem__(self, index, value):
        unwrap(self)[unwrap(index)] = unwrap(value)

    def __abs__(self):
        return compute(abs, self)

    def __neg__(self):
        return compute(operator.neg, self)

    def __invert__(self):
        return compute(operator.invert, self)

    def get(self):
        gpu.downloads.append(self.nbytes)
        return np.array(self._array, order="C")

    def set(self, arr):
        if (type(arr), arr.dtype, arr.shape) != (np.ndarray, self.dtype, self.shape) or not self.flags.c_contiguous:
            raise TypeError("set() needs a NumPy array of the same dtype and shape, and a contiguous target")
        gpu.uploads.append(self.nbytes)
        self._array[...] = arr

    def astype(self, dtype, *, copy=True):
        return compute(np.astype, self, dtype, copy=copy)

    def view(self, dtype):
        return compute(np.ndarray.view, self, dtype)

    def copy(self):
        return compute(np.ndarray.copy, self)

    def reshape(self, *shape):
        return compute(np.ndarray.reshape, self, *shape)

    def transpose(self, *axes):
        return compute(np.ndarray.transpose, self, *axes)

    def diagonal(self, offset=0, axis1=0, axis2=1):
        return compute(np.diagonal, self, offset, axis1, axis2)

    def sum(self, axis=None, dtype=None):
        return compute(np.sum, self, axis, dtype)

    def cumsum(self, axis=None):
        return compute(np.cumsum, self, axis)

    def clip(self, min=None, max=None):
        return compute(np.clip, self, min, max)


def _reduction(name):
    return lambda self, axis=None: compute(getattr(np, name), self, axis)


def _binary(function, reflected=False):
    def method(self, other):
        return compute(function, other, self) if reflected else compute(function, self, other)

    return method


for _name in ("max", "min", "all", "any", "argmax", "argmin"):
    setattr(ndarray, _name, _reduction(_name))
for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    setattr(ndarray, f"__{_name}__", _binary(getattr(operator, _name)))
for _name in ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or", "xor", "lshift", "rshift"):
    setattr(ndarray, f"__{_name}__", _binary(getattr(operator, f"__{_name}__")))
    setattr(ndarray, f"__r{_name}__", _binary(getattr(operator, f"__{_name}__"), reflected=True))
for _name in ("add", "sub", "mul", "truediv", "xor"):
    setattr(ndarray, f"__i{_name}__", _binary(getattr(operator, f"__i{_name}__")))


class csr_matrix:
    def __init__(self, arg1, shape=None):
        if scipy.sparse.issparse(arg1):
            host = scipy.sparse.csr_array(arg1, copy=True)
            gpu.uploads.extend(part.nbytes for part in (host.data, host.indices, host.indptr))
            arg1, shape = _parts(host), host.shape
        if not all(isinstance(part, ndarray) for part in arg1) or arg1[0].dtype.char not in "fd?":
            raise ValueError("a device matrix needs device arrays, and boolean or floating-point data")
        (self.data, self.indices, self.indptr), self._shape, self._canonical = arg1, shape, None

    shape = property(lambda self: self._shape)
    dtype = property(lambda self: self.data.dtype)
    nnz = size = property(lambda self: self.data.size)
    T = property(lambda self: _from_host(self._host().T))

    @property
    def has_canonical_format(self):
        return self._host().has_canonical_format if self._canonical is None else self._canonical

    @has_canonical_format.setter
    def has_canonical_format(self, value):
        self._canonical = value

    def _host(self):
        return scipy.sparse.csr_array(unwrap((self.data, self.indices, self.indptr)), shape=self.shape, copy=True)

    def __getitem__(self, key):
        return _from_host(self._host()[unwrap(key)])

    def __matmul__(self, other):
        if isinstance(other, csr_matrix):
            return _from_host(self._host() @ other._host())
        # cuSPARSE gives its products in column-major order.
        return compute(lambda dense: np.asfortranarray(self._host() @ dense), other)

    def toarray(self):
        return wrap(self._host().toarray(order="F"))

    def tocsr(self):
        return self

    def copy(self):
        return _from_host(self._host())

    def astype(self, dtype, /):
        return _from_host(self._host().astype(dtype))

    def sum_duplicates(self):
        host = self._host()
        host.sum_duplicates()
        self.data, self.indices, self.indptr = _parts(host)

    def get(self):
        return scipy.sparse.csr_matrix((self.data.get(), self.indices.get(), self.indptr.get()), shape=self.shape)


def _parts(host):
    return wrap(host.data), wrap(host.indices.astype(np.int32)), wrap(host.indptr.astype(np.int32))


def _from_host(matrix):
    return csr_matrix(_parts(matrix.tocsr()), matrix.shape)
