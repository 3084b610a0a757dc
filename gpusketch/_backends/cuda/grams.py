"""Gram matrices of dense rows on the device.

cuBLAS keeps each entry's sum in one register, and roundings that share a sign grow with its length. So tall rows are
cut into slabs, whose products are added up afterwards.
"""

from collections.abc import Callable

from ..._base.device import import_cupy
from ..._base.types import FLOAT64, Array, Matrix, is_half, known_dense
from .libraries import Slabs, are_few_and_large, matmul
from .sources import Variant

_MOST_SLABS = 128  # their calls then take the host about a millisecond
_LOWEST_SLAB, _HIGHEST_SLAB = 2**10, 2**14  # rows: the sums of a CPU's BLAS, and a rounding of 2·10⁻⁴ in float32
_TRIANGULAR_FROM = 256  # columns; a smaller triangle is only a tile or two, and leaves most of the device idle


def slab_height(n: int) -> int:
    return min(max(n // _MOST_SLABS, _LOWEST_SLAB), _HIGHEST_SLAB)


def longest_sum(n: int) -> int:
    """The terms that are added one after another in the Gram matrix of n rows."""
    return min(slab_height(n), n) + n // slab_height(n)


def gram(rows: Matrix, launch: Callable[..., None], *, tf32: bool = False) -> Array:
    """rowsᵀ·rows, exactly symmetric. Half precision is read in place, and summed in float32."""
    (n, d), cupy = rows.shape, import_cupy()
    slabs = Slabs(known_dense(rows), slab_height(n))
    if not n or not d:
        return cupy.zeros((d, d), slabs.sum_dtype)
    if d < _TRIANGULAR_FROM:
        parts = slabs.separate_grams(tf32)
        out = parts[0] if len(parts) == 1 else parts.sum(axis=0, dtype=FLOAT64).astype(parts.dtype, copy=False)
    else:
        out = cupy.empty((d, d), slabs.sum_dtype)
        _write_gram(out, slabs, general=tf32 or is_half(rows.dtype), tf32=tf32)
    launch(Variant("mirror", out.dtype), out.size, matrices=out, count=1, d=d)
    return out


def grams(stack: Array, launch: Callable[..., None], *, tf32: bool = False) -> Array:
    """The same for each matrix of a stack."""
    count, m, d = stack.shape
    if d < _TRIANGULAR_FROM or not (are_few_and_large(count, d) or m >= _LOWEST_SLAB):
        return matmul(stack.transpose(0, 2, 1), stack)
    out = import_cupy().empty((count, d, d), stack.dtype)
    for k in range(count):
        _write_gram(out[k], Slabs(stack[k], _HIGHEST_SLAB), general=tf32, tf32=tf32)
    launch(Variant("mirror", out.dtype), out.size, matrices=out, count=count, d=d)
    return out


def _write_gram(out: Array, slabs: Slabs, *, general: bool, tf32: bool) -> None:
    if general:
        slabs.gram_into(out, tf32)
    else:
        slabs.lower_gram_into(out)
