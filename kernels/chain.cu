// The first half of a sparse sign sketch: each entry of S joins the chain of its row of S and its piece of A.
// A link holds the number of the one before, counted from 1, then the row of A and the sign.
#include "random.cuh"

extern "C" __global__ void chain(int* __restrict__ heads, u64* __restrict__ links, int n, int piece_rows, int pieces,
                                 i64 offset, u64 key, int stream, i64 start, int count, int m, int nnz) {
  const int band_size = m / nnz, spare = m % nnz;
  for (u32 task = group_number(1); task < u32(n * count); task += group_total(1)) {
    const u32 k = task / n, i = task % n;
    int* band = heads + (k * pieces + i / piece_rows) * m;
    u32 carried = 0;
    Words w = {};
    for (int t = 0; t < nnz; ++t) {
      const u64 entry = u64(offset + i) * nnz + t;
      if (t == 0 || entry % 4 == 0) w = random_words(key, stream, start + k, u32(entry >> 34), u32(entry >> 2));
      const u32 word = entry % 4 == 0 ? w.a : entry % 4 == 1 ? w.b : entry % 4 == 2 ? w.c : w.d;
      const bool longer = (carried += spare) >= u32(nnz);  // band t ends at (t + 1)·m / nnz
      const int size = band_size + longer, number = task * nnz + t;
      const u32 before = atomicExch(band + ((u64(word >> 1) * size) >> 31), number + 1);
      links[number] = join(before, 2 * i + word % 2);
      carried -= longer * nnz;
      band += size;
    }
  }
}
