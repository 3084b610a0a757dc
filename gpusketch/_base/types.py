"""The types of arrays and matrices, and the two decorators that every layer uses."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Generic, Protocol, Self, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from pandas import DataFrame, Series
    from scipy.sparse.linalg import LinearOperator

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
