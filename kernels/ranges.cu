// For each run of rows and each column: the least and largest entry, and the sum of squares in the column's own units.
// A row whose mean square in a strip is above `limit`, or not finite, is left out there, and marked as long.
// Unless `keys` is null, the same read adds the rows' terms of the digest to `row_sums`.
#include "rounding.cuh"

constexpr int AHEAD = 4;  // rows whose loads are in flight

extern "C" BLOCKS_AT_ONCE(sizeof(real) == 8 ? 3 : 4)
__global__ void ranges(real* __restrict__ out, int* __restrict__ is_long, const element* __restrict__ values, int n,
                       int d, const double* __restrict__ root_weights, const real* __restrict__ origin,
                       const real* __restrict__ units, const double* __restrict__ limit, const u64* __restrict__ keys,
                       u64* __restrict__ row_sums) {
  const int strips = (d + STRIP - 1) / STRIP, runs = (n + RUN - 1) / RUN;
  for (u32 task = group_number(WARP); task < u32(runs * strips); task += group_total(WARP)) {
    const int run = task / strips, strip = task % strips, stop = min(n, (run + 1) * RUN);
    const float longest = float(*limit) * min(STRIP, d - strip * STRIP);
    const Columns columns(strip, d);
    real centre[4], unit[4], low[4], high[4], squares[4] = {};
    u64 key[4] = {};
    columns.read(origin, centre);
    columns.read(units, unit);
    if (keys) columns.read(keys, key);
#pragma unroll
    for (int k = 0; k < 4; ++k) {
      low[k] = __int_as_float(0x7f800000), high[k] = -low[k];
      if (columns[k] >= d) unit[k] = 0, key[k] = 0;
    }

    for (int top = run * RUN; top < stop; top += AHEAD) {
      element rows[AHEAD][4];
#pragma unroll
      for (int r = 0; r < AHEAD; ++r) columns.read(values + i64(min(top + r, stop - 1)) * d, rows[r]);
#pragma unroll
      for (int r = 0; r < AHEAD; ++r) {
        if (top + r >= stop) break;
        const real scale = root_weights ? real(root_weights[top + r]) : real(1);
        real x[4];
        float length = 0;
        u64 row_sum = 0;
#pragma unroll
        for (int k = 0; k < 4; ++k) {
          x[k] = (number(rows[r][k]) - centre[k]) * scale;
          length += float(x[k] * unit[k]) * float(x[k] * unit[k]);
          if (keys) row_sum += folded(number(rows[r][k])) * key[k];
        }
        if (keys) row_sum = sum_over(row_sum, WARP);
        if (keys && threadIdx.x % WARP == 0) atomicAdd(row_sums + top + r, row_sum);
        if (!(sum_over(length, WARP) < longest + 1e-30f)) {
          if (threadIdx.x % WARP == 0) atomicExch(is_long + top + r, 1);
          continue;
        }
#pragma unroll
        for (int k = 0; k < 4; ++k) {
          low[k] = min(low[k], x[k]);
          high[k] = max(high[k], x[k]);
          squares[k] += x[k] * unit[k] * (x[k] * unit[k]);
        }
      }
    }
#pragma unroll
    for (int k = 0; k < 4; ++k) {
      real* target = out + i64(3 * run) * d + columns[k];
      if (columns[k] < d) target[0] = low[k], target[d] = high[k], target[2 * d] = squares[k];
    }
  }
}
