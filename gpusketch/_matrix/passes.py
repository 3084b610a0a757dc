"""Passes over the rows of one part."""

from dataclasses import replace

import numpy as np

from .._base.device import to_host
from .._base.types import FLOAT64, Array, DType, HostArray
from .inputs import Labels, describe_non_finite
from .rows import Rows


def gram_of(rows: Rows[object], basis: HostArray | None = None) -> HostArray:
    """(A·basis)ᵀ(A·basis), in float64."""
    right = None if basis is None else rows.backend.asarray(basis, FLOAT64)

    def work(span: range) -> Array:
        block = rows.block(span, FLOAT64)
        return rows.backend.gram(block if right is None else block @ right, rows.weights_in(span))

    columns = rows.d if basis is None else basis.shape[1]
    return np.asarray(to_host(rows.backend.sum(work, range(rows.n), rows.block_rows(columns))))


def squared_norms_of(rows: Rows[object], basis: Array, dtype: DType) -> Array:
    """The squared norm of each row of A·basis, with the product taken in `dtype`."""
    backend = rows.backend
    right, norms = backend.asarray(basis, dtype), backend.xp.empty(rows.n, FLOAT64)

    def work(span: range) -> None:
        product, weights = rows.block(span, dtype) @ right, rows.weights_in(span)
        if weights is not None:
            product *= weights[:, None]
        norms[span.start : span.stop] = backend.squared_norms(product)

    backend.run(work, range(rows.n), rows.block_rows(basis.shape[1]))
    return norms


def column_peaks_of(rows: Rows[object]) -> HostArray:
    peaks: list[HostArray] = [np.zeros(rows.d)]

    def keep_larger(part: Array) -> None:
        peaks[0] = np.maximum(peaks[0], to_host(part))

    size = rows.block_rows(rows.d)
    rows.backend.run(lambda span: abs(rows.dense_block(span, FLOAT64)).max(axis=0), range(rows.n), size, keep_larger)
    return peaks[0]


def require_finite(rows: Rows[object], labels: Labels) -> None:
    """Raise for the first NaN or infinity."""
    xp = rows.backend.xp
    # A product is the fastest pass there is. The small factor keeps finite rows from overflowing.
    probe = rows.backend.asarray(np.full(rows.d, 0.5 / rows.d), rows.dtype)

    def work(span: range) -> None:
        finite = xp.isfinite(rows.block(span, rows.dtype) @ probe)
        if bool(finite.all()):
            return
        row = span.start + int(finite.argmin())
        values = to_host(replace(rows, root_weights=None).dense_block(range(row, row + 1), rows.dtype))[0]
        column = int(np.isfinite(values).argmin())
        raise ValueError(
            f"{labels.name} holds {describe_non_finite(values[column])} in row {rows.offset + row}, "
            f"column {labels.column(column)!r}; replace it or drop the row"
        )

    rows.backend.run(work, range(rows.n), rows.block_rows() * 4)
