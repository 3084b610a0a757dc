// Fused LESS and row sampling for a whole batch of sketches. S exists only in registers.
#include "mix.cuh"
#include "sampler.cuh"

extern "C" BLOCKS_AT_ONCE(4)
__global__ void gather(real* out, const element* values, const int* columns, const int* pointers, const real* shift,
                       int d, i64 n_rows, int lanes, const double* root_weights, const i64* edges, int n,
                       const int* guide, int bits, u64 key, int stream, i64 start, int m, int nnz, int law,
                       real scale) {
  const Sampler sampler = {edges, guide, root_weights, edges[0], edges[n], start, key, scale, bits, stream, m, nnz, law};
  mix_rows(out, values, columns, pointers, shift, d, n_rows, lanes, sampler);
}
