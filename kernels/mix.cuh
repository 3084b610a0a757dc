// out[r] = the sum over t of weight(r, t) * (A[index(r, t)] - shift), for any source of draws.
//
// A source has `nnz` and `pair(r, j)`, which gives draws 2j and 2j + 1 of output row r. Each lane
// makes one pair, and shuffles hand it to the lanes that share the output row. Every branch around
// a shuffle is the same for the whole warp.
#pragma once
#include "pair.cuh"

#if !SPARSE

constexpr int DRAWS = 8 / SLOTS;  // whose rows are read at once, which keeps eight loads in flight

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
#pragma unroll 1
      for (int turn = 0; turn < turns; turn += DRAWS / 2) {
        Vector<element> loaded[DRAWS][SLOTS];
        real weights[DRAWS];
        const Vector<element>* drawn[DRAWS];
#pragma unroll
        for (int t = 0; t < DRAWS; ++t) {
          const int from = min(turn + t / 2, turns - 1);
          drawn[t] = matrix + i64(__shfl_sync(ALL_LANES, mine.index[t % 2], from, lanes)) * vectors;
          weights[t] = __shfl_sync(ALL_LANES, mine.weight[t % 2], from, lanes) * (turn + t / 2 < turns);
        }
        // Clamped, not branched around, so that the loads can be issued together.
#pragma unroll
        for (int k = 0; k < DRAWS * SLOTS; ++k)
          loaded[k / SLOTS][k % SLOTS] = drawn[k / SLOTS][min(first + k % SLOTS * lanes, vectors - 1)];
#pragma unroll
        for (int k = 0; k < DRAWS * SLOTS; ++k) {
          const int t = k / SLOTS, slot = k % SLOTS;
#pragma unroll
          for (int v = 0; v < VECTOR; ++v)
            sum[slot].at[v] += weights[t] * (number(loaded[t][slot].at[v]) - centre[slot].at[v]);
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
