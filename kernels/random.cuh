// The random stream that gpusketch/_base/random.py defines.
#pragma once
#include "common.cuh"

enum Law { SIGN = 0, NORMAL = 1, UNIFORM = 2, ONE = 3 };

struct Words {
  u32 a, b, c, d;
};

// Philox4x32-10.
__device__ __forceinline__ Words random_words(u64 key, int stream, i64 sketch, u32 row, u32 block) {
  Words w = {block, row, u32(sketch), u32(sketch >> 32) | (u32(stream) << 24)};
  u32 low = u32(key), high = u32(key >> 32);
#pragma unroll
  for (int round = 0; round < 10; ++round) {
    const u64 p = u64(w.a) * 0xD2511F53u, q = u64(w.c) * 0xCD9E8D57u;
    w = {u32(q >> 32) ^ w.b ^ low, u32(q), u32(p >> 32) ^ w.d ^ high, u32(p)};
    low += 0x9E3779B9u;
    high += 0xBB67AE85u;
  }
  return w;
}

__device__ __forceinline__ u64 join(u32 high, u32 low) { return (u64(high) << 32) | low; }

__device__ __forceinline__ real sign_of(u64 bits) { return bits & 1 ? real(-1) : real(1); }

__device__ __forceinline__ void box_muller(u32 a, u32 b, double& first, double& second) {
  const double radius = sqrt(-2.0 * log((a + 0.5) * 0x1p-32));
  sincospi((b + 0.5) * 0x1p-31, &second, &first);
  first *= radius;
  second *= radius;
}

// A float cannot hold a 32-bit uniform near 1, so there it holds the distance from 1.
__device__ __forceinline__ void box_muller(u32 a, u32 b, float& first, float& second) {
  const float logarithm = a >> 31 ? log1pf((~a + 0.5f) * -0x1p-32f) : logf((a + 0.5f) * 0x1p-32f);
  sincospif((int(b) + 0.5f) * 0x1p-31f, &second, &first);
  first *= sqrtf(-2 * logarithm);
  second *= sqrtf(-2 * logarithm);
}
