// The part of cuda_fp16.h that CuPy's float16 needs. Before 14.3, CuPy brings its own.
#pragma once
#if NEEDS_HALF
struct __half_raw {
  unsigned short x;
};

struct half {
  _Float16 value;
  half() = default;
  half(__half_raw raw) : value(simt::cast<_Float16>(raw.x)) {}
  template <typename T, typename = std::enable_if_t<std::is_arithmetic_v<T>>>
  half(T number) : value(_Float16(number)) {}
  operator float() const { return float(value); }
  operator __half_raw() const { return {simt::cast<unsigned short>(value)}; }
};
#endif
