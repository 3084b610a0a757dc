// Fused LESS and row sampling for a whole batch of sketches. S exists only in registers.
#include "mix.cuh"
#include "random.cuh"

constexpr int ENTRIES_STREAM = 1;
constexpr int SPARE_BITS = 2;  // of a draw's 64; the rest are its position in the CDF

struct Sampler {
  const i64* edges;
  const int* guide;
  const double* root_weights;
  i64 low, high, start;
  u64 key;
  real scale;
  int shift, stream, m, nnz, law;

  __device__ __forceinline__ void draw(u64 bits, real entry, int& index, real& weight) const {
    const i64 point = i64(bits >> SPARE_BITS);
    if (point < low || point >= high) return;
    int i = __ldg(guide + ((point - low) >> shift));
    i64 left = __ldg(edges + i), right = __ldg(edges + i + 1);
    while (right <= point) {
      left = right;
      right = __ldg(edges + ++i + 1);
    }
    index = i;
    weight = (law == SIGN ? sign_of(bits) : entry) * scale * rsqrt(real(right - left));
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

extern "C" __global__ void gather(real* out, const real* values, const int* columns, const int* pointers, int d,
                                  i64 n_rows, int lanes, const double* root_weights, const i64* edges,
                                  const int* guide, i64 low, i64 high, int shift, u64 key, int stream, i64 start,
                                  int m, int nnz, int law, real scale) {
  const Sampler sampler = {edges, guide, root_weights, low, high, start, key, scale, shift, stream, m, nnz, law};
  mix_rows(out, values, columns, pointers, d, n_rows, lanes, sampler);
}
