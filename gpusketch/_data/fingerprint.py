"""A 64-bit fingerprint of a matrix's values, whatever its layout, sparsity, chunks or backend.

It guards against mix-ups, and is no cryptographic hash. Stored results hold it, so it must not change.
"""

from typing import NamedTuple

from .._backends.protocol import Digest
from .._base.device import later
from .rows import Rows


class Fingerprints(NamedTuple):
    matrix: str
    weights: str | None  # None if there are no weights


def digest_of(rows: Rows[object]) -> Digest:
    return later(rows.backend.digest(rows.stored))


def weights_digest_of(rows: Rows[object]) -> Digest:
    if rows.root_weights is None:
        return 0
    return digest_of(rows.weighting(rows.root_weights[:, None]))


def fingerprints_from(digest: Digest, weights_digest: Digest) -> Fingerprints:
    matrix = int(digest) % 2**64
    weights = int(weights_digest) % 2**64
    return Fingerprints(f"{matrix:016x}", f"{weights:016x}" if weights else None)
