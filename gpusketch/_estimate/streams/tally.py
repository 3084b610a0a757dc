"""What is known of the rows so far, whatever is summed over them."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._backends.protocol import Digest
from ..._base.labels import plain_label
from ..._base.types import Array, DType, HostArray
from ..._data.centring import Centre
from ..._data.checked import NOT_TAKEN, CheckedMatrix, Fingerprints, InputPrecision, digest_of, whole_columns_in
from ..._data.rows import Rows, reads_no_entries
from ..results.record import Record, Settings, problem_of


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
    epsilons: HostArray  # the coarsest rounding in each column; 0 where it has held only whole numbers
    squared_length: float | None  # of all rows about the mean, where the sums do not tell it

    @property
    def input_precision(self) -> InputPrecision:
        return InputPrecision(self.epsilons, partial(np.equal, self.epsilons, 0)).centred(self.centre.mean, self.weight)

    @classmethod
    def of_sum(cls, n: int, weight: float, mean: HostArray, dtype: DType, epsilon: float = 0.0) -> "Tally":
        """For rows that have been added up elsewhere."""
        return cls(
            n=n,
            d=len(mean),
            dtype=dtype,
            columns=None,
            weight=weight,
            centre=Centre(mean, np.zeros(len(mean))),
            digests=None,
            weighted=weight != n,
            backends=frozenset(["numpy"]),
            device=False,
            epsilons=np.full(len(mean), epsilon),
            squared_length=None,
        )

    def require_fit(self, d: int, columns: tuple[Any, ...] | None, name: str) -> None:
        if d != self.d:
            raise ValueError(f"{name} has {d} columns, and the rows before it have {self.d}; pass the same columns")
        if None not in (columns, self.columns) and plain_label(columns) != plain_label(self.columns):
            raise ValueError(
                f"{name} has the columns {columns!r:.300}, and the rows before it have {self.columns!r:.300}; "
                "select those, in that order"
            )

    @property
    def weighted_centre(self) -> Centre:
        return replace(self.centre, weight=self.weight, squared_length=self.squared_length or 0.0)

    def mean_less(self, other: "Tally") -> HostArray:
        return self.centre.less(other.centre)

    def __add__(self, other: "Tally") -> "Tally":
        centre = self.weighted_centre + other.weighted_centre
        ours, theirs = self.digests, other.digests
        digests = ((ours[0] + theirs[0]) % 2**64, (ours[1] + theirs[1]) % 2**64) if ours and theirs else None
        has_length = self.squared_length is not None and other.squared_length is not None
        return Tally(
            n=self.n + other.n,
            d=self.d,
            dtype=np.result_type(self.dtype, other.dtype),
            columns=self.columns or other.columns,
            weight=centre.weight,
            centre=centre,
            digests=digests,
            weighted=self.weighted or other.weighted,
            backends=self.backends | other.backends,
            device=self.device,
            epsilons=np.maximum(self.epsilons, other.epsilons),
            squared_length=centre.squared_length if has_length else None,
        )

    def record(self, whitener: Array, rounding: float, ridge: float, centred: bool, method: Settings) -> Record:
        """With no sketches."""
        matrix, weights = (f"{digest:016x}" for digest in self.digests) if self.digests else (NOT_TAKEN,) * 2
        fingerprints = Fingerprints(matrix, weights if self.weighted else None)
        settings = problem_of((self.n, self.d), self.dtype, fingerprints, ridge, centred) | method
        backend = "+".join(sorted(self.backends))
        mean = self.centre.mean if centred else None
        return Record(
            whitener=whitener,
            sums=None,
            settings=settings,
            runs=(),
            backend=backend,
            columns=self.columns,
            rounding=rounding,
            mean=mean,
            total_weight=self.weight,
        )


@reads_no_entries
def _weights_digest_of(rows: Rows[object]) -> Digest:
    ones = rows.ones()
    return digest_of(ones if rows.root_weights is None else replace(ones, data=rows.root_weights[:, None]))


def _epsilons_of(batch: CheckedMatrix, before: Tally | None) -> HostArray:
    """Only a column that would become coarser has to be searched for fractions."""
    epsilons = np.broadcast_to(batch.input_precision.epsilons, batch.rows.d)
    coarser = epsilons > (0.0 if before is None else before.epsilons)
    return epsilons * ~whole_columns_in(batch.rows, coarser)


def tally_of(batch: CheckedMatrix, weighted: bool, before: Tally | None, *, sketched: bool) -> Tally:
    """Exact results are never merged, so they go without the fingerprint, which would cost a tenth of their time."""
    rows = batch.rows
    zero = np.zeros(rows.d)
    if not math.isfinite(batch.total_weight):
        raise ValueError("the weights add up to more than float64 holds; rescale them")
    digests, squared_length = None, None
    if sketched:
        digests = int(rows.sum(digest_of)) % 2**64, int(rows.sum(_weights_digest_of)) % 2**64
        squared_length = batch.squared_length
    return Tally(
        n=rows.n,
        d=rows.d,
        dtype=rows.dtype,
        columns=batch.labels.columns,
        weight=batch.total_weight,
        centre=batch.centre or Centre(zero, zero),
        digests=digests,
        weighted=weighted,
        backends=frozenset([rows.backend.name]),
        device=batch.residence.device,
        epsilons=_epsilons_of(batch, before),
        squared_length=squared_length,
    )
