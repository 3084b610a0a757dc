// out + outᵀ gains the Gram matrix of the weighted rows: k²/2 products for a row of k entries.
#include "csr.cuh"

extern "C" __global__ void csr_gram(wide* __restrict__ out, const real* __restrict__ values,
                                    const int* __restrict__ columns, const int* __restrict__ pointers,
                                    const real* __restrict__ shift, int n, int lanes, int d,
                                    const double* __restrict__ root_weights) {
  for (i64 i = group_number(lanes); i < n; i += group_total(lanes)) {
    const wide root = root_weights ? root_weights[i] : 1.0;
    for (int one = pointers[i]; one < pointers[i + 1]; ++one) {
      const wide factor = root * stored(values, columns, shift, one);
      for (i64 other = one + i64(threadIdx.x % lanes); other < pointers[i + 1]; other += lanes) {
        const wide term = factor * (root * stored(values, columns, shift, other));
        atomicAdd(out + i64(columns[one]) * d + columns[other], other == one ? term / 2 : term);
      }
    }
  }
}
