// Writes out the draws that gather.cu would make, for a matrix whose rows are not on the device.
#include "sampler.cuh"

extern "C" __global__ void draw(int* __restrict__ indices, double* __restrict__ weights, i64 first_row, i64 n_rows,
                                const i64* edges, int n, const int* guide, int bits, u64 key, int stream, i64 start,
                                int m, int nnz, int law, real scale) {
  const Sampler sampler = {edges, guide, nullptr, edges[0], edges[n], start, key, scale, bits, stream, m, nnz, law};
  const int pairs = (nnz + 1) / 2;
  for (i64 task = thread_number(); task < n_rows * pairs; task += thread_total()) {
    const i64 row = task / pairs;
    const int j = task % pairs;
    const Pair pair = sampler.pair(first_row + row, j);
#pragma unroll
    for (int half = 0; half < 2; ++half) {
      if (2 * j + half == nnz) break;
      indices[row * nnz + 2 * j + half] = pair.index[half];
      weights[row * nnz + 2 * j + half] = pair.weight[half];
    }
  }
}
