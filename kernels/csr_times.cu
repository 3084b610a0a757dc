// out = A·right, for a dense `right` of `width` columns.
#include "csr.cuh"

extern "C" __global__ void csr_times(wide* __restrict__ out, const real* __restrict__ values,
                                     const int* __restrict__ columns, const int* __restrict__ pointers,
                                     const real* __restrict__ shift, int n, int lanes, int width,
                                     const wide* __restrict__ right) {
  for (i64 i = group_number(lanes); i < n; i += group_total(lanes)) {
    for (int k = threadIdx.x % lanes; k < width; k += lanes) {
      wide sum = 0;
      for (int at = pointers[i]; at < pointers[i + 1]; ++at)
        sum += stored(values, columns, shift, at) * right[i64(columns[at]) * width + k];
      out[i * width + k] = sum;
    }
  }
}
