"""Type names, and the two decorators that every layer uses."""

from collections.abc import Callable
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any  # dense, NumPy or CuPy
Matrix: TypeAlias = Any  # dense or sparse, on the host or a device
HostArray: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Operator: TypeAlias = Any  # a matrix on the host, or a SciPy LinearOperator
Client: TypeAlias = Any  # a dask.distributed.Client
Seed: TypeAlias = Any  # whatever numpy.random.default_rng takes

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
