// Between the ranges and the rounding: each column's centre and gain, each row's draw, and the usual rows' weight.
#include "rounding.cuh"

// float16 holds whole numbers up to 2,048. A column of at most this length keeps every sum of products below 2²⁴, by
// Cauchy and Schwarz, so that tensor cores have nothing to truncate. The rest of 4,096 is room for the dither.
constexpr float LARGEST_HALF = 2047, LONGEST_HALF = 4060, LARGEST_BYTE = 127;

extern "C" __global__ void levels(real* __restrict__ out, int* __restrict__ draws, double* __restrict__ weight,
                                  const real* __restrict__ ranges, const int* __restrict__ is_long, int n, int d,
                                  const double* __restrict__ root_weights, const real* __restrict__ units, int bits,
                                  real least_step, u64 seed, i64 offset) {
  double weights = 0;
  for (int i = int(thread_number()); i < n; i += int(thread_total())) {
    const double scale = root_weights ? real(root_weights[i]) : real(1);
    draws[i] = int(mixed(seed, offset + i));
    weights += is_long[i] ? 0.0 : scale * scale;
  }
  weights = sum_over(weights, WARP);
  if (threadIdx.x % WARP == 0) atomicAdd(weight, weights);

  for (int j = int(thread_number()); j < d; j += int(thread_total())) {
    real low = ranges[j], high = ranges[d + j], squares = 0, most_squares = 0;
    for (int run = 0; run * RUN < n; ++run) {
      const real* found = ranges + i64(3 * run) * d + j;
      low = min(low, found[0]);
      high = max(high, found[d]);
      squares = (run % (SUM_ROWS / RUN) ? squares : real(0)) + found[2 * d];
      most_squares = max(most_squares, squares);
    }
    if (low > high) low = high = 0;  // Every row was long.
    // With 8 bits the ends of the range are levels. Weighted rows have no offset in common.
    const real centre = bits == 8 && !root_weights ? low / 2 + high / 2 : real(0);
    const real peak = max(high - centre, centre - low), longest = peak * sqrt(real(SUM_ROWS));
    const real length = most_squares > real(1e-20) ? min(sqrt(most_squares) / units[j], longest) : longest;
    const real step = bits == 8 ? peak / LARGEST_BYTE : max(peak / LARGEST_HALF, length / LONGEST_HALF);
    out[j] = centre;
    out[d + j] = 1 / max(step, least_step);
  }
}
