// One read of A gives its digest, as gpusketch/_backends/digest.py defines it, and each row's projected norm.
// `lanes` lanes share a row, and each reads VECTOR entries at a time. `probes` has a row for each probe, so that
// neighbouring lanes read neighbours.
#include "lanes.cuh"

constexpr int GROUP = 8;

__device__ __forceinline__ u64 bits_as_double(double x) { return __double_as_longlong(x); }

// In integers: CuPy compiles with flush-to-zero, under which a conversion would lose subnormal values.
__device__ __forceinline__ u64 bits_as_double(float x) {
  const u32 bits = __float_as_int(x), size = bits & 0x7fffffffu;
  if (!size) return 0;
  const int missing = max(__clz(size) - 8, 0);  // places by which a subnormal value falls short
  return u64(bits >> 31) << 63 | ((u64(size) << (29 + missing)) + (u64(1023 - 127 - missing) << 52));
}

__device__ __forceinline__ u64 folded(u64 bits) { return bits << 1 ? bits ^ (bits >> 32) : 0; }  // -0.0 counts as 0.0

__device__ __forceinline__ u64 mixed(u64 x) {
  x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ull;
  x = (x ^ (x >> 27)) * 0x94D049BB133111EBull;
  return x ^ (x >> 31);
}

template <typename T>
__device__ __forceinline__ Vector<T> vector_at(const T* first) { return *reinterpret_cast<const Vector<T>*>(first); }

extern "C" __global__ void survey(u64* __restrict__ digest, double* __restrict__ norms,
                                  const element* __restrict__ values, const int* __restrict__ columns,
                                  const int* __restrict__ pointers, int d, int lanes,
                                  const double* __restrict__ root_weights, i64 count, i64 offset,
                                  const u64* __restrict__ keys, const real* __restrict__ probes, int width) {
  const int lane = threadIdx.x % lanes;
  u64 rows_digest = 0;
  for (i64 top = first_group(lanes); top < count; top += group_total(lanes)) {
    const i64 task = top + group_in_warp(lanes), i = min(task, count - 1);
    const i64 begin = SPARSE ? pointers[i] : i * d, end = SPARSE ? pointers[i + 1] : begin + d;
    const real weight = root_weights ? real(root_weights[i]) : real(1);
    u64 row_digest = 0;
    real norm = 0;
    for (int group = 0; group == 0 || group < width; group += GROUP) {  // later groups find the row in cache
      real sums[GROUP] = {};
      for (i64 at = begin + lane * VECTOR; at < end; at += lanes * VECTOR) {
        const Vector<element> x = vector_at(values + at);
        const int j = SPARSE ? columns[at] : int(at - begin);
        if (group == 0) {
          const Vector<u64> key = vector_at(keys + j);
#pragma unroll
          for (int v = 0; v < VECTOR; ++v) row_digest += folded(bits_as_double(number(x.at[v]))) * key.at[v];
        }
        if (width) {
#pragma unroll
          for (int k = 0; k < GROUP; ++k) {
            const Vector<real> probe = vector_at(probes + i64(group + k) * d + j);
#pragma unroll
            for (int v = 0; v < VECTOR; ++v) sums[k] += number(x.at[v]) * probe.at[v];
          }
        }
      }
      if (width) {
#pragma unroll
        for (int k = 0; k < GROUP; ++k) {
          const real total = sum_over(sums[k], lanes) * weight;
          norm += total * total;
        }
      }
    }
    row_digest = sum_over(row_digest, lanes);
    if (lane == 0 && task < count) {
      rows_digest += mixed(row_digest + u64(offset + i) * 0x9E3779B97F4A7C15ull);
      if (width) norms[task] = norm;
    }
  }
  rows_digest = sum_over(rows_digest, WARP);
  if (threadIdx.x % WARP == 0) atomicAdd(digest, rows_digest);
}
