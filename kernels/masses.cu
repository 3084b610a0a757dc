// `low`, and then each row's integer share of the total mass. The scores' total need not leave the device.
#include "common.cuh"

extern "C" __global__ void masses(i64* __restrict__ out, const double* __restrict__ scores, i64 n, i64 low,
                                  const double* __restrict__ total, double least_total, double mass, double rows) {
  for (i64 i = thread_number(); i <= n; i += thread_total())
    out[i] = i == 0 ? low : i64(ceil(*total > least_total ? scores[i - 1] * (mass / *total) : mass / rows));
}
