// The inverse of each positive definite matrix of a stack, in place, by Goodnight's sweep operator.
//
// A sweep of pivot k takes s·sᵀ from the matrix, for the pivot's row s over the pivot's root. That is a step of
// Cholesky's method. With the pivot's row and column first set to 0, and its own entry in s to -1, the same step also
// builds the inverse, and d sweeps leave its negative. Every entry stays in a register, and exactly symmetric.
#include "lanes.cuh"

#if SLOTS > 1

// SLOTS lanes share a matrix, and each holds one column. Beyond d, the matrix goes on as the identity.
extern "C" BLOCKS_AT_ONCE(4)
__global__ void invert(real* __restrict__ matrices, bool* __restrict__ succeeded, i64 count, int d) {
  const int j = threadIdx.x % SLOTS;
  for (i64 top = first_group(SLOTS); top < count; top += group_total(SLOTS)) {
    const i64 g = top + group_in_warp(SLOTS);
    const bool is_real = g < count && j < d;
    const int height = is_real ? d : 0, diagonal = is_real || j >= d ? j : -1;
    real* entry = matrices + g * d * d + j;
    real column[SLOTS];
#pragma unroll
    for (int i = 0; i < SLOTS; ++i, entry += height) column[i] = i < height ? *entry : real(i == diagonal);

    // Each sweep moves the rows up by one, so that the pivot's is always the first, and no register is indexed.
    bool positive = true;
#pragma unroll 1
    for (int k = 0; k < SLOTS; ++k) {
      const real pivot = __shfl_sync(ALL_LANES, column[0], k, SLOTS);
      positive &= pivot > 0;  // It is false for NaN.
      const real own = (j == k ? real(-1) : column[0]) * rsqrt(pivot);
#pragma unroll
      for (int i = 1; i <= SLOTS; ++i) {
        const real before = i == SLOTS || j == k ? real(0) : column[i % SLOTS];
        column[i - 1] = before - __shfl_sync(ALL_LANES, own, (k + i) % SLOTS, SLOTS) * own;
      }
    }
#pragma unroll
    for (int i = SLOTS - 1; i >= 0; --i) {
      entry -= height;
      if (i < height) *entry = positive ? -column[i] : real(0);
    }
    if (is_real && j == 0) succeeded[g] = positive;
  }
}

#else

constexpr int SIDE = VECTOR;  // of a thread's tile, and so the pivots of one sweep

// A block has a matrix, and each thread one tile of its upper triangle. Shared memory holds the pivots' rows twice:
// as they are, and times the inverse of their block's Cholesky factor.
extern "C" __launch_bounds__(sizeof(real) == 8 ? 512 : 544, 1)
__global__ void invert(real* __restrict__ matrices, bool* __restrict__ succeeded, i64 count, int d) {
  const int tiles = (d + SIDE - 1) / SIDE, pitch = tiles * SIDE;
  real *panel = shared_memory, *scaled = panel + SIDE * pitch;
  int row = 0, column = threadIdx.x;
  while (row < tiles && column >= tiles) column -= tiles - ++row;
  const bool has_tile = row < tiles;
  const int height = d - row * SIDE, width = d - column * SIDE;  // of what is left of the matrix, from the tile on

  for (i64 g = blockIdx.x; g < count; g += gridDim.x) {
    real tile[SIDE][SIDE];
#pragma unroll
    for (int i = 0; i < SIDE; ++i) {
      const real* line = matrices + (g * d + row * SIDE + i) * d + column * SIDE;
#pragma unroll
      for (int j = 0; j < SIDE; ++j) tile[i][j] = i < height && j < width ? line[j] : real(i == j && row == column);
    }

    bool positive = true;
    for (int k = 0; k < tiles; ++k) {
      if (has_tile && (row == k || column == k)) {
#pragma unroll
        for (int i = 0; i < SIDE; ++i) {
          Vector<real> line;
#pragma unroll
          for (int j = 0; j < SIDE; ++j) line.at[j] = row == k ? tile[i][j] : tile[j][i];
          reinterpret_cast<Vector<real>*>(panel + i * pitch)[row == k ? column : row] = line;
        }
#pragma unroll
        for (int t = 0; t < SIDE * SIDE; ++t) tile[t / SIDE][t % SIDE] = 0;
      }
      __syncthreads();

      // Each column of the panel is solved for by a thread, which factors the pivots' block for itself.
      for (int j = threadIdx.x; j < pitch; j += blockDim.x) {
        Vector<real> block[SIDE];
        real line[SIDE];
#pragma unroll
        for (int i = 0; i < SIDE; ++i) {
          block[i] = vector_at(panel + i * pitch + k * SIDE);
          line[i] = j / SIDE == k ? -real(j % SIDE == i) : panel[i * pitch + j];
        }
#pragma unroll
        for (int p = 0; p < SIDE; ++p) {
          positive &= block[p].at[p] > 0;
          const real factor = rsqrt(block[p].at[p]);
          scaled[p * pitch + j] = line[p] *= factor;
#pragma unroll
          for (int i = p + 1; i < SIDE; ++i) {
            line[i] -= block[p].at[i] * factor * line[p];
#pragma unroll
            for (int t = i; t < SIDE; ++t) block[i].at[t] -= block[p].at[i] * factor * (block[p].at[t] * factor);
          }
        }
      }
      __syncthreads();

      if (!has_tile) continue;
#pragma unroll
      for (int p = 0; p < SIDE; ++p) {
        const Vector<real> left = vector_at(scaled + p * pitch + row * SIDE);
        const Vector<real> right = vector_at(scaled + p * pitch + column * SIDE);
#pragma unroll
        for (int t = 0; t < SIDE * SIDE; ++t) tile[t / SIDE][t % SIDE] -= left.at[t / SIDE] * right.at[t % SIDE];
      }
    }

    if (threadIdx.x == 0) succeeded[g] = positive;
    __syncthreads();
    positive = succeeded[g];
#pragma unroll
    for (int i = 0; i < SIDE; ++i) {
      real* line = matrices + (g * d + row * SIDE + i) * d + column * SIDE;
      real* mirrored = matrices + (g * d + column * SIDE + i) * d + row * SIDE;
#pragma unroll
      for (int j = 0; j < SIDE; ++j) {
        if (i < height && j < width) line[j] = positive ? -tile[i][j] : real(0);
        if (i < width && j < height && row != column) mirrored[j] = positive ? -tile[j][i] : real(0);
      }
    }
  }
}

#endif
