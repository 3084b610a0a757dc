// Runs a grid with one fiber for each thread of a block.
//
// The schedule is as unfair as CUDA allows: a lane runs until it must wait, and a warp until the
// next block barrier. With the order reversed or shuffled, a missing barrier changes the result.
#include <stdio.h>
#include <string.h>
#include <ucontext.h>

#include <algorithm>
#include <numeric>
#include <random>
#include <utility>
#include <vector>

#include "pages.h"

struct Dimension {
  unsigned x;
} threadIdx, blockIdx, blockDim, gridDim;
alignas(64) unsigned char shared_memory[256 * 1024];

extern "C" void __asan_poison_memory_region(const volatile void*, size_t) __attribute__((weak));
extern "C" void __asan_unpoison_memory_region(const volatile void*, size_t) __attribute__((weak));

namespace {
enum State { READY, FINISHED, AT_BARRIER, AT_EXCHANGE };
enum Order { FORWARD, BACKWARD, SHUFFLED };
constexpr int WARP = 32, STACK_BYTES = 32 * 1024;

struct Fiber {
  void* resume[5];
  bool started;
  State state;
  int line, source, barriers, warp_barriers;
  unsigned long long offered, received;
} fibers[1024];
alignas(64) char stacks[1024][STACK_BYTES + 64];

void* scheduler[5];
void (*entry)(void**);
void** arguments;
char problem[200];
bool strict;  // CuPy's own kernels let threads leave before a barrier, and ours must not
std::mt19937 generator;

// swapcontext makes a system call each time, so it only starts the fibers.
// noipa keeps the compiler from concluding that nothing changes across a switch.
__attribute__((noipa)) void jump(void** target) { __builtin_longjmp(target, 1); }

__attribute__((noipa)) void wait(State state, int line) {
  Fiber& self = fibers[threadIdx.x];
  self.state = state;
  self.line = line;
  if (!__builtin_setjmp(self.resume)) jump(scheduler);
}

void fiber_main() {
  for (;;) {
    entry(arguments);
    wait(FINISHED, 0);
  }
}

__attribute__((noipa)) void start(unsigned thread) {
  static ucontext_t context;
  if (__asan_unpoison_memory_region) __asan_unpoison_memory_region(stacks[thread], STACK_BYTES);
  fibers[thread].started = true;
  getcontext(&context);
  context.uc_stack = {stacks[thread], 0, STACK_BYTES};
  makecontext(&context, fiber_main, 0);
  setcontext(&context);
}

__attribute__((noipa)) void resume(unsigned thread) {
  threadIdx.x = thread;
  if (__builtin_setjmp(scheduler)) return;
  fibers[thread].started ? jump(fibers[thread].resume) : start(thread);
}

std::vector<unsigned> sequence(unsigned count, int order) {
  std::vector<unsigned> items(count);
  std::iota(items.begin(), items.end(), 0u);
  if (order == BACKWARD) std::reverse(items.begin(), items.end());
  if (order == SHUFFLED) std::shuffle(items.begin(), items.end(), generator);
  return items;
}

bool together(const Fiber* group, unsigned count, State state, const char* what) {
  const Fiber* first = std::find_if(group, group + count, [&](const Fiber& f) { return f.state == state; });
  if (first == group + count) return false;
  for (const Fiber* f = group; f < group + count; ++f)
    if ((f->state != state || f->line != first->line) && (strict || f->state != FINISHED))
      snprintf(problem, sizeof problem, "thread %d skips the %s on line %d", int(f - fibers), what, first->line);
  return !problem[0];
}

void run_warp(unsigned first, int order) {
  const std::vector<unsigned> lanes = sequence(WARP, order);
  Fiber* warp = fibers + first;
  for (;;) {
    for (unsigned lane : lanes)
      if (warp[lane].state != FINISHED) resume(first + lane);
    if (!together(warp, WARP, AT_EXCHANGE, "shuffle")) return;
    for (int lane = 0; lane < WARP; ++lane) warp[lane].received = warp[warp[lane].source].offered;
  }
}
}  // namespace

