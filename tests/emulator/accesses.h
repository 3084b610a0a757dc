// Records a kernel's memory accesses, to find races and count atomics, loads and barriers.
//
// Two accesses race if one writes, they are not both atomic, and no barrier that both threads
// took lies between them. That does not depend on the order in which the fibers happened to run.
#pragma once
#include <unordered_map>

namespace accesses {

enum Kind { READ, WRITE, ATOMIC };

struct Counts {
  long long global_atomics, most_loads_of_a_thread, barriers;
} counts;

struct Moment {
  int block = -1, thread, barriers, warp_barriers;
};

struct History {
  Moment write, reads[2], atomics[2];  // the latest, and the latest by another thread
};

std::unordered_map<const char*, History> histories;
long loads[1024];

bool races(const Moment& then, const Moment& now, bool shared) {
  if (then.block != now.block) return then.block >= 0 && !shared;
  const bool same_warp = then.thread / WARP == now.thread / WARP;
  return then.thread != now.thread && then.barriers == now.barriers &&
         !(same_warp && then.warp_barriers < now.warp_barriers);
}

void record(const void* pointer, Kind kind) {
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
}

void start_block() {
  if (!histories.empty()) std::fill_n(loads, 1024, 0);
}

Counts finish() {
  histories.clear();
  std::fill_n(loads, 1024, 0);
  return std::exchange(counts, {});
}

}  // namespace accesses

#define HOOKS(name, kind) \
  extern "C" void __tsan_##name##_range(void* at, long) { accesses::record(at, kind); } \
  HOOK(name, 1, kind) HOOK(name, 2, kind) HOOK(name, 4, kind) HOOK(name, 8, kind) HOOK(name, 16, kind)
#define HOOK(name, size, kind) \
  extern "C" void __tsan_##name##size(void* at) { accesses::record(at, kind); }

HOOKS(read, accesses::READ)
HOOKS(write, accesses::WRITE)
extern "C" void __tsan_init() {}
extern "C" void simt_atomic(void* at, int) { accesses::record(at, accesses::ATOMIC); }
