// Sparse sign sketches: `lanes` lanes add a row of A to its nnz rows of each sketch.
// The sums are in double for either precision, so the order of the atomics does not show in float32.
#include "random.cuh"

extern "C" __global__ void scatter(double* __restrict__ out, const real* __restrict__ values,
                                   const int* __restrict__ columns, const int* __restrict__ pointers, int d, i64 n,
                                   int lanes, const double* __restrict__ root_weights, i64 offset, u64 key,
                                   int stream, i64 start, i64 count, int m, int nnz) {
  const int lane = threadIdx.x % lanes;
  for (i64 task = thread_number() / lanes; task < n * count; task += thread_total() / lanes) {
    const i64 k = task / n, i = task % n;  // sketch by sketch, so that the sums stay in L2
    const double weight = root_weights ? root_weights[i] : 1.0;
    const i64 begin = SPARSE ? pointers[i] : i * d, end = SPARSE ? pointers[i + 1] : begin + d;
    Words w = {};
    int band = 0;
    for (int t = 0; t < nnz; ++t) {
      const u64 entry = u64(offset + i) * nnz + t;
      if (t == 0 || entry % 4 == 0) w = random_words(key, stream, start + k, u32(entry >> 34), u32(entry >> 2));
      const u32 word = entry % 4 == 0 ? w.a : entry % 4 == 1 ? w.b : entry % 4 == 2 ? w.c : w.d;
      const int next_band = int(i64(t + 1) * m / nnz);
      double* target = out + (k * m + band + ((i64(word >> 1) * (next_band - band)) >> 31)) * d;
      const double factor = sign_of(word) * weight;
      for (i64 at = begin + lane; at < end; at += lanes)
        atomicAdd(target + (SPARSE ? columns[at] : at - begin), factor * values[at]);
      band = next_band;
    }
  }
}
