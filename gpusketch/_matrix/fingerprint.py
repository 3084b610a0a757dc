"""A 64-bit fingerprint of a matrix's values, whatever its layout, sparsity, chunks or backend.

It guards against mix-ups, and is no cryptographic hash. Stored results hold it, so it must not change.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.types import FLOAT64, Array
from .rows import Rows, RowSet

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Fingerprints(NamedTuple):
    matrix: str
    weights: str | None  # None if there are no weights


def _mixed(x: Array) -> Array:
    """SplitMix64's finaliser."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def _digest_of(rows: Rows[object]) -> int:
    backend = rows.backend
    keys = backend.asarray(_mixed(np.arange(1, rows.d + 1, dtype=np.uint64) * _GOLDEN) | np.uint64(1))

    def work(span: range) -> int:
        numbers = backend.xp.arange(rows.offset + span.start, rows.offset + span.stop, dtype=np.uint64)
        return int(_mixed(backend.row_digests(rows.block(span, rows.dtype), keys) + numbers * _GOLDEN).sum())

    return int(backend.sum(work, range(rows.n), 4 * rows.block_rows()))


def _weights_digest_of(rows: Rows[object]) -> int:
    if rows.root_weights is None:
        return 0
    return _digest_of(replace(rows, data=rows.root_weights[:, None], dtype=FLOAT64))


def _both_of(rows: Rows[object]) -> tuple[int, int]:
    return _digest_of(rows), _weights_digest_of(rows)


def fingerprints_of(rows: RowSet[object]) -> Fingerprints:
    matrix, weights = (sum(digests) % 2**64 for digests in zip(*rows.each(_both_of), strict=True))
    return Fingerprints(f"{matrix:016x}", f"{weights:016x}" if weights else None)
