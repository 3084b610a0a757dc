// Rows of a CSR matrix. `pointers` may start at any row, so a range of rows needs no copy.
#pragma once

#include "common.cuh"

typedef WIDE wide;  // of the products: `real`, or double

__device__ __forceinline__ wide stored(const real* values, const int* columns, const real* shift, int at) {
  return shift ? wide(values[at]) - wide(shift[columns[at]]) : wide(values[at]);
}
