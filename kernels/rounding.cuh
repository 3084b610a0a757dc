// For the kernels that round a slab of rows: ranges.cu, levels.cu, pack.cu and unpack.cu, in that order.
// gpusketch/_backends/cuda/rounded.py describes the steps.
#pragma once

#include "digest.cuh"
#include "lanes.cuh"

[[maybe_unused]] constexpr int RUN = 128;           // rows that a warp takes
[[maybe_unused]] constexpr int STRIP = 4 * WARP;    // and its columns
[[maybe_unused]] constexpr int SUM_ROWS = 8 * RUN;  // in one sum of float16 products

// A lane's four columns of a strip. They are one load where VECTOR is 4, and otherwise four that lie a warp apart.
struct Columns {
  int first, d;

  __device__ __forceinline__ Columns(int strip, int d) : first(strip * STRIP + threadIdx.x % WARP * VECTOR), d(d) {}
  __device__ __forceinline__ int operator[](int k) const { return first + k / VECTOR * WARP * VECTOR + k % VECTOR; }

  // Those beyond the row's end repeat its last ones.
  template <typename T>
  __device__ __forceinline__ void read(const T* row, T (&out)[4]) const {
#pragma unroll
    for (int k = 0; k < 4; k += VECTOR) {
      const Vector<T> loaded = vector_at(row + min((*this)[k], d - VECTOR));
#pragma unroll
      for (int v = 0; v < VECTOR; ++v) out[k + v] = loaded.at[v];
    }
  }
};
