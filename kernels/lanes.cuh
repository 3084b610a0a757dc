// For kernels in which `lanes` neighbouring lanes, a power of two, share a row of A.
#pragma once

#include "common.cuh"

template <typename T>
__device__ __forceinline__ T sum_over(T x, int lanes) {
  for (int gap = lanes / 2; gap; gap /= 2) x += __shfl_xor_sync(ALL_LANES, x, gap, lanes);
  return x;
}

// The first group of this thread's warp. A loop from there keeps the warp together for its shuffles.
__device__ __forceinline__ i64 first_group(int lanes) { return (u32(thread_number()) & ~u32(WARP - 1)) / lanes; }
__device__ __forceinline__ int group_in_warp(int lanes) { return threadIdx.x % WARP / lanes; }
