"""The rows' digest and their projected norms, from one read."""

from typing import Any

import numpy as np
from numba import float64, uint64

from ..digest import GOLDEN, mixed
from ..protocol import PROBE_GROUP
from .jit import helper, kernel
from .simd import add_scaled, bits_of, folded_sum, projected_norms
from .stream import HALF

_mixed = helper(mixed)
_TILE = 6  # rows at a time: their sums fill AVX2's registers


@helper
def digest_term(value: Any, key: Any) -> Any:
    bits = bits_of(float64(value) + 0.0)
    return (bits ^ (bits >> HALF)) * key


@helper
def row_digest(terms: Any, row: Any) -> Any:
    """What a row adds to the digest, from the sum of its terms."""
    return _mixed(terms + uint64(row) * GOLDEN)


@kernel
def digest_dense(flat: Any, keys: Any, first_row: int) -> Any:
    d = len(keys)
    sums = np.empty(256, np.uint64)
    digest = uint64(0)
    for top in range(0, len(flat) // d, len(sums)):
        count = min(len(sums), len(flat) // d - top)
        for i in range(top, top + count):
            total = folded_sum(flat, i * d, keys, d - d % 8, i * d + max(d, 512), 0)
            for j in range(d - d % 8, d):
                total += digest_term(flat[uint64(i * d + j)], keys[uint64(j)])
            sums[uint64(i - top)] = total
        for r in range(count):  # apart, this loop is vectorised
            digest += row_digest(sums[r], first_row + top + r)
    return digest


@kernel
def survey_dense(norms: Any, flat: Any, keys: Any, probes: Any, first_row: int) -> Any:
    d, width = probes.shape
    n, digest = len(flat) // d, uint64(0)
    reach = max(_TILE * d, 512)
    whole = d - d % 8
    for top in range(0, n, _TILE):
        last = n - 1
        starts = (
            top * d,
            min(top + 1, last) * d,
            min(top + 2, last) * d,
            min(top + 3, last) * d,
            min(top + 4, last) * d,
            min(top + 5, last) * d,
        )
        count = min(_TILE, n - top)
        for group in range(0, width, PROBE_GROUP):
            found = projected_norms(flat, starts, d, probes, group, width, top * d + reach)
            for r in range(count):
                norms[top + r] += found[r]
        for i in range(top, top + count):
            # The two loops each fetch half of the rows to come, so that memory is never idle.
            ahead = top * d + reach + (i - top + _TILE) * d // 2
            total = folded_sum(flat, i * d, keys, whole, ahead, 1)
            for j in range(whole, d):
                total += digest_term(flat[uint64(i * d + j)], keys[uint64(j)])
            digest += row_digest(total, first_row + i)
    return digest


@kernel
def survey_sparse(norms: Any, matrix: Any, keys: Any, probes: Any, first_row: int) -> Any:
    values, columns, pointers = matrix
    width, digest = probes.shape[1], uint64(0)
    sums = np.empty(width)
    for i in range(len(pointers) - 1):
        total = uint64(0)
        sums[:] = 0
        for entry in range(pointers[i], pointers[i + 1]):
            value = float64(values[uint64(entry)])
            column = np.int64(columns[uint64(entry)])
            total += digest_term(value, keys[uint64(column)])
            if width:
                add_scaled(sums, 0, probes, (column * width,), (value,), width, column * width)
        for k in range(width):
            norms[i] += sums[k] * sums[k]
        digest += row_digest(total, first_row + i)
    return digest


@kernel
def digest_of_terms(terms: Any, first_row: int) -> Any:
    digest = uint64(0)
    for i in range(len(terms)):
        digest += row_digest(terms[i], first_row + i)
    return digest


@kernel
def add_column_terms(terms: Any, column: Any, key: Any) -> None:
    for i in range(len(terms)):
        terms[i] += digest_term(column[i], key)


@kernel
def digest_columns(block: Any, keys: Any, first_row: int) -> Any:
    """For a block whose columns are contiguous."""
    terms = np.zeros(len(block), np.uint64)
    for j in range(len(keys)):
        add_column_terms(terms, np.ascontiguousarray(block[:, j]), keys[j])
    return digest_of_terms(terms, first_row)
