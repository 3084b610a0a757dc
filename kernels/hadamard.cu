// log2(SLOTS) levels of the Walsh-Hadamard transform, in place. A thread holds SLOTS entries,
// `stride` apart, in registers. Neighbouring threads take neighbouring entries, whatever d is.
#include "common.cuh"

extern "C" __global__ void hadamard(real* __restrict__ values, i64 size, i64 stride) {
  for (i64 task = thread_number(); task < size / SLOTS; task += thread_total()) {
    real* first = values + task / stride * stride * SLOTS + task % stride;
    real x[SLOTS];
#pragma unroll
    for (int k = 0; k < SLOTS; ++k) x[k] = first[k * stride];
#pragma unroll
    for (int gap = 1; gap < SLOTS; gap *= 2) {
#pragma unroll
      for (int k = 0; k < SLOTS; ++k) {
        if (k & gap) continue;
        const real a = x[k], b = x[k | gap];
        x[k] = a + b;
        x[k | gap] = a - b;
      }
    }
#pragma unroll
    for (int k = 0; k < SLOTS; ++k) first[k * stride] = x[k];
  }
}
