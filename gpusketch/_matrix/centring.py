"""The weighted column means, and rows from which they are taken as they are read.

A mean far above its column's spread must go before any product, so it is a `shift` of each stored entry. In a sparse
matrix only a full column can have such a mean. The other means are taken from the products, as the `rest`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._base.device import fetch, to_host
from .._base.types import FLOAT32, FLOAT64, Array, HostArray
from .inputs import Labels
from .passes import product_rows, require_finite, rows_at
from .rows import Other, Rows, RowSet

_MOST_PASSES = 6
_SAMPLE = 255
_NEGLIGIBLE = {FLOAT64: 1e-14, FLOAT32: 1e-8}  # of the spread; below what the test of rank can see
_FLOAT32_CANCELLATION, _MOST_CANCELLATION = 30.0, 1e6


@dataclass(frozen=True)
class Centre:
    """The mean is shift + rest, to more digits than float64 has."""

    shift: HostArray
    rest: HostArray

    @property
    def mean(self) -> HostArray:
        return self.shift + self.rest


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


def weight_of(rows: Rows[object]) -> HostArray:
    """The total, and the number of rows that have any."""
    roots = rows.root_weights
    return np.array([rows.n, rows.n] if roots is None else fetch((roots * roots).sum(), (roots > 0).sum()), FLOAT64)


def _sums_of(rows: Rows[object], shift: HostArray) -> HostArray:
    rows, backend = _about(rows, shift, np.zeros(0)), rows.backend

    def work(span: range) -> Array:
        roots = rows.weights_in(span)
        if rows.sparse:
            return backend.column_sums(rows.block(span, FLOAT64), roots)
        return backend.dense_column_sums(backend.block(rows.data, span, rows.dtype), rows.shift, roots)

    return to_host(backend.sum(work, range(rows.n), product_rows(rows, 1)))


def _unweighted(rows: Rows[object]) -> Rows[object]:
    return replace(rows, root_weights=None)


def _first_guess(rows: RowSet[object]) -> HostArray:
    if rows.sparse:
        return np.zeros(rows.d)
    sample = to_host(rows_at(rows.map(_unweighted), np.arange(0, rows.n, max(rows.n // _SAMPLE, 1))))
    return np.nan_to_num(np.sort(sample, axis=0)[len(sample) // 2].astype(FLOAT64), posinf=0.0, neginf=0.0)


def centred(rows: RowSet[Other], labels: Labels) -> tuple[RowSet[Other], Centre]:
    """It goes on until the shift is within the spread of the mean, so a constant column comes out exactly zero."""
    (total, count), shift = rows.sum(weight_of), _first_guess(rows)
    if not 0 < total < math.inf:
        raise ValueError(f"center=True needs weights with a positive, finite sum, and theirs is {total:g}")
    for _ in range(_MOST_PASSES):
        sums = rows.sum(_sums_of, shift)
        if not np.isfinite(sums[0]).all():
            rows.each(require_finite, labels)
            raise ValueError(f"the column sums of {labels.name} overflow float64; rescale its columns or weights")
        with np.errstate(over="ignore", invalid="ignore"):
            mean, square = sums[:2] / total
            near, spread = (
                (mean == 0) | ((mean * mean < 0.9 * square) & (square < math.inf)),
                np.sqrt(square - mean * mean),
            )
        before, full = shift, sums[2] == count if rows.sparse else True
        shift = np.where(full, before + mean, 0.0).astype(rows.dtype).astype(FLOAT64)
        if (near | (shift == before)).all():
            break
    rest, known = (before - shift) + mean, (square > 0) & (square < math.inf)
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
    return replace(rows.map(_about, shift, applied, cancellation), cancellation=cancellation), Centre(shift, rest)  # type: ignore[type-var]
