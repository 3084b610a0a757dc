// Writes the stored entries into a matrix of zeros.
#include "csr.cuh"

extern "C" __global__ void csr_dense(wide* __restrict__ out, const real* __restrict__ values,
                                     const int* __restrict__ columns, const int* __restrict__ pointers,
                                     const real* __restrict__ shift, int n, int lanes, int d) {
  for (i64 i = group_number(lanes); i < n; i += group_total(lanes))
    for (i64 at = pointers[i] + i64(threadIdx.x % lanes); at < pointers[i + 1]; at += lanes)
      out[i * d + columns[at]] = stored(values, columns, shift, at);
}
