// Adds step·stepᵀ∘QᵀQ + level·halfᵀ + half·levelᵀ to the upper triangle of `out`. `products` holds QᵀQ, in `pieces`
// parts: int32 for 8 bits, and otherwise float32. The threads of the diagonal keep the columns' ledger.
#include "common.cuh"

extern "C" __global__ void unpack(double* __restrict__ out, double* __restrict__ ledger, double* __restrict__ peaks,
                                  const int* __restrict__ products, int pieces, int pitch, int n, int d, int bits,
                                  const real* __restrict__ origin, const double* __restrict__ mean,
                                  const real* __restrict__ levels, const double* __restrict__ tallies) {
  const double weight = tallies[2 * d];
  for (int i = blockIdx.x; i < d; i += gridDim.x) {
    const double own_step = 1 / double(levels[d + i]), own_level = origin[i] - mean[i] + levels[i];
    const double own_half = own_step * tallies[i] + weight / 2 * own_level;
    for (int j = i + threadIdx.x; j < d; j += blockDim.x) {
      const double step = 1 / double(levels[d + j]), level = origin[j] - mean[j] + levels[j];
      const double half = step * tallies[j] + weight / 2 * level;
      double product = 0;
      for (int piece = 0; piece < pieces; ++piece) {
        const int word = products[(i64(piece) * pitch + i) * pitch + j];
        product += bits == 8 ? double(word) : double(__int_as_float(word));
      }
      out[i64(i) * d + j] += product * step * own_step + level * own_half + half * own_level;
    }
    if (threadIdx.x != 0) continue;
    const double variance = own_step * own_step * min(sqrt(tallies[d + i]), 0.25);
    peaks[i] = max(peaks[i], variance);
    ledger[i] += own_step * own_step * tallies[d + i];
    ledger[d + i] += own_half + weight / 2 * own_level;
    ledger[2 * d + i] += n * variance;
  }
}
