// The draws of a sampled sketch, made in registers.
#pragma once

#include "pair.cuh"
#include "random.cuh"
#include "search.cuh"

constexpr int ENTRIES_STREAM = 1;
constexpr int SPARE_BITS = 2;  // of a draw's 64; the rest are its position in the CDF

struct Sampler {
  const i64* edges;
  const int* guide;
  const double* root_weights;
  i64 low, high, start;
  u64 key;
  real scale;
  int bits, stream, m, nnz, law;

  __device__ __forceinline__ void draw(u64 word, real entry, int& index, real& weight) const {
    const i64 point = i64(word >> SPARE_BITS);
    if (point < low || point >= high) return;
    const int* near = guide + ((point - low) >> bits);
    const int i = last_edge(edges, __ldg(near), __ldg(near + 1), point);
    index = i;
    weight = (law == SIGN ? sign_of(word) : entry) * scale * rsqrt(real(__ldg(edges + i + 1) - __ldg(edges + i)));
    if (root_weights) weight *= real(__ldg(root_weights + i));
  }

  __device__ __forceinline__ Pair pair(i64 batch_row, int j) const {
    const i64 sketch = start + batch_row / m;
    const u32 row = u32(batch_row % m);
    real first = 1, second = 1;
    if (law == NORMAL) {
      const Words e = random_words(key, ENTRIES_STREAM, sketch, row, j / 2);
      box_muller(j % 2 ? e.c : e.a, j % 2 ? e.d : e.b, first, second);
    }
    const Words w = random_words(key, stream, sketch, row, j);
    Pair result = {};
    draw(join(w.a, w.b), first, result.index[0], result.weight[0]);
    if (2 * j + 1 < nnz) draw(join(w.c, w.d), second, result.index[1], result.weight[1]);
    return result;
  }
};
