// The sampler's guide table: a binary search for each of its points.
#include "search.cuh"

extern "C" __global__ void guide(int* __restrict__ out, i64 size, const i64* __restrict__ edges, int n, int bits) {
  for (i64 k = thread_number(); k < size; k += thread_total()) out[k] = last_edge(edges, 0, n, edges[0] + (k << bits));
}
