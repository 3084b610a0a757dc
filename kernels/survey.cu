// One read of A gives its digest and each row's projected norm.
// `lanes` lanes share SLOTS rows, so that one load of a key or a probe serves them all. Each reads VECTOR entries at a
// time. `probes` has a row for each probe, so that neighbouring lanes read neighbours.
#include "digest.cuh"
#include "lanes.cuh"

constexpr int GROUP = 8;

extern "C" BLOCKS_AT_ONCE(SLOTS * VECTOR > 8 ? 3 : 4)
__global__ void survey(u64* __restrict__ digest, double* __restrict__ norms, const element* __restrict__ values,
                       const int* __restrict__ columns, const int* __restrict__ pointers, int d, int lanes,
                       const double* __restrict__ root_weights, i64 count, i64 offset, const u64* __restrict__ keys,
                       const real* __restrict__ probes, int width) {
  const int lane = threadIdx.x % lanes;
  u64 rows_digest = 0;
  for (i64 top = first_group(lanes); top * SLOTS < count; top += group_total(lanes)) {
    const i64 task = (top + group_in_warp(lanes)) * SLOTS, first = min(task, count - 1);
    const i64 begin = SPARSE ? pointers[first] : first * d;
    const int length = SPARSE ? pointers[first + 1] - pointers[first] : d, last = int(min(count - 1 - first, i64(SLOTS)));
    u64 row_digests[SLOTS] = {};
    real squares[SLOTS] = {};
    for (int group = 0; group == 0 || group < width; group += GROUP) {  // later groups find the rows in cache
      real sums[SLOTS][GROUP] = {};
#pragma unroll 1
      for (int at = lane * VECTOR; at < length; at += lanes * VECTOR) {
        const int j = SPARSE ? columns[begin + at] : at;
        Vector<element> x[SLOTS];
#pragma unroll
        for (int r = 0; r < SLOTS; ++r) x[r] = vector_at(values + begin + i64(min(r, last)) * d + at);
        if (group == 0) {
          const Vector<u64> key = vector_at(keys + j);
#pragma unroll
          for (int k = 0; k < SLOTS * VECTOR; ++k)
            row_digests[k / VECTOR] += folded(number(x[k / VECTOR].at[k % VECTOR])) * key.at[k % VECTOR];
        }
        if (!width) continue;
#pragma unroll
        for (int p = 0; p < GROUP; ++p) {
          const Vector<real> probe = vector_at(probes + i64(group + p) * d + j);
#pragma unroll
          for (int k = 0; k < SLOTS * VECTOR; ++k)
            sums[k / VECTOR][p] += number(x[k / VECTOR].at[k % VECTOR]) * probe.at[k % VECTOR];
        }
      }
      if (!width) continue;
#pragma unroll
      for (int r = 0; r < SLOTS; ++r) {
        const real weight = root_weights ? real(root_weights[first + min(r, last)]) : real(1);
#pragma unroll
        for (int p = 0; p < GROUP; ++p) {
          const real total = sum_over(sums[r][p], lanes) * weight;
          squares[r] += total * total;
        }
      }
    }
#pragma unroll
    for (int r = 0; r < SLOTS; ++r) {
      const u64 row_digest = sum_over(row_digests[r], lanes);
      if (lane != 0 || task + r >= count) continue;
      rows_digest += mixed(row_digest, offset + task + r);
      if (width) norms[task + r] = squares[r];
    }
  }
  rows_digest = sum_over(rows_digest, WARP);
  if (threadIdx.x % WARP == 0) atomicAdd(digest, rows_digest);
}
