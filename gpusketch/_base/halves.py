"""Matrices in half precision. They are read in place, and their sums are made in float32."""

from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np

from .types import FLOAT32, Array, DType, HostArray, Matrix, known_dense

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
