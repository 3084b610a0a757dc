// One read of A gives each row's digest, as gpusketch/_backends/digest.py defines it, and its projected norm.
// `lanes` lanes share a row. `probes` has a row for each probe, so that neighbouring lanes read neighbours.
#include "common.cuh"

constexpr int GROUP = 8;

// CuPy compiles with flush-to-zero, under which a conversion would lose subnormal values.
__device__ __forceinline__ double widened(real x) {
  if (sizeof(real) == 8) return x;
  u32 bits;
  memcpy(&bits, &x, sizeof bits);
  return bits & 0x7f800000u ? double(x) : (bits >> 31 ? -0x1p-149 : 0x1p-149) * (bits & 0x7fffffu);
}

__device__ __forceinline__ u64 folded(double x) {
  u64 bits;
  memcpy(&bits, &x, sizeof bits);
  return bits << 1 ? bits ^ (bits >> 32) : 0;  // -0.0 counts as 0.0
}

__device__ __forceinline__ u64 mixed(u64 x) {
  x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ull;
  x = (x ^ (x >> 27)) * 0x94D049BB133111EBull;
  return x ^ (x >> 31);
}

template <typename T>
__device__ __forceinline__ T sum_over(T x, int lane, int lanes) {
  for (int gap = lanes / 2; gap; gap /= 2) x += __shfl_sync(ALL_LANES, x, lane ^ gap, lanes);
  return x;
}

extern "C" __global__ void survey(u64* __restrict__ digests, double* __restrict__ norms,
                                  const real* __restrict__ values, const int* __restrict__ columns,
                                  const int* __restrict__ pointers, int d, int lanes,
                                  const double* __restrict__ root_weights, i64 first, i64 count, i64 offset,
                                  const u64* __restrict__ keys, const double* __restrict__ probes, int width) {
  const int lane = threadIdx.x % lanes, place = threadIdx.x % WARP / lanes;
  // A warp goes through the loop as one, so that every lane reaches the shuffles.
  for (i64 top = thread_number() / lanes - place; top < count; top += thread_total() / lanes) {
    const i64 task = top + place, i = first + min(task, count - 1);
    const i64 begin = SPARSE ? pointers[i] : i * d, end = SPARSE ? pointers[i + 1] : begin + d;
    u64 digest = 0;
    double norm = 0;
    for (int group = 0; group == 0 || group < width; group += GROUP) {  // later groups find the row in cache
      double sums[GROUP] = {};
      for (i64 at = begin + lane; at < end; at += lanes) {
        const double x = widened(values[at]);
        const int j = SPARSE ? columns[at] : int(at - begin);
        if (group == 0) digest += folded(x) * keys[j];
        if (width) {
#pragma unroll
          for (int k = 0; k < GROUP; ++k) sums[k] += x * probes[i64(group + k) * d + j];
        }
      }
      if (width) {
#pragma unroll
        for (int k = 0; k < GROUP; ++k) {
          const double total = sum_over(sums[k], lane, lanes) * (root_weights ? root_weights[i] : 1.0);
          norm += total * total;
        }
      }
    }
    digest = sum_over(digest, lane, lanes);
    if (lane == 0 && task < count) {
      digests[task] = mixed(digest + u64(offset + i) * 0x9E3779B97F4A7C15ull);
      if (width) norms[task] = norm;
    }
  }
}
