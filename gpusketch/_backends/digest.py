"""The digest of a matrix's rows: the definition that every backend reproduces. Stored results hold it.

Row i adds mixed(i·GOLDEN + Σ_j keys[j]·(x ^ (x >> 32))) modulo 2**64, where x is entry j's bits as a float64.
"""

from typing import Any

import numpy as np

from .._base.device import is_sparse
from .._base.types import FLOAT64, HostArray, Matrix

GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's increment: 2**64 over the golden ratio


def mixed(x: Any) -> Any:
    """SplitMix64's finaliser."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def digest_keys(d: int) -> HostArray:
    return mixed(np.arange(1, d + 1, dtype=np.uint64) * GOLDEN) | np.uint64(1)


def block_digest(block: Matrix, keys: HostArray, first_row: int) -> int:
    bits = np.add(block.data if is_sparse(block) else block, 0.0, dtype=FLOAT64).view(np.uint64)  # -0.0 becomes 0.0
    bits ^= bits >> np.uint64(32)
    if is_sparse(block):
        running = np.concatenate([np.zeros(1, np.uint64), (bits * keys[block.indices]).cumsum()])
        sums = running[block.indptr[1:]] - running[block.indptr[:-1]]
    else:
        sums = np.einsum("ij,j->i", bits, keys)
    return int(mixed(sums + np.arange(first_row, first_row + len(sums), dtype=np.uint64) * GOLDEN).sum())
