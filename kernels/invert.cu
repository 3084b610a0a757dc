// Batched Cholesky inversion in place: one block a matrix, in d·(d + 1) reals of shared memory.
//
// G = L·D·Lᵀ. Elimination keeps the Schur complement in the upper triangle and builds L⁻¹ in the
// lower one. Step k reads row k and writes only later rows, so one barrier a step is enough.
#include "common.cuh"

extern "C" __global__ void invert(real* __restrict__ matrices, bool* __restrict__ succeeded, i64 count, int d) {
  real* work = shared_memory;
  real* reciprocals = shared_memory + d * d;
  const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP, warps = blockDim.x / WARP;

  for (i64 g = blockIdx.x; g < count; g += gridDim.x) {
    real* matrix = matrices + g * d * d;
    for (int at = threadIdx.x; at < d * d; at += blockDim.x) work[at] = matrix[at];

    bool positive = true;
    for (int k = 0; k < d; ++k) {
      __syncthreads();  // row k is final
      const real* pivot_row = work + k * d;
      positive = pivot_row[k] > 0;  // the same in every thread, and false for NaN
      if (!positive) break;
      const real reciprocal = 1 / pivot_row[k];
      if (threadIdx.x == 0) reciprocals[k] = reciprocal;
      for (int i = k + 1 + warp; i < d; i += warps) {
        const real factor = -pivot_row[i] * reciprocal;
        for (int j = lane; j < d; j += WARP) {
          if (j == k) work[i * d + j] = factor;
          if (j < k || j >= i) work[i * d + j] += factor * pivot_row[j];
        }
      }
    }
    __syncthreads();  // the last reciprocal is written

    // G⁻¹ = L⁻ᵀ·D⁻¹·L⁻¹, where L⁻¹ has a unit diagonal that is not stored. A warp's lanes go down
    // neighbouring columns in step, so they read different banks.
    for (int i = warp; i < d; i += warps) {
      for (int j = lane; j <= i; j += WARP) {
        real sum = 0;
        if (positive) {
          sum = (j == i ? real(1) : work[i * d + j]) * reciprocals[i];
          for (int k = i + 1; k < d; ++k) sum += work[k * d + j] * work[k * d + i] * reciprocals[k];
        }
        matrix[i * d + j] = matrix[j * d + i] = sum;
      }
    }
    if (threadIdx.x == 0) succeeded[g] = positive;
    __syncthreads();  // the next matrix may now replace this one
  }
}
