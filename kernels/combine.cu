// Mixes rows of A by indices and weights that are already in memory, `nnz` for each output row.
#include "mix.cuh"

struct Listed {
  const int* indices;
  const double* weights;
  const double* root_weights;
  int nnz;

  __device__ __forceinline__ Pair pair(i64 row, int j) const {
    Pair result = {};
#pragma unroll
    for (int half = 0; half < 2; ++half) {
      const i64 at = row * nnz + 2 * j + half;
      if (2 * j + half < nnz && weights[at] != 0) {
        result.index[half] = indices[at];
        result.weight[half] = real(weights[at] * (root_weights ? root_weights[indices[at]] : 1.0));
      }
    }
    return result;
  }
};

extern "C" BLOCKS_AT_ONCE(4)
__global__ void combine(real* out, const element* values, const int* columns, const int* pointers, const real* shift,
                        int d, i64 n_rows, int lanes, const double* root_weights, const int* indices,
                        const double* weights, int nnz) {
  mix_rows(out, values, columns, pointers, shift, d, n_rows, lanes, Listed{indices, weights, root_weights, nnz});
}
