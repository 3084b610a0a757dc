#pragma once

#include "common.cuh"

// The last i from `low` to `high` with edges[i] <= point.
__device__ __forceinline__ int last_edge(const i64* edges, int low, int high, i64 point) {
  while (low < high) {
    const int middle = high - (high - low) / 2;
    __ldg(edges + middle) <= point ? low = middle : high = middle - 1;
  }
  return low;
}
