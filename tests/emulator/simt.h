// Just enough of CUDA C++ to run the kernels, unchanged, on a CPU. See simt.cpp for the scheduler.
#pragma once
#include <assert.h>
#include <math.h>
#include <stddef.h>
#include <string.h>

#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __host__
#define __shared__ static
#define __launch_bounds__(...)
#define __forceinline__ inline
#define __align__(bytes) __attribute__((aligned(bytes)))

struct Dimension {
  unsigned x;
};
extern Dimension threadIdx, blockIdx, blockDim, gridDim;

namespace simt {
void block_barrier(int line);
void warp_barrier(unsigned mask, int line);
unsigned long long exchange(unsigned mask, unsigned long long value, int lane, int width, int line);

template <typename To, typename From>
To cast(From value) {
  To bits = 0;
  memcpy(&bits, &value, sizeof bits < sizeof value ? sizeof bits : sizeof value);
  return bits;
}

// Two letters a parameter: pointer or value, then the NumPy code of its type.
template <typename T>
void describe(char*& text) {
  using Item = std::remove_cv_t<std::remove_pointer_t<T>>;
  *text++ = std::is_pointer_v<T> ? '*' : '=';
  *text++ = std::is_same_v<Item, float>                ? 'f'
            : std::is_same_v<Item, double>             ? 'd'
            : std::is_same_v<Item, unsigned short>     ? 'H'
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
__attribute__((no_sanitize_thread)) void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<Index...>) {
  kernel(*static_cast<Parameters*>(arguments[Index])...);
}

template <typename... Parameters>
void call(void (*kernel)(Parameters...), void** arguments) {
  call(kernel, arguments, std::index_sequence_for<Parameters...>());
}
}  // namespace simt

#define SIMT_ENTRY extern "C" __attribute__((externally_visible)) void
#define SIMT_EXPORT(...)                                                           \
  SIMT_ENTRY simt_entry(void** arguments) { simt::call(__VA_ARGS__, arguments); } \
  SIMT_ENTRY simt_signature(char* text) { simt::signature(__VA_ARGS__, text); }

inline void __syncthreads(int line = __builtin_LINE()) { simt::block_barrier(line); }
inline void __syncwarp(unsigned mask = ~0u, int line = __builtin_LINE()) { simt::warp_barrier(mask, line); }

template <typename T>
T __shfl_sync(unsigned mask, T value, int lane, int width = 32, int line = __builtin_LINE()) {
  return simt::cast<T>(simt::exchange(mask, simt::cast<unsigned long long>(value), lane, width, line));
}

template <typename T>
T __shfl_xor_sync(unsigned mask, T value, int flip, int width = 32, int line = __builtin_LINE()) {
  return __shfl_sync(mask, value, threadIdx.x % width ^ flip, width, line);
}

template <typename T>
T __shfl_up_sync(unsigned mask, T value, int gap, int width = 32, int line = __builtin_LINE()) {
  const int lane = threadIdx.x % width;
  return __shfl_sync(mask, value, lane < gap ? lane : lane - gap, width, line);
}

inline bool __any_sync(unsigned mask, int value, int line = __builtin_LINE()) {
  int found = value != 0;
  for (int flip = 16; flip; flip /= 2) found |= __shfl_xor_sync(mask, found, flip, 32, line);
  return found;
}

// Fibers switch only at barriers and shuffles, so a plain update is atomic.
#define SIMT_ATOMIC(name, update)                                                            \
  template <typename T>                                                                      \
  __attribute__((no_sanitize_thread)) T name(T* address, std::common_type_t<T> value) {      \
    SIMT_RECORD(address);                                                                    \
    const T old = *address;                                                                  \
    *address = update;                                                                       \
    return old;                                                                              \
  }

#ifdef __SANITIZE_THREAD__
extern "C" void simt_atomic(void* address, int size);
#define SIMT_RECORD(address) simt_atomic(address, sizeof *address)
#else
#define SIMT_RECORD(address)
#endif

SIMT_ATOMIC(atomicAdd, old + value)
SIMT_ATOMIC(atomicExch, value)

template <typename T>
T atomicCAS(T* address, std::common_type_t<T> expected, std::common_type_t<T> value) {
  return std::exchange(*address, *address == expected ? value : *address);
}

template <typename T>
T __ldg(const T* address) { return *address; }

// As CUDA's, these pass over a NaN.
template <typename A, typename B, typename = std::enable_if_t<std::is_arithmetic_v<A> && std::is_arithmetic_v<B>>>
std::common_type_t<A, B> min(A a, B b) { return a < b || b != b ? a : b; }

template <typename A, typename B, typename = std::enable_if_t<std::is_arithmetic_v<A> && std::is_arithmetic_v<B>>>
std::common_type_t<A, B> max(A a, B b) { return a > b || b != b ? a : b; }

template <typename T>
T rsqrt(T x) { return 1 / sqrt(x); }

template <typename T>
void sincospi(T x, T* sine, T* cosine) {
  *sine = sin(M_PI * x);
  *cosine = cos(M_PI * x);
}

#define sincospif sincospi<float>
#define __popc __builtin_popcount
#define __popcll __builtin_popcountll
#define __clz __builtin_clz
#define __clzll __builtin_clzll
#define __ffs __builtin_ffs
#define __ffsll __builtin_ffsll
#define __fmul_rn(a, b) (float(a) * float(b))
#define __int_as_float(x) simt::cast<float, int>(x)
#define __float_as_int(x) simt::cast<int, float>(x)
#define __longlong_as_double(x) simt::cast<double, long long>(x)
#define __double_as_longlong(x) simt::cast<long long, double>(x)
#define __float2half_rn(x) simt::cast<unsigned short, _Float16>(x)
#define __half2float(x) float(simt::cast<_Float16, unsigned short>(x))
#define __half_as_ushort(h) (h).operator __half_raw().x
#define __ushort_as_half(bits) half(__half_raw{bits})