#include "accesses.h"

namespace {

void run_in_fibers(unsigned threads, int order) {
  const unsigned warps = (threads + WARP - 1) / WARP;
  for (unsigned thread = 0; thread < warps * WARP; ++thread) {
    fibers[thread].state = thread < threads ? READY : FINISHED;
    fibers[thread].barriers = fibers[thread].warp_barriers = 0;
  }
  do {
    for (unsigned warp : sequence(warps, order))
      if (!problem[0]) run_warp(warp * WARP, order);
  } while (!problem[0] && together(fibers, threads, AT_BARRIER, "barrier"));
}

void run_in_turn(unsigned threads, int order) {
  for (unsigned thread : sequence(threads, order)) {
    threadIdx.x = thread;
    fibers[thread].barriers = fibers[thread].warp_barriers = 0;
    entry(arguments);
  }
}

// CuPy compiles with flush-to-zero. A CPU can do that only for both precisions at once, so it is optional.
struct Flushing {
#ifdef __x86_64__
  const unsigned before = __builtin_ia32_stmxcsr();
  explicit Flushing(bool on) { __builtin_ia32_ldmxcsr(before | (on ? 0x8040 : 0)); }
  ~Flushing() { __builtin_ia32_ldmxcsr(before); }
#else
  const unsigned before = __builtin_aarch64_get_fpcr();
  explicit Flushing(bool on) { __builtin_aarch64_set_fpcr(before | (on ? 1 << 24 : 0)); }
  ~Flushing() { __builtin_aarch64_set_fpcr(before); }
#endif
};

}  // namespace

namespace simt {
void block_barrier(int line) {
  wait(AT_BARRIER, line);
  ++fibers[threadIdx.x].barriers;
}

unsigned long long exchange(unsigned mask, unsigned long long value, int lane, int width, int line) {
  Fiber& self = fibers[threadIdx.x];
  if (mask != ~0u || width < 1 || width > WARP || (width & (width - 1)) || lane < 0 || lane >= width)
    snprintf(problem, sizeof problem, "bad mask, width or source lane in the shuffle on line %d", line);
  self.offered = value;
  self.source = ((threadIdx.x % WARP & -width) + lane) % WARP;
  wait(AT_EXCHANGE, line);
  return self.received;
}
void warp_barrier(unsigned mask, int line) {
  exchange(mask, 0, 0, WARP, line);
  ++fibers[threadIdx.x].warp_barriers;
}

}  // namespace simt

// Returns what went wrong, or an empty string. A kernel without barriers or shuffles needs no fibers.
extern "C" const char* simt_launch(void (*kernel)(void**), void** values, unsigned blocks, unsigned threads,
                                   unsigned shared_bytes, int order, bool cooperates, bool is_strict, bool flushes,
                                   accesses::Counts* counts, unsigned first_block) {
  entry = kernel;
  arguments = values;
  strict = is_strict;
  gridDim.x = blocks;
  blockDim.x = threads;
  problem[0] = 0;
  generator.seed(blocks + threads);
  if (strict && threads % WARP) return "the block is no whole number of warps";
  if (__asan_poison_memory_region) {
    __asan_poison_memory_region(shared_memory, sizeof shared_memory);
    __asan_unpoison_memory_region(shared_memory, shared_bytes);
  }
  const Flushing flushing(flushes);
  for (unsigned block : sequence(blocks - first_block, order)) {
    blockIdx.x = first_block + block;
    memset(shared_memory, 0xFF, shared_bytes);  // NaN in either precision
    accesses::start_block();
    cooperates ? run_in_fibers(threads, order) : run_in_turn(threads, order);
    if (problem[0]) {
      for (Fiber& fiber : fibers) fiber.started = false;
      break;
    }
  }
  *counts = accesses::finish();
  return problem;
}
