"""How NVIDIA's tensor cores add, after arXiv:2512.07004.

A group of products and the running sum are aligned to the largest exponent among them, cut towards zero, and added.
The result is cut to float32's 24 bits.
"""

import ctypes
import platform
from functools import cache
from typing import NamedTuple

import numpy as np

from .simt import build


class Adder(NamedTuple):
    half_group: int  # products that are added at once
    tf32_group: int
    spare_bits: int  # that the alignment keeps beyond float32's


ADDERS = {70: Adder(4, 4, 0), 80: Adder(8, 4, 1), 90: Adder(16, 8, 2)}  # by the compute capability that brought each
_WIDTH = 64  # outputs that are worked on side by side
_SOURCE = """
#include <algorithm>
#include <cstdint>
#include <cstring>
constexpr int WIDTH = %d;
template <typename To, typename From> static inline To as(From x) { To y; std::memcpy(&y, &x, sizeof y); return y; }
static inline float binade(float x) { return as<float>(as<uint32_t>(x) & 0x7f800000u); }

extern "C" void multiply(float* out, const float* left, const float* right, long m, long n, long k,
                         long group, long spare) {
  const float places = 1 << (23 + spare);
  for (long first = 0; first < n; first += WIDTH)
    for (long i = 0; i < m; ++i) {
      float sums[WIDTH] = {}, tops[WIDTH], gains[WIDTH];
      int32_t counts[WIDTH];
      for (long start = 0; start < k; start += group) {
        const long stop = std::min(start + group, k);
        for (int j = 0; j < WIDTH; ++j) tops[j] = std::max(binade(sums[j]), 1e-29f);
        for (long t = start; t < stop; ++t)
          for (int j = 0; j < WIDTH; ++j)
            tops[j] = std::max(tops[j], binade(left[i * k + t]) * binade(right[(first * k + t * WIDTH) + j]));
        for (int j = 0; j < WIDTH; ++j) gains[j] = places / tops[j], counts[j] = int32_t(sums[j] * gains[j]);
        for (long t = start; t < stop; ++t)
          for (int j = 0; j < WIDTH; ++j)
            counts[j] += int32_t(left[i * k + t] * right[(first * k + t * WIDTH) + j] * gains[j]);
        for (int j = 0; j < WIDTH; ++j)
          sums[j] = float(as<double>(as<uint64_t>(double(counts[j])) >> 29 << 29)) * (tops[j] / places);
      }
      std::memcpy(out + i * n + first, sums, sizeof sums);
    }
}
"""


@cache
def _library():
    flags = ["-O3", "-mavx2", "-ffp-contract=off", "-fno-trapping-math"]
    return ctypes.CDLL(build(_SOURCE % _WIDTH, [x for x in flags if x != "-mavx2" or platform.machine() == "x86_64"]))


def truncated_product(left, right, capability, tf32=False):
    """left @ right, for float32 arrays that hold half-precision or TF32 values."""
    plain = left @ right
    # Whole numbers whose sums stay below 2²⁴ lose nothing, and the model is for the usual range of floats.
    largest = (np.abs(left) @ np.abs(right)).max()
    if not 1e-20 < largest < 1e35 or (largest < 2**24 and not (left % 1).any() and not (right % 1).any()):
        return plain
    adder = ADDERS[max(known for known in ADDERS if known <= capability)]
    (m, k), n = left.shape, right.shape[1]
    panels = np.pad(right, ((0, 0), (0, -n % _WIDTH))).reshape(k, -1, _WIDTH).transpose(1, 0, 2)
    arrays = np.empty((m, len(panels) * _WIDTH), np.float32), np.ascontiguousarray(left), np.ascontiguousarray(panels)
    sizes = *arrays[0].shape, k, adder.tf32_group if tf32 else adder.half_group, adder.spare_bits
    _library().multiply(*(ctypes.c_void_p(x.ctypes.data) for x in arrays), *map(ctypes.c_long, sizes))
    return arrays[0][:, :n]
