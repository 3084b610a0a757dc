// Aᵀ·diag(w)·(b - A·x) and the weighted sums of the residuals and their squares, from one read of A.
// A row's second use finds it in cache.
// A block sums `run` rows for each of its groups of lanes, and writes d + 2 values. Short runs keep the rounding small.
#include "lanes.cuh"

extern "C" __global__ void residual(double* __restrict__ out, const element* __restrict__ values,
                                    const int* __restrict__ columns, const int* __restrict__ pointers, int d, i64 n,
                                    int lanes, const double* __restrict__ root_weights, const double* __restrict__ x,
                                    const double* __restrict__ target, int run) {
  const int lane = threadIdx.x % lanes, group = threadIdx.x / lanes, groups = blockDim.x / lanes;
  const int copies = SPARSE ? 1 : groups;  // sparse rows seldom meet in a column, so they share their sums
  double* sums = reinterpret_cast<double*>(shared_memory);
  double* mine = sums + (SPARSE ? 0 : group * (d + 2));
  for (i64 task = blockIdx.x; task * groups * run < n; task += gridDim.x) {
    for (int j = threadIdx.x; j < copies * (d + 2); j += blockDim.x) sums[j] = 0;
    __syncthreads();
    double plain = 0, squares = 0;
    for (i64 top = task * groups * run; top < min((task + 1) * groups * run, n); top += groups) {
      const i64 i = min(top + group, n - 1);
      const i64 begin = SPARSE ? pointers[i] : i * d, end = SPARSE ? pointers[i + 1] : begin + d;
      double fit = 0;
      for (i64 at = begin + lane; at < end; at += lanes)
        fit += number(values[at]) * x[SPARSE ? columns[at] : at - begin];
      const double rest = (target ? target[i] : 0.0) - sum_over(fit, lanes);
      if (top + group >= n) continue;
      const double weighted = root_weights ? rest * (root_weights[i] * root_weights[i]) : rest;
      plain += weighted;
      squares += weighted * rest;
      for (i64 at = begin + lane; at < end; at += lanes) {
        const double term = weighted * number(values[at]);
        SPARSE ? atomicAdd(mine + columns[at], term) : mine[at - begin] += term;
      }
    }
    if (lane == 0) {
      atomicAdd(mine + d, plain);
      atomicAdd(mine + d + 1, squares);
    }
    __syncthreads();
    for (int j = threadIdx.x; j < d + 2; j += blockDim.x) {
      double total = 0;
      for (int copy = 0; copy < copies; ++copy) total += sums[copy * (d + 2) + j];
      out[task * (d + 2) + j] = total;
    }
    __syncthreads();
  }
}
