"""Work on the pairs of a sparse row's entries: k²/2 of them for k entries, whatever d is."""

from typing import Any

import numpy as np
from numba import float64, uint64

from .jit import helper, kernel

_RUN, _LENGTHS = 2048, 32


@helper
def _by_length(pointers: Any, first: int, order: Any) -> Any:
    """The next rows, shortest first. Among rows of one length, the processor foresees where each loop ends."""
    count, starts = min(_RUN, len(pointers) - 1 - first), np.zeros(_LENGTHS + 2, np.int64)
    for i in range(first, first + count):
        starts[uint64(min(pointers[i + 1] - pointers[i], _LENGTHS) + 1)] += 1
    for length in range(_LENGTHS):
        starts[length + 1] += starts[length]
    for i in range(first, first + count):
        length = uint64(min(pointers[i + 1] - pointers[i], _LENGTHS))
        order[uint64(starts[length])] = i
        starts[length] += 1
    return order[:count]


@kernel
def add_half_gram(out: Any, matrix: Any, root_weights: Any) -> None:
    """out + outᵀ gains the Gram matrix of the weighted rows."""
    values, columns, pointers = matrix
    d, flat, order = uint64(len(out)), out.reshape(-1), np.empty(_RUN, np.uint64)
    for first in range(0, len(pointers) - 1, _RUN):
        for i in _by_length(pointers, first, order):
            root, end = root_weights[i] if len(root_weights) else 1.0, uint64(pointers[i + uint64(1)])
            for one in range(uint64(pointers[i]), end):
                value, start = root * values[one], uint64(columns[one]) * d
                flat[start + uint64(columns[one])] += 0.5 * value * value
                for other in range(one + uint64(1), end):
                    flat[start + uint64(columns[other])] += value * (root * values[other])


@kernel
def quadratic_forms(out: Any, matrix: Any, form: Any) -> None:
    values, columns, pointers = matrix
    d, flat, order = uint64(len(form)), form.reshape(-1), np.empty(_RUN, np.uint64)
    for first in range(0, len(out), _RUN):
        for i in _by_length(pointers, first, order):
            total, end = 0.0, uint64(pointers[i + uint64(1)])
            for one in range(uint64(pointers[i]), end):
                value, start = float64(values[one]), uint64(columns[one]) * d
                inner = 0.5 * value * flat[start + uint64(columns[one])]
                for other in range(one + uint64(1), end):
                    inner += values[other] * flat[start + uint64(columns[other])]
                total += value * inner
            out[i] = 2 * total
