// The places and values of the entries above a threshold, as pairs in any order.
#include "common.cuh"

extern "C" __global__ void select_above(double* __restrict__ pairs, int* __restrict__ count,
                                        const double* __restrict__ values, i64 n, double threshold) {
  for (i64 i = thread_number(); i < n; i += thread_total()) {
    if (!(values[i] > threshold)) continue;
    double* pair = pairs + 2 * i64(atomicAdd(count, 1));
    pair[0] = i;
    pair[1] = values[i];
  }
}
