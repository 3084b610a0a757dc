"""The weighted rows of A, in one part or many, with what has been worked out for each row."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from .._backends.protocol import Backend, Operand
from .._base.device import is_sparse
from .._base.types import FLOAT64, Array, DType, HostArray, Matrix, T
from .inputs import as_values

Facts = TypeVar("Facts", covariant=True)
Other = TypeVar("Other")
Args = ParamSpec("Args")


@dataclass(frozen=True)
class Targets:
    values: Array  # one for each row, or several


class RowSet(ABC, Generic[Facts]):
    """Rows in one or many parts. Algorithms reach them through functions of one part, a `Rows`."""

    n: int
    d: int
    width: float  # stored entries a row
    sparse: bool
    dtype: DType
    backend: Backend

    @abstractmethod
    def promoted(self) -> "RowSet[Facts]":
        """The same rows, processed in float64."""

    @abstractmethod
    def with_targets(
        self, value: Any, name: str, *, columns: bool = False
    ) -> tuple["RowSet[Targets]", tuple[int, ...]]:
        """The rows with a checked value, or with `columns` perhaps several, for each; and the values' shape."""

    @abstractmethod
    def beside(self, other: "RowSet[Other]") -> "RowSet[tuple[Facts, Other]]":
        """These rows, with their own facts and those that `other` has about the same rows."""

    @abstractmethod
    def map(
        self,
        function: Callable[Concatenate["Rows[Facts]", Args], "Rows[Other]"],
        /,
        *args: Args.args,
        **kwargs: Args.kwargs,
    ) -> "RowSet[Other]": ...

    @abstractmethod
    def each(
        self, function: Callable[Concatenate["Rows[Facts]", Args], T], /, *args: Args.args, **kwargs: Args.kwargs
    ) -> list[T]: ...

    @abstractmethod
    def sum(
        self, function: Callable[Concatenate["Rows[Facts]", Args], T], /, *args: Args.args, **kwargs: Args.kwargs
    ) -> T: ...

    @abstractmethod
    def collect(
        self, function: Callable[Concatenate["Rows[Facts]", Args], Array], /, *args: Args.args, **kwargs: Args.kwargs
    ) -> Array:
        """One float for each row, kept where the rows are."""


@dataclass(frozen=True, kw_only=True)
class Rows(Operand, RowSet[Facts]):  # type: ignore[override]
    """One part, held by one backend. The type of its facts says what is known about each row."""

    backend: Backend
    facts: Facts

    def knowing(self, facts: Other) -> "Rows[Other]":
        return Rows(self.data, self.dtype, self.root_weights, self.offset, backend=self.backend, facts=facts)

    def promoted(self) -> "Rows[Facts]":
        return replace(self, data=self.backend.adopt(self.data, FLOAT64), dtype=FLOAT64)

    def with_targets(self, value: Any, name: str, *, columns: bool = False) -> tuple["Rows[Targets]", tuple[int, ...]]:
        values = self.backend.asarray(as_values(value, name, self.n, per="row of the matrix", columns=columns))
        return self.knowing(Targets(values)), values.shape

    def beside(self, other: RowSet[Other]) -> "Rows[tuple[Facts, Other]]":
        return self.knowing((self.facts, require_one_part(other, "pairing rows").facts))

    def sum(
        self, function: Callable[Concatenate["Rows[Facts]", Args], T], /, *args: Args.args, **kwargs: Args.kwargs
    ) -> T:
        return function(self, *args, **kwargs)

    map = collect = sum  # there is one part, and so nothing to combine

    def each(
        self, function: Callable[Concatenate["Rows[Facts]", Args], T], /, *args: Args.args, **kwargs: Args.kwargs
    ) -> list[T]:
        return [function(self, *args, **kwargs)]

    def block(self, span: range, dtype: DType) -> Matrix:
        """Consecutive rows, without their weights."""
        return self.backend.block(self.data, span, dtype)

    def dense_block(self, span: range, dtype: DType) -> Array:
        """Consecutive rows with their weights. The result may be a view of A."""
        block, weights = self.block(span, dtype), self.weights_in(span)
        block = block.toarray() if is_sparse(block) else block
        return block if weights is None else block * weights.astype(dtype)[:, None]

    def times(self, span: range, right: Array) -> Array:
        """Consecutive rows with their weights, times a dense matrix, in that one's dtype."""
        product, weights = self.backend.matmul(self.block(span, right.dtype), right), self.weights_in(span)
        if weights is not None:
            product *= weights[:, None]
        return product

    def transposed_times(self, span: range, left: Array) -> Array:
        """The transpose of those rows, times a dense matrix with a row for each."""
        block, weights = self.block(span, left.dtype), self.weights_in(span)
        left = left if weights is None else left * weights[:, None]
        return self.backend.transposed_matmul(block, left)

    def times_at(self, numbers: HostArray, right: Array) -> Array:
        """The same for some rows of this part."""
        weights = None if self.root_weights is None else self.root_weights[self.backend.asarray(numbers)]
        picked = replace(self, data=self.backend.picked(self.data, numbers, right.dtype), root_weights=weights)
        return picked.times(range(len(numbers)), right)

    def block_rows(self, columns: int = 0) -> int:
        """How many rows to take at a time for a product with that many dense columns."""
        return max(int(self.backend.block_bytes / (8 * max(columns, self.width, 1))), 2 * columns, 1)


def plain_rows(backend: Backend, data: Matrix, dtype: DType, root_weights: Array | None = None) -> Rows[None]:
    return Rows(data, dtype, root_weights, backend=backend, facts=None)


def require_one_part(rows: RowSet[Other], feature: str) -> Rows[Other]:
    if not isinstance(rows, Rows):
        raise TypeError(f"{feature} needs A in one place, and does not work on a dask.array; compute() it first")
    return rows
