// out += Aᵀ·right, for a dense `right` of `width` columns.
#include "csr.cuh"

extern "C" __global__ void csr_transposed(wide* __restrict__ out, const real* __restrict__ values,
                                          const int* __restrict__ columns, const int* __restrict__ pointers,
                                          const real* __restrict__ shift, int n, int lanes, int width,
                                          const wide* __restrict__ right) {
  for (i64 i = group_number(lanes); i < n; i += group_total(lanes)) {
    for (int k = threadIdx.x % lanes; k < width; k += lanes) {
      const wide factor = right[i * width + k];
      for (int at = pointers[i]; at < pointers[i + 1]; ++at)
        atomicAdd(out + i64(columns[at]) * width + k, stored(values, columns, shift, at) * factor);
    }
  }
}
