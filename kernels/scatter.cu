// The second half of a sparse sign sketch: add up the rows of A along each chain that chain.cu has made.
// Only a whole chain's sum goes to global memory.
#include "common.cuh"

// A chain's order differs from run to run. In float32, a second term keeps that out of the result.
struct Sum {
  real high, low;

  __device__ __forceinline__ void add(real factor, real x) {
    if (sizeof(real) == 8) return void(high += factor * x);
    const real term = __fmul_rn(factor, x), total = high + term, taken = total - high;
    low += (high - (total - taken)) + (term - taken);
    high = total;
  }
};

extern "C" __global__ void scatter(double* __restrict__ out, const element* __restrict__ values,
                                   const int* __restrict__ columns, const int* __restrict__ pointers,
                                   const real* __restrict__ shift, int d, int lanes,
                                   const double* __restrict__ root_weights, const int* __restrict__ heads,
                                   const u64* __restrict__ links, int chains, int pieces, int m, double scale) {
  const int lane = threadIdx.x % lanes, tile = SPARSE ? TILE : lanes * SLOTS;
  for (u32 chain = group_number(lanes); chain < u32(chains); chain += group_total(lanes)) {
    double* target = out + i64(chain / (pieces * m) * m + chain % m) * d;
    for (int first = 0; heads[chain] && first < d; first += tile) {
      const int width = min(tile, d - first);
#if SPARSE  // `lanes` is the whole warp
      Sum* sums = reinterpret_cast<Sum*>(shared_memory) + threadIdx.x / WARP * min(d, TILE);
      for (int j = lane; j < width; j += WARP) sums[j] = {};
      __syncwarp();
#else
      Sum sums[SLOTS] = {};
      real centre[SLOTS] = {};
#pragma unroll
      for (int slot = 0; slot < SLOTS; ++slot)
        if (shift) centre[slot] = shift[first + min(lane + slot * lanes, width - 1)];
#endif
      for (u32 next = heads[chain]; next;) {
        const u64 link = links[next - 1];
        const u32 i = u32(link) / 2;
        const real factor = (link % 2 ? real(-1) : real(1)) * (root_weights ? real(root_weights[i]) : real(1));
        next = link >> 32;
#if SPARSE
        for (i64 at = pointers[i] + i64(lane); at < pointers[i + 1]; at += WARP) {
          const int j = columns[at] - first;
          if (0 <= j && j < width) sums[j].add(factor, shift ? values[at] - shift[first + j] : values[at]);
        }
        __syncwarp();
#else
        const element* row = values + i64(i) * d + first;
#pragma unroll
        for (int slot = 0; slot < SLOTS; ++slot)
          sums[slot].add(factor, number(row[min(lane + slot * lanes, width - 1)]) - centre[slot]);
#endif
      }
#pragma unroll(SPARSE ? 1 : SLOTS)
      for (int slot = 0; slot < (SPARSE ? TILE / WARP : SLOTS); ++slot) {
        const int j = lane + slot * lanes;
        if (j >= width) break;
        const Sum sum = sums[SPARSE ? j : slot];
        if (sum.high != 0 || sum.low != 0) atomicAdd(target + first + j, (double(sum.high) + sum.low) * scale);
      }
    }
  }
}
