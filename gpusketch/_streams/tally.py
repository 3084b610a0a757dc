"""What is known of the rows so far, whatever is summed over them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backends.protocol import Digest
from .._base.compensated import Compensated
from .._base.types import Array, DType, HostArray
from .._matrix.centring import Centre
from .._matrix.checked import CheckedMatrix
from .._matrix.fingerprint import Fingerprints, digest_of
from .._matrix.rows import Rows
from .._results.archive import plain_label
from .._results.record import Record, Settings, problem_of


@dataclass(frozen=True)
class Tally:
    n: int
    d: int
    dtype: DType
    columns: tuple[Any, ...] | None
    weight: float
    centre: Centre  # zero if nothing is centred
    digests: tuple[int, int] | None  # of the rows, and of their weights with 1 for none
    weighted: bool
    backends: frozenset[str]
    device: bool  # whether the first batch was on one

    def require_fit(self, d: int, columns: tuple[Any, ...] | None, name: str) -> None:
        if d != self.d:
            raise ValueError(f"{name} has {d} columns, and the rows before it have {self.d}; pass the same columns")
        if None not in (columns, self.columns) and plain_label(columns) != plain_label(self.columns):
            raise ValueError(
                f"{name} has the columns {columns!r:.300}, and the rows before it have {self.columns!r:.300}; "
                "select those, in that order"
            )

    def mean_less(self, other: "Tally") -> HostArray:
        return (self.centre.shift - other.centre.shift) + (self.centre.rest - other.centre.rest)

    def __add__(self, other: "Tally") -> "Tally":
        weight = self.weight + other.weight
        heavy, light = (self, other) if self.weight >= other.weight else (other, self)
        step = light.mean_less(heavy) * (light.weight / weight) if light.weight else np.zeros(self.d)
        mean = Compensated(heavy.centre.shift) + Compensated(heavy.centre.rest + step)
        ours, theirs = self.digests, other.digests
        digests = ((ours[0] + theirs[0]) % 2**64, (ours[1] + theirs[1]) % 2**64) if ours and theirs else None
        return Tally(
            self.n + other.n,
            self.d,
            np.result_type(self.dtype, other.dtype),
            self.columns or other.columns,
            weight,
            Centre(mean.high, mean.low),
            digests,
            self.weighted or other.weighted,
            self.backends | other.backends,
            self.device,
        )

    def record(self, whitener: Array, rounding: float, ridge: float, centred: bool, method: Settings) -> Record:
        """With no sketches."""
        matrix, weights = (f"{digest:016x}" for digest in self.digests) if self.digests else ("not taken",) * 2
        fingerprints = Fingerprints(matrix, weights if self.weighted else None)
        settings = problem_of((self.n, self.d), self.dtype, fingerprints, ridge, centred) | method
        backend, mean = "+".join(sorted(self.backends)), self.centre.mean if centred else None
        return Record(whitener, None, settings, (), backend, self.columns, rounding, mean, self.weight)


def _weights_digest_of(rows: Rows[object]) -> Digest:
    ones = rows.ones()
    return digest_of(ones if rows.root_weights is None else replace(ones, data=rows.root_weights[:, None]))


def tally_of(batch: CheckedMatrix, weighted: bool, *, fingerprinted: bool) -> Tally:
    """Exact results are never merged, so they go without the fingerprint, which would cost a tenth of their time."""
    rows, zero = batch.rows, np.zeros(batch.rows.d)
    if not math.isfinite(batch.total_weight):
        raise ValueError("the weights add up to more than float64 holds; rescale them")
    digests = None
    if fingerprinted:
        digests = int(rows.sum(digest_of)) % 2**64, int(rows.sum(_weights_digest_of)) % 2**64
    return Tally(
        rows.n, rows.d, rows.dtype, batch.labels.columns, batch.total_weight, batch.centre or Centre(zero, zero),
        digests, weighted, frozenset([rows.backend.name]),
        batch.residence.device,
    )  # fmt: skip
