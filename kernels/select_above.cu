// The places of the values above a threshold, in any order.
#include "common.cuh"

extern "C" __global__ void select_above(int* __restrict__ places, int* __restrict__ count,
                                        const double* __restrict__ values, i64 n, double threshold) {
  for (i64 i = thread_number(); i < n; i += thread_total())
    if (values[i] > threshold) places[atomicAdd(count, 1)] = i;
}
