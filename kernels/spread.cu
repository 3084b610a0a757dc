// chain.cu for a sketch whose columns each have their own number of entries. scatter.cu then adds up the chains.
// Column i owns the links from ends[i] - counts[i] on. Null counts stand for 1 everywhere.
#include "random.cuh"

constexpr int BLOCK_BITS = 22;  // SPREAD_BLOCK_BITS in gpusketch/_base/random.py

extern "C" __global__ void spread(int* __restrict__ heads, u64* __restrict__ links, const int* __restrict__ counts,
                                  const i64* __restrict__ ends, int n, int piece_rows, i64 offset, u64 key, int stream,
                                  i64 start, int m) {
  for (u32 i = group_number(1); i < u32(n); i += group_total(1)) {
    const int count = counts ? counts[i] : 1, first = counts ? int(ends[i]) - count : int(i);
    const u64 column = offset + i;
    int* piece = heads + i64(i / piece_rows) * m;
    Words w = {};
    for (int t = 0; t < count; ++t) {
      if (t % 4 == 0) w = random_words(key, stream, start, u32(column), t / 4 | u32(column >> 32) << BLOCK_BITS);
      const u32 word = t % 4 == 0 ? w.a : t % 4 == 1 ? w.b : t % 4 == 2 ? w.c : w.d;
      const u64 low = u64(t) * m / count, high = u64(t + 1) * m / count;
      const u32 before = atomicExch(piece + low + ((word >> 1) * (high - low) >> 31), first + t + 1);
      links[first + t] = join(before, 2 * i + word % 2);
    }
  }
}
