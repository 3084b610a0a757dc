"""How a family draws: it prepares the rows once, and each part of them then adds its share to a sketch."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic

from ..._backends.protocol import Backend
from ..._base.random import Batch
from ..._base.types import Array, DType, Matrix, Operator
from ..._data.checked import CheckedMatrix
from ..._data.rows import Other, Rows, RowSet, require_one_part
from ..._data.transport import Detached, detached
from ..leverage.prepared import PreparedMatrix
from .base import Family, Source


class Drawn(Family, Generic[Other]):
    """The type parameter is what the family works out for each row."""

    @abstractmethod
    def _prepare(self, matrix: CheckedMatrix, key: int, prepared: Callable[[], PreparedMatrix]) -> RowSet[Other]:
        """The rows that `_apply` works on. A family whose sketches could miss a NaN checks for one here."""

    def _promoted(self, matrix: CheckedMatrix, key: int, rows: RowSet[Other]) -> RowSet[Other]:
        return rows.promoted()

    @abstractmethod
    def _apply(self, rows: Rows[Other], batch: Batch) -> Array:
        """What one part of the rows adds to the batch's sketches."""

    def _overlap(self, d: int) -> float:
        """How many rows of A a row of the sketch mixes, if that is few."""
        return math.inf

    def _sketch(self, rows: RowSet[Other], batch: Batch) -> Array:
        return rows.sum_sketches(self._apply, batch, self._overlap(rows.d))

    @abstractmethod
    def _operator(self, matrix: CheckedMatrix, rows: Rows[Other], batch: Batch) -> Operator: ...

    def _source(self, matrix: CheckedMatrix, key: int, prepared: Callable[[], PreparedMatrix]) -> Source:
        return _Bound(self, self._prepare(matrix, key, prepared), key, self._starvation(prepared))


class Streamed(Drawn[object]):
    """Every sketch reads all of A, so there is nothing to prepare."""

    def _prepare(self, matrix: CheckedMatrix, key: int, prepared: Callable[[], PreparedMatrix]) -> RowSet[object]:
        return matrix.rows


@dataclass(frozen=True)
class _Bound(Source, Generic[Other]):
    family: Drawn[Other]
    rows: RowSet[Other]
    key: int
    starvation: float = 1.0

    def sketches(self, m: int, numbers: range, *, narrow: bool = False) -> Array:
        return self.family._sketch(self.rows, Batch(self.key, m, numbers.start, len(numbers), narrow=narrow))

    def batch_size(self, item_bytes: int, item_work: float, total: int) -> int:
        return self.rows.batch_size(item_bytes, item_work, total, self.family._overlap(self.rows.d))

    def operator(self, matrix: CheckedMatrix, m: int, number: int) -> Operator:
        return self.family._operator(matrix, require_one_part(self.rows, "operator()"), Batch(self.key, m, number))

    def tuned(self, prepared: PreparedMatrix, m: int, allowed_bias: float) -> Source:
        return replace(self, family=self.family._tuned(prepared, m, allowed_bias))

    def with_nonzeros(self, nnz: int) -> Source:
        return replace(self, family=self.family._with_nonzeros(nnz))

    def promoted(self, matrix: CheckedMatrix) -> Source:
        return replace(self, rows=self.family._promoted(matrix, self.key, self.rows))

    def detached(self) -> Callable[[Backend, Matrix], Source]:
        known = detached(require_one_part(self.rows, "client="))
        return partial(_rebuilt, self.family, known, self.rows.dtype, self.key)


def _rebuilt(
    family: Drawn[Other], known: Detached[Other], dtype: DType, key: int, backend: Backend, data: Matrix
) -> Source:
    return _Bound(family, known.attached(backend, data, dtype), key)


def streamed_source(family: Family, rows: RowSet[object], key: int) -> Source:
    if not isinstance(family, Streamed):
        raise TypeError(f"{family!r} needs all of A before it can draw")
    return _Bound(family, rows, key)


def unscored_source(family: "Drawn[Other | None]", rows: RowSet[object], key: int) -> Source:
    """For a family that can draw from rows about which nothing is known."""
    return _Bound(family, rows.map(_knowing_nothing), key)


def _knowing_nothing(rows: Rows[object]) -> Rows[None]:
    return rows.knowing(None)
