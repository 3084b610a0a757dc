// The terms of a row's digest, as gpusketch/_backends/digest.py defines it.
#pragma once

#include "common.cuh"

__device__ __forceinline__ u64 folded(double x) {
  const u64 bits = __double_as_longlong(x);
  return bits << 1 ? bits ^ (bits >> 32) : 0;  // -0.0 counts as 0.0
}

// CuPy compiles with flush-to-zero, under which a plain conversion would lose subnormal values.
__device__ __forceinline__ u64 folded(float x) {
#ifdef __CUDA_ARCH__
  u64 bits;  // Adding 0.0 turns -0.0 into it.
  asm("{.reg .f32 x; add.rn.f32 x, %1, 0f00000000; .reg .f64 y; cvt.f64.f32 y, x; mov.b64 %0, y;}" : "=l"(bits) : "f"(x));
#else
  const u32 word = __float_as_int(x), size = word & 0x7fffffffu;
  if (!size) return 0;
  const int missing = max(__clz(size) - 8, 0);  // places by which a subnormal value falls short
  const u64 bits = u64(word >> 31) << 63 | ((u64(size) << (29 + missing)) + (u64(1023 - 127 - missing) << 52));
#endif
  return bits ^ (bits >> 32);
}

// Word `number` of SplitMix64's stream from `state`.
__device__ __forceinline__ u64 mixed(u64 state, i64 number) {
  u64 x = state + u64(number) * 0x9E3779B97F4A7C15ull;
  x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ull;
  x = (x ^ (x >> 27)) * 0x94D049BB133111EBull;
  return x ^ (x >> 31);
}
