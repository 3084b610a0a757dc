// out[i] = aᵢᵀ·form·aᵢ: k² products for a row of k entries.
#include "csr.cuh"
#include "lanes.cuh"

extern "C" __global__ void csr_forms(wide* __restrict__ out, const real* __restrict__ values,
                                     const int* __restrict__ columns, const int* __restrict__ pointers,
                                     const real* __restrict__ shift, int n, int lanes, int d,
                                     const wide* __restrict__ form) {
  for (i64 top = first_group(lanes); top < n; top += group_total(lanes)) {
    const i64 task = top + group_in_warp(lanes), i = min(task, i64(n - 1));
    wide sum = 0;
    for (int one = pointers[i]; one < pointers[i + 1]; ++one) {
      wide inner = 0;
      for (i64 other = pointers[i] + i64(threadIdx.x % lanes); other < pointers[i + 1]; other += lanes)
        inner += form[i64(columns[one]) * d + columns[other]] * stored(values, columns, shift, other);
      sum += inner * stored(values, columns, shift, one);
    }
    sum = sum_over(sum, lanes);
    if (threadIdx.x % lanes == 0 && task < n) out[i] = sum;
  }
}
