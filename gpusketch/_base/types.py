"""The types of arrays and matrices, half precision among them, and the two decorators that every layer uses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Protocol, Self, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from pandas import DataFrame, Series
    from scipy.sparse.linalg import LinearOperator

# Arguments that take any library's arrays or tables are `Any`, and so are those of Numba kernels.
HostArray: TypeAlias = NDArray[Any]
# Dense, on the host or a device. CuPy has no types of its own, and copies NumPy's interface, so NumPy's stand for both.
Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
# A number, or a 0-d array that is still on a device, where reading it would be a wait.
Scalar: TypeAlias = float | Array
Count: TypeAlias = int | Array


class SparseMatrix(Protocol):
    """What this package uses of a sparse matrix: SciPy's, CuPy's or the CUDA backend's own. Most are in CSR form."""

    data: Array
    indices: Array
    indptr: Array
    has_canonical_format: bool

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def dtype(self) -> DType: ...
    @property
    def ndim(self) -> int: ...

    @property
    def nnz(self) -> int: ...
    @property
    def size(self) -> int: ...
    @property
    def format(self) -> str: ...
    @property
    def T(self) -> Self: ...
    def toarray(self) -> Array: ...
    def tocsr(self) -> Self: ...
    def tocoo(self) -> Any: ...
    def copy(self) -> Self: ...
    def astype(self, dtype: Any, copy: bool = ...) -> Self: ...
    def diagonal(self) -> Array: ...
    def sum_duplicates(self) -> None: ...
    def check_format(self, full_check: bool = ...) -> None: ...
    def sum(self, axis: int) -> Array: ...
    def max(self) -> float: ...
    def min(self) -> float: ...
    def __getitem__(self, key: Any) -> Self: ...
    def __matmul__(self, right: Any) -> Any: ...
    def __mul__(self, factor: Any) -> Self: ...


Matrix: TypeAlias = Array | SparseMatrix  # `is_sparse` tells them apart
Operator: TypeAlias = "Matrix | LinearOperator"  # on the host
Values: TypeAlias = "float | Array | Series | DataFrame"  # a result, which has labels if its input had
Client: TypeAlias = Any  # a dask.distributed.Client, which is an optional dependency
Seed: TypeAlias = (
    int | np.integer[Any] | Sequence[int] | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator | None
)

FLOAT32: DType = np.dtype(np.float32)
FLOAT64: DType = np.dtype(np.float64)

T = TypeVar("T")
Class = TypeVar("Class", bound=type)


def public(cls: Class) -> Class:
    """Pickle the class under its public name, so that its module is free to move."""
    cls.__module__ = "gpusketch"
    return cls


class lazy(Generic[T]):
    """functools.cached_property without Python 3.11's class-wide lock, which a fork can inherit held."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._compute.__name__] = self._compute(instance)
        return value


def known_dense(matrix: Matrix) -> Array:
    """For a matrix whose kind has been checked in a way that the type checker cannot follow."""
    return cast(Array, matrix)


def known_sparse(matrix: Matrix) -> SparseMatrix:
    """The same for a sparse one."""
    return cast(SparseMatrix, matrix)


FLOAT16: DType = np.dtype(np.float16)
# NumPy has no such type. This one only names it, and no arithmetic can take it for a number by mistake.
BFLOAT16: DType = np.dtype([("bfloat16", np.uint16)])


@dataclass(frozen=True)
class BFloat16Matrix:
    """As much of an array as the backends need. A bfloat16 is the upper half of a float32."""

    bits: Array  # uint16, on the host or a device
    dtype: ClassVar[DType] = BFLOAT16

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.bits.shape)

    @property
    def size(self) -> int:
        return int(self.bits.size)

    @property
    def nbytes(self) -> int:
        return int(self.bits.nbytes)

    def __len__(self) -> int:
        return len(self.bits)

    def __getitem__(self, key: Any) -> "BFloat16Matrix":
        return BFloat16Matrix(self.bits[key])

    def reshape(self, *shape: int) -> "BFloat16Matrix":
        return BFloat16Matrix(self.bits.reshape(*shape))

    def astype(self, dtype: Any, copy: bool = True) -> Array:
        words = self.bits.astype(np.uint32, order="C")
        words <<= np.uint32(16)
        return words.view(FLOAT32).astype(dtype, copy=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> HostArray:
        return np.asarray(self.astype(dtype or FLOAT32))


def is_half(dtype: DType) -> bool:
    return dtype in (FLOAT16, BFLOAT16)


def bits_of(data: Matrix) -> Array:
    """The entries of a matrix in half precision, as uint16."""
    return data.bits if isinstance(data, BFloat16Matrix) else known_dense(data).view(np.uint16)


def from_bits(bits: Array, dtype: DType) -> Array:
    """A `BFloat16Matrix` passes for an array, since the backends take it wherever they take one."""
    return cast(Array, BFloat16Matrix(bits)) if dtype == BFLOAT16 else bits.view(dtype)
