// Just enough of CUDA C++ to run the kernels, unchanged, on a CPU. See simt.cpp for the scheduler.
#pragma once
#include <math.h>
#include <string.h>

#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __shared__
#define __forceinline__ inline
#define __align__(bytes) __attribute__((aligned(bytes)))

struct Dimension {
  unsigned x;
};
extern Dimension threadIdx, blockIdx, blockDim, gridDim;

namespace simt {
void block_barrier(int line);
unsigned long long exchange(unsigned mask, unsigned long long value, int lane, int width, int line);

// Two letters a parameter: pointer or value, then the NumPy code of its type.
template <typename T>
void describe(char*& text) {
  using Item = std::remove_cv_t<std::remove_pointer_t<T>>;
  *text++ = std::is_pointer_v<T> ? '*' : '=';
  *text++ = std::is_same_v<Item, float>                ? 'f'
            : std::is_same_v<Item, double>             ? 'd'
            : std::is_same_v<Item, int>                ? 'i'
            : std::is_same_v<Item, long long>          ? 'q'
            : std::is_same_v<Item, unsigned long long> ? 'Q'
            : std::is_same_v<Item, bool>               ? '?'
                                                       : 'V';
}

template <typename... Parameters>
void signature(void (*)(Parameters...), char* text) {
  (describe<Parameters>(text), ...);
}

template <typename... Parameters, size_t... Index>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<Index...>) {
  kernel(*static_cast<Parameters*>(arguments[Index])...);
}

template <typename... Parameters>
void call(void (*kernel)(Parameters...), void** arguments) {
  call(kernel, arguments, std::index_sequence_for<Parameters...>());
}
}  // namespace simt

#define SIMT_EXPORT(kernel)                                                         \
  extern "C" void simt_entry(void** arguments) { simt::call(kernel, arguments); } \
  extern "C" void simt_signature(char* text) { simt::signature(kernel, text); }

inline void __syncthreads(int line = __builtin_LINE()) { simt::block_barrier(line); }
inline void __syncwarp(unsigned mask = ~0u, int line = __builtin_LINE()) { simt::exchange(mask, 0, 0, 32, line); }

template <typename T>
T __shfl_sync(unsigned mask, T value, int lane, int width = 32, int line = __builtin_LINE()) {
  unsigned long long bits = 0;
  memcpy(&bits, &value, sizeof value);
  bits = simt::exchange(mask, bits, lane, width, line);
  memcpy(&value, &bits, sizeof value);
  return value;
}

// Fibers switch only at barriers and shuffles, so a plain update is atomic.
template <typename T>
T atomicAdd(T* address, T value) {
  const T old = *address;
  *address = old + value;
  return old;
}

template <typename T>
T __ldg(const T* address) { return *address; }
template <typename T>
T min(T a, T b) { return a < b ? a : b; }
template <typename T>
T max(T a, T b) { return a < b ? b : a; }
template <typename T>
T rsqrt(T x) { return 1 / sqrt(x); }
inline void sincospi(double x, double* sine, double* cosine) {
  *sine = sin(M_PI * x);
  *cosine = cos(M_PI * x);
}
