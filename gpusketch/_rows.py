"""The weighted rows of A, and the passes that go over them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ._backends.protocol import Backend, Operand, Table
from ._inputs import Labels, as_values, describe_non_finite, is_sparse
from ._residence import to_host
from ._types import FLOAT64, Array, DType, HostArray, Matrix, T


class RowSet(Protocol):
    """Rows in one or many parts. Algorithms reach them through functions of one part, a `Rows`."""

    @property
    def n(self) -> int: ...
    @property
    def d(self) -> int: ...
    @property
    def width(self) -> float:
        """Stored entries a row."""

    @property
    def dtype(self) -> DType: ...
    @property
    def backend(self) -> Backend: ...
    def promoted(self) -> "RowSet":
        """The same rows, processed in float64."""

    def with_target(self, value: Any, name: str, *, columns: bool = False) -> tuple["RowSet", tuple[int, ...]]:
        """The rows with a checked value, or with `columns` perhaps several, for each; and the values' shape."""

    def map(self, function: Callable[..., "Rows"], *args: Any) -> "RowSet": ...
    def each(self, function: Callable[..., T], *args: Any) -> list[T]: ...
    def sum(self, function: Callable[..., Any], *args: Any) -> Any: ...
    def collect(self, function: Callable[..., Array], *args: Any) -> Array:
        """One float for each row, kept where the rows are."""


@dataclass(frozen=True, kw_only=True)
class Rows(Operand):
    """One part, held by one backend, with whatever has been worked out for each of its rows."""

    backend: Backend
    scores: Array | None = None
    table: Table | None = None
    target: Array | None = None
    prepared: Any = None  # a family's own
    state: Any = None  # a solver's own

    def promoted(self) -> "Rows":
        return replace(self, data=self.backend.adopt(self.data, FLOAT64), dtype=FLOAT64)

    def with_target(self, value: Any, name: str, *, columns: bool = False) -> tuple["Rows", tuple[int, ...]]:
        target = self.backend.asarray(as_values(value, name, self.n, per="row of the matrix", columns=columns))
        return replace(self, target=target), target.shape

    def map(self, function: Callable[..., "Rows"], *args: Any) -> "Rows":
        return function(self, *args)

    def each(self, function: Callable[..., T], *args: Any) -> list[T]:
        return [function(self, *args)]

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(self, *args)

    def collect(self, function: Callable[..., Array], *args: Any) -> Array:
        return function(self, *args)

    def block(self, span: range, dtype: DType) -> Matrix:
        """Consecutive rows, without their weights."""
        return self.backend.block(self.data, span, dtype)

    def dense_block(self, span: range, dtype: DType) -> Array:
        """Consecutive rows with their weights. The result may be a view of A."""
        block, weights = self.block(span, dtype), self.weights_in(span)
        block = block.toarray() if is_sparse(block) else block
        return block if weights is None else block * weights.astype(dtype)[:, None]

    def block_rows(self, columns: int = 0) -> int:
        """How many rows to take at a time for a product with that many dense columns."""
        return max(int(self.backend.block_bytes / (8 * max(columns, self.width, 1))), 2 * columns, 1)


def require_one_part(rows: RowSet, feature: str) -> Rows:
    if not isinstance(rows, Rows):
        raise TypeError(f"{feature} needs A in one place, and does not work on a dask.array; compute() it first")
    return rows


def gram_of(rows: Rows, basis: HostArray | None = None) -> HostArray:
    """(A·basis)ᵀ(A·basis), in float64."""
    right = None if basis is None else rows.backend.asarray(basis, FLOAT64)

    def work(span: range) -> Array:
        block = rows.block(span, FLOAT64)
        return rows.backend.gram(block if right is None else block @ right, rows.weights_in(span))

    columns = rows.d if basis is None else basis.shape[1]
    return np.asarray(to_host(rows.backend.sum(work, range(rows.n), rows.block_rows(columns))))


def squared_norms_of(rows: Rows, basis: Array, dtype: DType) -> Array:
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


def column_peaks_of(rows: Rows) -> HostArray:
    peaks: list[HostArray] = [np.zeros(rows.d)]

    def keep_larger(part: Array) -> None:
        peaks[0] = np.maximum(peaks[0], to_host(part))

    size = rows.block_rows(rows.d)
    rows.backend.run(lambda span: abs(rows.dense_block(span, FLOAT64)).max(axis=0), range(rows.n), size, keep_larger)
    return peaks[0]


def require_finite(rows: Rows, labels: Labels) -> None:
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
