// A window of a batch's matrix of independent values. Each thread turns one Philox block into 2 or 4 of them.
#include "random.cuh"

extern "C" __global__ void fill(real* __restrict__ out, i64 n_rows, i64 width, i64 first_row, i64 first_column,
                                u64 key, int stream, i64 start, int m, int law) {
  const int per_block = law == UNIFORM ? 2 : 4;
  const i64 first_block = first_column / per_block;
  const i64 blocks = (first_column + width + per_block - 1) / per_block - first_block;
  for (i64 task = thread_number(); task < n_rows * blocks; task += thread_total()) {
    const i64 r = task / blocks, block = first_block + task % blocks;
    const Words w = random_words(key, stream, start + (first_row + r) / m, u32((first_row + r) % m), u32(block));
    real value[4] = {sign_of(w.a), sign_of(w.b), sign_of(w.c), sign_of(w.d)};
    if (law == NORMAL) {
      box_muller(w.a, w.b, value[0], value[1]);
      box_muller(w.c, w.d, value[2], value[3]);
    } else if (law == UNIFORM) {
      value[0] = real(((join(w.a, w.b) >> 12) + 0.5) * 0x1p-52);
      value[1] = real(((join(w.c, w.d) >> 12) + 0.5) * 0x1p-52);
    }
#pragma unroll
    for (int k = 0; k < 4; ++k) {
      const i64 column = block * per_block + k - first_column;
      if (k < per_block && 0 <= column && column < width) out[r * width + column] = value[k];
    }
  }
}
