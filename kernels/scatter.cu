// The second half of a sparse sign sketch: add up the rows of A along each chain that chain.cu has made.
// Only a whole chain's sum goes to global memory.
#include "digest.cuh"
#include "lanes.cuh"

// A chain's order differs from run to run. In float32, a second term keeps that out of the result.
struct Sum {
  real high, low;

  __device__ __forceinline__ void add(real factor, real x) {
    if (sizeof(real) == 8) return void(high += factor * x);
    const real term = __fmul_rn(factor, x), total = high + term, taken = total - high;
    low += (high - (total - taken)) + (term - taken);
    high = total;
  }

  __device__ __forceinline__ void add_to(double* target, double scale) const {
    if (high != 0 || low != 0) atomicAdd(target, (double(high) + low) * scale);
  }
};

// With DIGEST, each dense row lies on one chain, and the same read adds its terms of the digest to `row_sums`.
extern "C" BLOCKS_AT_ONCE(SLOTS * VECTOR > 8 ? 3 : 4)
__global__ void scatter(double* __restrict__ out, const element* __restrict__ values, const int* __restrict__ columns,
                        const int* __restrict__ pointers, const real* __restrict__ shift, int d, int lanes,
                        const double* __restrict__ root_weights, const int* __restrict__ heads,
                        const u64* __restrict__ links, int chains, int pieces, int m, double scale,
                        const u64* __restrict__ keys, u64* __restrict__ row_sums) {
  const int lane = threadIdx.x % lanes, tile = SPARSE ? TILE : lanes * SLOTS * VECTOR;
  for (u32 top = first_group(lanes); top < u32(chains); top += group_total(lanes)) {
    const u32 chain = top + group_in_warp(lanes), head = chain < u32(chains) ? heads[chain] : 0;
    double* target = out + i64(chain / (pieces * m) * m + chain % m) * d;
    for (int first = 0; first < d; first += tile) {
      const int width = min(tile, d - first);
#if SPARSE  // `lanes` is the whole warp
      if (!head) break;
      Sum* sums = reinterpret_cast<Sum*>(shared_memory) + threadIdx.x / WARP * min(d, TILE);
      for (int j = lane; j < width; j += WARP) sums[j] = {};
      __syncwarp();
#else
      // Columns beyond the tile are clamped, so that the loads can be issued together. Their keys are 0.
      const auto column = [&](int slot) { return first + min((lane + slot * lanes) * VECTOR, width - VECTOR); };
      Sum sums[SLOTS][VECTOR] = {};
      Vector<u64> key[SLOTS] = {};
#pragma unroll
      for (int slot = 0; slot < SLOTS; ++slot)
        if (DIGEST && (lane + slot * lanes) * VECTOR < width) key[slot] = vector_at(keys + column(slot));
#endif
      u64 link = links[max(head, 1u) - 1];
#pragma unroll 1
      for (u32 next = head; DIGEST ? __any_sync(ALL_LANES, next) : next;) {
        const u32 i = u32(link) / 2;
        const bool is_on_chain = next;
        u64 row_sum = 0;
        if (is_on_chain) {
          const real factor = (link % 2 ? real(-1) : real(1)) * (root_weights ? real(root_weights[i]) : real(1));
          next = link >> 32;
          link = links[max(next, 1u) - 1];  // It is on its way together with the row.
#if SPARSE
          for (i64 at = pointers[i] + i64(lane); at < pointers[i + 1]; at += WARP) {
            const int j = columns[at] - first;
            if (0 <= j && j < width) sums[j].add(factor, shift ? values[at] - shift[first + j] : values[at]);
          }
          __syncwarp();
#else
          Vector<element> row[SLOTS];
#pragma unroll
          for (int slot = 0; slot < SLOTS; ++slot) row[slot] = vector_at(values + i64(i) * d + column(slot));
#pragma unroll
          for (int slot = 0; slot < SLOTS; ++slot) {
            const Vector<real> centre = shift ? vector_at(shift + column(slot)) : Vector<real>{};
#pragma unroll
            for (int v = 0; v < VECTOR; ++v) {
              sums[slot][v].add(factor, number(row[slot].at[v]) - centre.at[v]);
              if (DIGEST) row_sum += folded(number(row[slot].at[v])) * key[slot].at[v];
            }
          }
#endif
        }
        if (DIGEST) row_sum = sum_over(row_sum, lanes);
        if (DIGEST && is_on_chain && lane == 0) atomicAdd(row_sums + i, row_sum);
      }
#if SPARSE
      for (int j = lane; j < width; j += WARP) sums[j].add_to(target + first + j, scale);
#else
#pragma unroll
      for (int k = 0; k < SLOTS * VECTOR; ++k) {
        const int j = (lane + k / VECTOR * lanes) * VECTOR + k % VECTOR;
        if (j < width) sums[k / VECTOR][k % VECTOR].add_to(target + first + j, scale);
      }
#endif
    }
  }
}
