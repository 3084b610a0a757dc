#pragma once

#include "common.cuh"

// Two draws. One that adds nothing has weight 0 and index 0.
struct Pair {
  int index[2];
  real weight[2];
};
