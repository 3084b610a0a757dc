"""Gram matrices of dense rows on the device.

cuBLAS keeps each entry's sum in one register, and roundings that share a sign grow with its length. So tall rows are
cut into slabs, whose products are added up afterwards. Tensor cores truncate as they add (arXiv:2512.07004), so all of
their roundings share a sign, and their slabs are always short.
"""

import math
from collections.abc import Callable

from ..._base.device import import_cupy
from ..._base.types import FLOAT32, FLOAT64, Array, Matrix, is_half, known_dense
from .libraries import Slabs, are_few_and_large, matmul
from .sources import Variant

_MOST_SLABS = 128  # their calls then take the host about a millisecond
_LOWEST_SLAB, _HIGHEST_SLAB = 2**10, 2**14  # rows: the sums of a CPU's BLAS, and a rounding of 2·10⁻⁴ in float32
_TRIANGULAR_FROM = 256  # columns; a smaller triangle is only a tile or two, and leaves most of the device idle

TENSOR_SUM_ROWS = 1024  # SUM_ROWS in kernels/rounding.cuh
# A truncated term loses up to two thirds of an eps of the whole sum, on average over the sum's growth, where
# `gram_noise` charges a rounded one an eighth.
_TRUNCATION = 6
_BANDS = 8  # in which a triangle is multiplied. That takes 9/16 of a full product's work
_NARROWEST_BAND = 128  # columns: the tile of cuBLAS's fastest kernels
_PARTS_ENTRIES = 2**24  # in the sums of slabs that are multiplied at once


def slab_height(n: int) -> int:
    return min(max(n // _MOST_SLABS, _LOWEST_SLAB), _HIGHEST_SLAB)


def longest_sum(n: int, *, on_tensor_cores: bool) -> int:
    """The terms that are added one after another in the Gram matrix of n rows, or as many roundings."""
    if on_tensor_cores:
        return _TRUNCATION * min(TENSOR_SUM_ROWS, n) + n // TENSOR_SUM_ROWS
    return min(slab_height(n), n) + n // slab_height(n)


def triangle_parts(slabs: Slabs, *, upper: bool = False, tf32: bool = False) -> Array:
    """Matrices whose triangles add up to that of the slabs' Gram matrix. Their other entries are not set."""
    d = slabs.d
    out = import_cupy().empty((min(max(_PARTS_ENTRIES // d**2, 1), slabs.count), d, d), slabs.sum_dtype)
    slabs.triangles_into(out, _NARROWEST_BAND * math.ceil(d / _BANDS / _NARROWEST_BAND), upper=upper, tf32=tf32)
    return out


def _sum_of(parts: Array) -> Array:
    return parts[0] if len(parts) == 1 else parts.sum(axis=0, dtype=FLOAT64).astype(parts.dtype, copy=False)


def gram(rows: Matrix, launch: Callable[..., None], *, tf32: bool = False) -> Array:
    """rowsᵀ·rows, exactly symmetric. Half precision is read in place, and summed in float32."""
    (n, d), cupy = rows.shape, import_cupy()
    on_tensor_cores = is_half(rows.dtype) or (tf32 and rows.dtype == FLOAT32)
    slabs = Slabs(known_dense(rows), TENSOR_SUM_ROWS if on_tensor_cores else slab_height(n))
    if not n or not d:
        return cupy.zeros((d, d), slabs.sum_dtype)
    if on_tensor_cores or d < _TRIANGULAR_FROM:
        out = _sum_of(triangle_parts(slabs, tf32=tf32))
    else:
        slabs.lower_gram_into(out := cupy.empty((d, d), slabs.sum_dtype))
    launch(Variant("mirror", out.dtype), out.size, matrices=out, count=1, d=d)
    return out


def grams(stack: Array, launch: Callable[..., None], *, tf32: bool = False) -> Array:
    """The same for each matrix of a stack."""
    count, m, d = stack.shape
    if d < _TRIANGULAR_FROM or not (are_few_and_large(count, d) or m >= _LOWEST_SLAB):
        return matmul(stack.transpose(0, 2, 1), stack)
    out = import_cupy().empty((count, d, d), stack.dtype)
    for k in range(count):
        if tf32 and stack.dtype == FLOAT32:
            out[k] = _sum_of(triangle_parts(Slabs(stack[k], TENSOR_SUM_ROWS), tf32=True))
        else:
            Slabs(stack[k], _HIGHEST_SLAB).lower_gram_into(out[k])
    launch(Variant("mirror", out.dtype), out.size, matrices=out, count=count, d=d)
    return out
