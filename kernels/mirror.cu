// Fills the upper triangle of each C-ordered d×d matrix from its lower one, which is all that syrk has written.
#include "common.cuh"

extern "C" __global__ void mirror(real* matrices, i64 count, int d) {
  const i64 size = i64(d) * d;
  for (i64 task = thread_number(); task < count * size; task += thread_total()) {
    const i64 first = task - task % size, row = task % size / d, column = task % d;
    if (row < column) matrices[task] = matrices[first + column * d + row];
  }
}
