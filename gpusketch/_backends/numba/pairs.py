"""Work on the pairs of a sparse row's entries: k²/2 of them for k entries, whatever d is."""

from typing import Any

import numpy as np
from numba import float64, int64, uint64

from .jit import helper, kernel
from .simd import add_scaled

_RUN, _LENGTHS = 2048, 32


@helper
def _by_length(pointers: Any, first: int, order: Any) -> Any:
    """The next rows, shortest first. Among rows of one length, the processor foresees where each loop ends."""
    count = min(_RUN, len(pointers) - 1 - first)
    starts = np.zeros(_LENGTHS + 2, np.int64)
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
    d = uint64(len(out))
    flat = out.reshape(-1)
    order = np.empty(_RUN, np.uint64)
    for first in range(0, len(pointers) - 1, _RUN):
        for i in _by_length(pointers, first, order):
            root = root_weights[i] if len(root_weights) else 1.0
            end = uint64(pointers[i + uint64(1)])
            for one in range(uint64(pointers[i]), end):
                value = root * values[one]
                start = uint64(columns[one]) * d
                flat[start + uint64(columns[one])] += 0.5 * value * value
                for other in range(one + uint64(1), end):
                    flat[start + uint64(columns[other])] += value * (root * values[other])


@kernel
def split_rows(full: Any, cross: Any, rest: Any, matrix: Any, slots: Any, root_weights: Any) -> None:
    """Take the nearly full columns out of weighted rows. slots[j] is such a column's place among them, or else -1.

    Their entries go to the dense block `full`, and the others to the CSR arrays `rest`. Row j of `cross` gains the
    products of such another column j with the full ones.
    """
    values, columns, pointers = matrix
    rest_values, rest_columns, rest_pointers = rest
    width, kept = full.shape[1], 0
    for i in range(len(full)):
        root = root_weights[i] if len(root_weights) else 1.0
        first = kept
        for entry in range(uint64(pointers[i]), uint64(pointers[i + 1])):
            slot = slots[uint64(columns[entry])]
            if slot >= 0:
                full[i, uint64(slot)] = root * values[entry]
            else:
                rest_values[kept], rest_columns[kept] = root * values[entry], columns[entry]
                kept += 1
        rest_pointers[i + 1] = kept
        for other in range(first, kept):
            at = int64(rest_columns[other]) * width
            add_scaled(cross, at, full, (i * width,), (rest_values[other],), width, (i + 1) * width)


@kernel
def quadratic_forms(out: Any, matrix: Any, form: Any) -> None:
    values, columns, pointers = matrix
    d = uint64(len(form))
    flat = form.reshape(-1)
    order = np.empty(_RUN, np.uint64)
    for first in range(0, len(out), _RUN):
        for i in _by_length(pointers, first, order):
            total = 0.0
            end = uint64(pointers[i + uint64(1)])
            for one in range(uint64(pointers[i]), end):
                value = float64(values[one])
                start = uint64(columns[one]) * d
                inner = 0.5 * value * flat[start + uint64(columns[one])]
                for other in range(one + uint64(1), end):
                    inner += values[other] * flat[start + uint64(columns[other])]
                total += value * inner
            out[i] = 2 * total
