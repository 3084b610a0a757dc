"""A 64-bit fingerprint of a matrix's values, whatever its layout, sparsity, chunks or backend.

It guards against mix-ups, and is no cryptographic hash. Stored results hold it, so it must not change.
"""

from dataclasses import replace
from typing import NamedTuple

from .._base.types import FLOAT64
from .rows import Rows, RowSet


class Fingerprints(NamedTuple):
    matrix: str
    weights: str | None  # None if there are no weights


def digest_of(rows: Rows[object]) -> int:
    return int(rows.backend.digest(rows))


def _weights_digest_of(rows: Rows[object]) -> int:
    if rows.root_weights is None:
        return 0
    return digest_of(replace(rows, data=rows.root_weights[:, None], dtype=FLOAT64))


def fingerprints_of(rows: RowSet[object], digest: int | None = None) -> Fingerprints:
    """`digest` is the rows' own, if a pass has found it on its way."""
    matrix = (rows.sum(digest_of) if digest is None else digest) % 2**64
    weights = rows.sum(_weights_digest_of) % 2**64
    return Fingerprints(f"{matrix:016x}", f"{weights:016x}" if weights else None)
