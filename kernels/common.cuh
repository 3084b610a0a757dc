// Types and constants for all kernels. NVRTC has no host headers, so none are included.
// REAL, and the other macros that a kernel names, are defined ahead of its source.
#pragma once

typedef REAL real;        // of the sums
typedef ELEMENT element;  // of A as it is stored: `real` or narrower. A half comes as its bits
typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long i64;

[[maybe_unused]] constexpr int WARP = 32;
[[maybe_unused]] constexpr u32 ALL_LANES = 0xffffffffu;

// The blocks of 128 threads that must fit a multiprocessor: four leave a thread 128 registers, and three leave 168.
// Told so, the assembler spends them on early loads.
#define BLOCKS_AT_ONCE(count) __launch_bounds__(128, count)

extern __shared__ __align__(16) real shared_memory[];

// An element's exact value, as a float or a double.
#if BFLOAT16
__device__ __forceinline__ float number(element x) { return __int_as_float(u32(x) << 16); }
#elif FLOAT16 && defined(__CUDA_ARCH__)
__device__ __forceinline__ float number(element x) {
  float value;
  asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(x));
  return value;
}
#elif FLOAT16
__device__ __forceinline__ float number(element x) { return __half2float(x); }
#else
__device__ __forceinline__ element number(element x) { return x; }
#endif

// VECTOR neighbouring values, in as few loads as there can be.
template <typename T>
struct alignas(sizeof(T) * VECTOR < 16 ? sizeof(T) * VECTOR : 16) Vector {
  T at[VECTOR];
};

template <typename T>
__device__ __forceinline__ Vector<T> vector_at(const T* first) { return *reinterpret_cast<const Vector<T>*>(first); }

__device__ __forceinline__ i64 thread_number() { return i64(blockIdx.x) * blockDim.x + threadIdx.x; }

// Grids are capped, so every kernel strides over its tasks.
__device__ __forceinline__ i64 thread_total() { return i64(gridDim.x) * blockDim.x; }

// The grid's cap keeps these within 32 bits, where division is far cheaper.
__device__ __forceinline__ u32 group_number(int lanes) { return u32(thread_number()) / lanes; }
__device__ __forceinline__ u32 group_total(int lanes) { return u32(thread_total()) / lanes; }
