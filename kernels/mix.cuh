// out[r] = the sum over t of weight(r, t) * (A[index(r, t)] - shift), for any source of draws.
//
// A source has `nnz` and `pair(r, j)`, which gives draws 2j and 2j + 1 of output row r. Each lane
// makes one pair, and shuffles hand it to the lanes that share the output row. Every branch around
// a shuffle is the same for the whole warp.
#pragma once
#include "pair.cuh"

#if !SPARSE

// `lanes` lanes, a power of two, own a tile of one output row: each keeps SLOTS vectors in registers.
// A narrow matrix gets few lanes a row and many rows a warp.
template <typename Source>
__device__ __forceinline__ void mix_rows(real* __restrict__ out, const element* __restrict__ values, const int*,
                                         const int*, const real* __restrict__ shift, int d, i64 n_rows, int lanes,
                                         const Source& source) {
  const Vector<element>* __restrict__ matrix = reinterpret_cast<const Vector<element>*>(values);
  const int vectors = d / VECTOR, tiles = (vectors + lanes * SLOTS - 1) / (lanes * SLOTS);
  const int lane = threadIdx.x % lanes, pairs = (source.nnz + 1) / 2;
  const i64 tasks = n_rows * tiles;

  for (i64 leader = thread_number() - threadIdx.x % WARP; leader < tasks * lanes; leader += thread_total()) {
    const i64 own = (leader + threadIdx.x % WARP) / lanes;
    const i64 task = own < tasks ? own : tasks - 1;  // spare lanes repeat the last task, to join the shuffles
    const i64 row = task / tiles;
    const int first = int(task % tiles) * lanes * SLOTS + lane;
    Vector<real> sum[SLOTS] = {}, centre[SLOTS] = {};
#pragma unroll
    for (int slot = 0; slot < SLOTS; ++slot)
      if (shift) centre[slot] = reinterpret_cast<const Vector<real>*>(shift)[min(first + slot * lanes, vectors - 1)];

    for (int base = 0; base < pairs; base += lanes) {
      const Pair mine = base + lane < pairs ? source.pair(row, base + lane) : Pair{};
      const int turns = min(lanes, pairs - base);
#pragma unroll(SLOTS == 1 ? 4 : 1)  // eight loads in flight either way
      for (int turn = 0; turn < turns; ++turn) {
#pragma unroll
        for (int half = 0; half < 2; ++half) {
          const auto* drawn = matrix + i64(__shfl_sync(ALL_LANES, mine.index[half], turn, lanes)) * vectors;
          const real weight = __shfl_sync(ALL_LANES, mine.weight[half], turn, lanes);
#pragma unroll
          for (int slot = 0; slot < SLOTS; ++slot) {
            // Clamped, not branched around, so that the loads can be issued together.
            const Vector<element> loaded = drawn[min(first + slot * lanes, vectors - 1)];
#pragma unroll
            for (int k = 0; k < VECTOR; ++k) sum[slot].at[k] += weight * (number(loaded.at[k]) - centre[slot].at[k]);
          }
        }
      }
    }
#pragma unroll
    for (int slot = 0; slot < SLOTS; ++slot)
      if (own < tasks && first + slot * lanes < vectors)
        reinterpret_cast<Vector<real>*>(out)[row * vectors + first + slot * lanes] = sum[slot];
  }
}

#else

// A warp owns TILE columns of one output row, in shared memory. `lanes` lanes read each drawn row,
// so a matrix with short rows has several draws under way at once.
template <typename Source>
__device__ __forceinline__ void mix_rows(real* __restrict__ out, const element* __restrict__ values,
                                         const int* __restrict__ columns, const int* __restrict__ pointers,
                                         const real* __restrict__ shift, int d, i64 n_rows, int lanes,
                                         const Source& source) {
  const int tiles = (d + TILE - 1) / TILE, lane = threadIdx.x % WARP, pairs = (source.nnz + 1) / 2;
  real* sum = shared_memory + threadIdx.x / WARP * min(d, TILE);

  for (i64 task = thread_number() / WARP; task < n_rows * tiles; task += thread_total() / WARP) {
    const i64 row = task / tiles;
    const int first = int(task % tiles) * TILE, width = min(TILE, d - first);
    for (int j = lane; j < width; j += WARP) sum[j] = 0;
    __syncwarp();

    for (int base = 0; base < pairs; base += WARP) {
      const Pair mine = base + lane < pairs ? source.pair(row, base + lane) : Pair{};
      const int turns = min(WARP, pairs - base);
#pragma unroll
      for (int half = 0; half < 2; ++half) {
        const int my_begin = pointers[mine.index[half]];
        const int my_end = mine.weight[half] != 0 ? pointers[mine.index[half] + 1] : my_begin;
        for (int turn = 0; turn < turns; turn += WARP / lanes) {
          const int from = turn + lane / lanes;
          const i64 begin = __shfl_sync(ALL_LANES, my_begin, from), end = __shfl_sync(ALL_LANES, my_end, from);
          const real weight = __shfl_sync(ALL_LANES, mine.weight[half], from);
          for (i64 entry = begin + lane % lanes; entry < end; entry += lanes) {
            const int j = columns[entry] - first;
            if (j < 0 || j >= width) continue;
            atomicAdd(sum + j, weight * (shift ? values[entry] - shift[first + j] : values[entry]));
          }
        }
      }
    }
    __syncwarp();
    for (int j = lane; j < width; j += WARP) out[row * d + first + j] = sum[j];
  }
}

#endif
