// For each column, over its stored entries in rows of positive weight: Σ w·x, Σ w·x² and their number.
#include "csr.cuh"

extern "C" __global__ void csr_sums(wide* __restrict__ out, const real* __restrict__ values,
                                    const int* __restrict__ columns, const int* __restrict__ pointers,
                                    const real* __restrict__ shift, int n, int lanes, int d,
                                    const double* __restrict__ root_weights) {
  for (i64 i = group_number(lanes); i < n; i += group_total(lanes)) {
    const wide root = root_weights ? root_weights[i] : 1.0;
    for (i64 at = pointers[i] + i64(threadIdx.x % lanes); root > 0 && at < pointers[i + 1]; at += lanes) {
      const wide x = root * stored(values, columns, shift, at);
      atomicAdd(out + columns[at], root * x);
      atomicAdd(out + i64(d) + columns[at], x * x);
      atomicAdd(out + 2 * i64(d) + columns[at], wide(1));
    }
  }
}
