// Records a kernel's memory accesses, to find races and count atomics, loads and bank conflicts.
//
// Two accesses race if one writes, they are not both atomic, and no barrier that both threads
// took lies between them. That does not depend on the order in which the fibers happened to run.
#pragma once
#include <array>
#include <map>
#include <unordered_map>

namespace accesses {

enum Kind { READ, WRITE, ATOMIC };

struct Counts {
  long long global_atomics, most_loads_of_a_thread, bank_conflicts, barriers;
} counts;

struct Moment {
  int block = -1, thread, barriers, warp_barriers;
};

struct History {
  Moment write, reads[2], atomics[2];  // the latest, and the latest by another thread
};

std::unordered_map<const char*, History> histories;
std::map<std::array<long, 3>, std::map<long, long>> banks;  // by warp, instruction and turn: the word in each bank
std::map<std::array<long, 2>, long> turns;                  // by thread and instruction
long loads[1024];

bool races(const Moment& then, const Moment& now, bool shared) {
  if (then.block != now.block) return then.block >= 0 && !shared;
  const bool same_warp = then.thread / WARP == now.thread / WARP;
  return then.thread != now.thread && then.barriers == now.barriers &&
         !(same_warp && then.warp_barriers < now.warp_barriers);
}

void note_bank(long word, long instruction) {
  const long turn = turns[{threadIdx.x, instruction}]++;
  counts.bank_conflicts += banks[{threadIdx.x / WARP, instruction, turn}].emplace(word % WARP, word).first->second != word;
}

void record(const void* pointer, int size, Kind kind, void* instruction) {
  const char* address = static_cast<const char*>(pointer);
  const auto within = [&](const auto& object) { return size_t(address - (const char*)&object) < sizeof object; };
  const char* stack = static_cast<const char*>(__builtin_frame_address(0));
  if (size_t(address - stack) < STACK_BYTES || within(threadIdx) || within(blockIdx) || within(blockDim) || within(gridDim))
    return;
  const bool shared = within(shared_memory);
  const Fiber& self = fibers[threadIdx.x];
  const Moment now = {int(blockIdx.x), int(threadIdx.x), self.barriers, self.warp_barriers};
  History& past = histories[address];
  bool raced = races(past.write, now, shared);
  for (int k = 0; k < 2; ++k)
    raced |= (kind != READ && races(past.reads[k], now, shared)) || (kind != ATOMIC && races(past.atomics[k], now, shared));
  if (raced) snprintf(problem, sizeof problem, "thread %d has a data race in %s memory", now.thread, shared ? "shared" : "global");
  Moment* latest = kind == WRITE ? &past.write : kind == READ ? past.reads : past.atomics;
  if (kind != WRITE && (latest->block != now.block || latest->thread != now.thread)) latest[1] = latest[0];
  *latest = now;
  counts.global_atomics += kind == ATOMIC && !shared;
  counts.barriers = std::max<long>(counts.barriers, self.barriers);
  if (kind == READ) counts.most_loads_of_a_thread = std::max<long>(counts.most_loads_of_a_thread, ++loads[threadIdx.x]);
  if (shared && size == 4) note_bank((address - (const char*)shared_memory) / 4, long(instruction));
}

void pass_barrier() {
  banks.clear();
  turns.clear();
}

void start_block() {
  if (!histories.empty()) std::fill_n(loads, 1024, 0);
  pass_barrier();
}

Counts finish() {
  histories.clear();
  std::fill_n(loads, 1024, 0);
  return std::exchange(counts, {});
}

}  // namespace accesses

#define HOOKS(name, kind)                                                                                        \
  extern "C" void __tsan_##name##_range(void* at, long size) { accesses::record(at, size, kind, nullptr); }     \
  HOOK(name, 1, kind) HOOK(name, 2, kind) HOOK(name, 4, kind) HOOK(name, 8, kind) HOOK(name, 16, kind)
#define HOOK(name, size, kind) \
  extern "C" void __tsan_##name##size(void* at) { accesses::record(at, size, kind, __builtin_return_address(0)); }

HOOKS(read, accesses::READ)
HOOKS(write, accesses::WRITE)
extern "C" void __tsan_init() {}
extern "C" void simt_atomic(void* at, int size) { accesses::record(at, size, accesses::ATOMIC, nullptr); }
