"""Mixing rows of A by indices and weights that are already in memory."""

from typing import Any

from .jit import kernel
from .rows import add_row


@kernel
def combine(out: Any, matrix: Any, root_weights: Any, columns: Any, values: Any, lookahead: int) -> None:
    d = out.shape[1]
    nnz = columns.shape[1]
    flat = out.reshape(-1)
    for r in range(len(out)):
        for t in range(nnz):
            if values[r, t] != 0:
                row = columns[r, t]
                weight = values[r, t] * root_weights[row] if len(root_weights) else values[r, t]
                add_row(flat, r * d, matrix, row, weight, d, columns[r, min(t + lookahead, nnz - 1)])
