// Centres, dithers and packs a slab, with a row of `height` integers for each column, which is how tensor cores take
// them. There are SLOTS in a word: four bytes, or two float16. Long rows, and those beyond n, become zeros.
// `tallies` takes each column's sum of root weight times integer, and its squared rounding errors.
#include "rounding.cuh"

constexpr float DITHER_SCALE = 0.9999f / 4294967296.0f, LARGEST = SLOTS == 4 ? 127 : 2048;

// The bits of a small whole number. That of a float16 is exact, so they are cut from those of the float.
__device__ __forceinline__ u32 packed(float q) {
  if (SLOTS == 4) return __float_as_int(q + 12582912.0f) & 0xffu;  // 1.5·2²³ leaves it in the low bits.
  const u32 bits = __float_as_int(q);
  return q == 0 ? 0 : (bits >> 16 & 0x8000u) | ((bits >> 13 & 0x3ffffu) - ((127 - 15) << 10));
}

struct alignas(16) Words {
  u32 at[4];
};

extern "C" BLOCKS_AT_ONCE(sizeof(real) == 8 ? 3 : 4)
__global__ void pack(int* __restrict__ out, double* __restrict__ tallies, const element* __restrict__ values, int n,
                     int d, int height, const double* __restrict__ root_weights, const real* __restrict__ origin,
                     const real* __restrict__ levels, const int* __restrict__ is_long, const int* __restrict__ draws,
                     const int* __restrict__ keys) {
  const int strips = (d + STRIP - 1) / STRIP;
  for (u32 task = group_number(WARP); task < u32(height / RUN * strips); task += group_total(WARP)) {
    const int run = task / strips;
    const Columns columns(task % strips, d);
    real start[4], centre[4], gain[4];
    float sums[4] = {}, errors[4] = {};
    int key[4];
    columns.read(origin, start);
    columns.read(levels, centre);
    columns.read(levels + d, gain);
    columns.read(keys, key);
    // Sums in float32 take the weights over a common unit, which keeps them within range.
    real unit = 0;
    for (int i = run * RUN; root_weights && i < min(n, (run + 1) * RUN); ++i) unit = max(unit, real(root_weights[i]));
    unit = unit > 0 ? unit : real(1);

    for (int top = run * RUN; top < (run + 1) * RUN; top += 4 * SLOTS) {
      Words words[4] = {};
#pragma unroll 1
      for (int word = 0; word < 4; ++word) {
        element rows[SLOTS][4];
        u32 filled[4] = {};
#pragma unroll
        for (int r = 0; r < SLOTS; ++r) columns.read(values + i64(min(top + word * SLOTS + r, n - 1)) * d, rows[r]);
#pragma unroll
        for (int r = 0; r < SLOTS; ++r) {
          const int i = min(top + word * SLOTS + r, n - 1);
          const bool is_kept = top + word * SLOTS + r < n && !is_long[i];
          const real scale = root_weights ? real(root_weights[i]) : real(1);
          const float share = root_weights ? float(scale / unit) : 1.0f;
#pragma unroll
          for (int k = 0; k < 4; ++k) {
            const float exact = is_kept ? float(((number(rows[r][k]) - start[k]) * scale - centre[k]) * gain[k]) : 0.0f;
            const float dither = int(u32(draws[i]) * u32(key[k])) * DITHER_SCALE;
            const float q = min(max(rintf(exact + dither), -LARGEST), LARGEST);
            sums[k] += share * q;
            errors[k] += (q - exact) * (q - exact);
            filled[k] |= packed(q) << r * 32 / SLOTS;
          }
        }
#pragma unroll
        for (int k = 0; k < 4; ++k) words[k] = {{words[k].at[1], words[k].at[2], words[k].at[3], filled[k]}};
      }
#pragma unroll
      for (int k = 0; k < 4; ++k)
        if (columns[k] < d) *reinterpret_cast<Words*>(out + (i64(columns[k]) * height + top) / SLOTS) = words[k];
    }
#pragma unroll
    for (int k = 0; k < 4; ++k) {
      if (columns[k] >= d) continue;
      atomicAdd(tallies + columns[k], double(sums[k]) * unit);
      atomicAdd(tallies + d + columns[k], double(errors[k]));
    }
  }
}
