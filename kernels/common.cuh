// Types and constants for all kernels. NVRTC has no host headers, so none are included.
// REAL, and the other macros that a kernel names, are defined ahead of its source.
#pragma once

typedef REAL real;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long i64;

[[maybe_unused]] constexpr int WARP = 32;
[[maybe_unused]] constexpr u32 ALL_LANES = 0xffffffffu;

extern __shared__ __align__(16) real shared_memory[];

__device__ __forceinline__ i64 thread_number() { return i64(blockIdx.x) * blockDim.x + threadIdx.x; }

// Grids are capped, so every kernel strides over its tasks.
__device__ __forceinline__ i64 thread_total() { return i64(gridDim.x) * blockDim.x; }

// The grid's cap keeps these within 32 bits, where division is far cheaper.
__device__ __forceinline__ u32 group_number(int lanes) { return u32(thread_number()) / lanes; }
__device__ __forceinline__ u32 group_total(int lanes) { return u32(thread_total()) / lanes; }
