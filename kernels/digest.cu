// Ends a digest whose rows' sums another kernel has added up on its way.
#include "digest.cuh"
#include "lanes.cuh"

extern "C" __global__ void digest(u64* __restrict__ out, const u64* __restrict__ row_sums, i64 n, i64 offset) {
  u64 total = 0;
  for (i64 i = thread_number(); i < n; i += thread_total()) total += mixed(row_sums[i], offset + i);
  total = sum_over(total, WARP);
  if (threadIdx.x % WARP == 0) atomicAdd(out, total);
}
