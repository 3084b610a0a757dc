"""The weighted column means, and rows from which they are taken as they are read.

A mean far above its column's spread must go before any product, so it is a `shift` of each stored entry. In a sparse
matrix only a full column can have such a mean. The other means are taken from the products, as the `rest`.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._base.compensated import Compensated
from .._base.device import later, on_device, to_host
from .._base.types import FLOAT32, FLOAT64, Array, HostArray, known_dense, known_sparse, lazy
from .inputs import Labels
from .passes import product_rows, require_finite, rows_at
from .rows import Other, Rows, RowSet, reads_no_entries

_MOST_PASSES = 6  # each gains nearly all the digits of a float, so two are usual
_SAMPLE = 255  # rows, whose median is within the spread of the mean
_NEGLIGIBLE = {FLOAT64: 1e-14, FLOAT32: 1e-8}  # of the spread; below what the test of rank can see
# Taking a mean out of a product loses the digits by which it exceeds the spread, and a Gram matrix twice as many.
_FLOAT32_CANCELLATION = 30.0  # float32 is then left with four digits
_MOST_CANCELLATION = 1e6  # and here float64 is
_NEAR = 0.9  # of the mean square; a squared mean below it is within three spreads, and costs the variance one digit


@dataclass(frozen=True)
class Centre:
    """The mean is shift + rest, to more digits than float64 has."""

    shift: HostArray
    rest: HostArray
    weight: float = 0.0  # of the rows that it is the mean of, where that is known
    squared_length: float = 0.0  # of all of them, about the mean

    @property
    def mean(self) -> HostArray:
        return self.shift + self.rest

    def less(self, other: "Centre") -> HostArray:
        return (self.shift - other.shift) + (self.rest - other.rest)

    def between(self, other: "Centre") -> HostArray:
        """Of two parts that are each centred on their own mean: the one more row that their distance counts as."""
        if not (self.weight and other.weight):
            return np.zeros(len(self.shift))
        return self.less(other) / math.sqrt(1 / self.weight + 1 / other.weight)

    @np.errstate(over="ignore", invalid="ignore")
    def __add__(self, other: "Centre") -> "Centre":
        """That of both parts together (Chan, Golub and LeVeque)."""
        weight = self.weight + other.weight
        heavy, light = (self, other) if self.weight >= other.weight else (other, self)
        step = light.less(heavy) * (light.weight / weight) if light.weight else np.zeros(len(self.shift))
        mean = Compensated(heavy.shift) + Compensated(heavy.rest + step)
        between = self.between(other)
        return Centre(
            mean.high, np.asarray(mean.low), weight, self.squared_length + other.squared_length + between @ between
        )


@reads_no_entries
def _about(rows: Rows[Other], shift: HostArray, rest: HostArray, cancellation: float = 1.0) -> Rows[Other]:
    put = rows.backend.asarray
    return replace(
        rows,
        shift=put(shift, rows.dtype) if shift.any() else None,
        rest=put(rest) if rest.any() else None,
        cancellation=cancellation,
    )


def about_mean(rows: RowSet[Other], mean: HostArray) -> RowSet[Other]:
    """For products in float64 with a mean that is known."""
    shift = (
        np.zeros_like(mean) if rows.sparse or np.abs(mean).max() > np.finfo(rows.dtype).max else mean.astype(rows.dtype)
    )
    return rows.map(_about, shift, mean - shift)


@reads_no_entries
def weight_of(rows: Rows[object]) -> ArrayLike:
    """The total, and the number of rows that have any."""
    xp, roots = rows.backend.xp, rows.root_weights
    if roots is None:
        return np.array([rows.n, rows.n], FLOAT64)
    with np.errstate(over="ignore"):
        return later(xp.stack([(roots * roots).sum(), (roots > 0).sum(dtype=FLOAT64)]))


def _sums_of(rows: Rows[object], shift: Array) -> HostArray:
    backend = rows.backend
    rows = replace(rows, shift=backend.asarray(shift, rows.dtype) if on_device(shift) or shift.any() else None)

    def work(span: range) -> Array:
        roots = rows.weights_in(span)
        if rows.sparse:
            return backend.column_sums(known_sparse(rows.block(span, FLOAT64)), roots)
        return backend.dense_column_sums(known_dense(backend.block(rows.data, span, rows.dtype)), rows.shift, roots)

    return to_host(backend.sum(work, range(rows.n), product_rows(rows, 1)))


@reads_no_entries
def _unweighted(rows: Rows[object]) -> Rows[object]:
    return replace(rows, root_weights=None)


def _first_guess(rows: RowSet[object]) -> Array:
    """The columns' medians over a sample, on the rows' algebra."""
    if rows.sparse:
        return np.zeros(rows.d)
    xp = rows.algebra.xp
    numbers = np.arange(0, rows.n, max(rows.n // _SAMPLE, 1)) + (rows.offset if isinstance(rows, Rows) else 0)
    sample = rows.algebra.put(rows_at(rows.map(_unweighted), numbers))
    medians = xp.sort(sample, axis=0)[len(sample) // 2].astype(FLOAT64)
    return xp.where(xp.isfinite(medians), medians, 0.0)


def _require_weight(total: float) -> None:
    if not 0 < total < math.inf:
        raise ValueError(f"center=True needs weights with a positive, finite sum, and theirs is {total:g}")


def centred(rows: RowSet[Other], labels: Labels) -> tuple[RowSet[Other], Centre]:
    """It goes on until the shift is within the spread of the mean, so a constant column comes out exactly zero."""
    weight = rows.sum(weight_of)
    guess = _first_guess(rows)
    first_shift = later(guess)
    sums = rows.sum(_sums_of, guess)
    total, count = np.asarray(weight)
    shift = np.asarray(first_shift)
    _require_weight(total)
    for passes in range(1, _MOST_PASSES + 1):
        if not np.isfinite(sums[0]).all():
            rows.each(require_finite, labels)
            raise ValueError(f"the column sums of {labels.name} overflow float64; rescale its columns or weights")
        with np.errstate(over="ignore", invalid="ignore"):
            mean, square = sums[:2] / total
            near = (mean == 0) | ((mean * mean < _NEAR * square) & (square < math.inf))
            spread = np.sqrt(square - mean * mean)
        is_full = sums[2] == count if rows.sparse else True
        before = shift
        shift = np.where(is_full, shift + mean, 0.0).astype(rows.dtype).astype(FLOAT64)
        if (near | (shift == before)).all() or passes == _MOST_PASSES:
            break
        sums = rows.sum(_sums_of, shift)

    # What the shift leaves of the mean is taken from the products, unless it is too small to matter.
    rest = (before - shift) + mean
    known = (square > 0) & (square < math.inf)
    with np.errstate(over="ignore"):
        ratios = np.abs(rest) / np.where(known, np.fmax(spread, 1e-300), math.inf)
    cancellation = max(1.0, float(ratios.max())) if rows.sparse else 1.0
    if cancellation > _MOST_CANCELLATION:
        raise ValueError(
            f"column {labels.column(ratios.argmax())!r} of {labels.name} is nearly constant, but not stored in every "
            "row, so its mean cannot be taken out; store its zeros, or pass a dense matrix"
        )
    applied = np.where(known & (ratios <= _NEGLIGIBLE[rows.dtype]), 0.0, rest)
    rows = rows.promoted() if rows.dtype == FLOAT32 and cancellation > _FLOAT32_CANCELLATION else rows
    with np.errstate(over="ignore", invalid="ignore"):
        centre = Centre(shift, rest, float(total), float(total * (square - mean * mean).clip(0).sum()))
    return replace(rows.map(_about, shift, applied, cancellation), cancellation=cancellation), centre  # type: ignore[type-var]


def on_own_mean(rows: Rows[Other], labels: Labels) -> tuple[Rows[Other], Centre]:
    """One part by itself, which may have no weight at all."""
    if not np.asarray(weight_of(rows))[0]:
        return rows, Centre(np.zeros(rows.d), np.zeros(rows.d))
    own, centre = centred(rows, labels)
    return cast(Rows[Other], own), centre


def _own_centre(rows: Rows[object], labels: Labels) -> Centre:
    return on_own_mean(rows, labels)[1]


class LateCentre:
    """The centre of dense chunks. A Gram matrix or a single sketch finds it on its way. Otherwise it takes a pass."""

    def __init__(self, rows: RowSet[object], labels: Labels) -> None:
        self.rows, self.labels = rows, labels  # They are not centred.
        self._found: Centre | None = None

    @property
    def is_found(self) -> bool:
        return self._found is not None

    def settle(self, centre: Centre) -> None:
        _require_weight(centre.weight)
        shift = centre.shift.astype(self.rows.dtype).astype(FLOAT64)
        self._found = replace(centre, shift=shift, rest=(centre.shift - shift) + centre.rest)

    @property
    def centre(self) -> Centre:
        if self._found is None:
            self.settle(self.rows.sum(_own_centre, self.labels))
        return cast(Centre, self._found)

    @lazy
    def centred_rows(self) -> RowSet[object]:
        return self.rows.map(_about, self.centre.shift, self.centre.rest)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> HostArray:
        """The length that it takes from each column."""
        return np.asarray(np.abs(self.centre.mean) * math.sqrt(self.centre.weight), dtype)
