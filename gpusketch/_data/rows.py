"""The weighted rows of A, in one part or many, with what has been worked out for each row."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, cast

from .._backends.algebra import Algebra
from .._backends.protocol import Backend, Operand
from .._base.device import is_sparse
from .._base.random import Batch
from .._base.types import FLOAT64, Array, DType, Matrix, T, is_half, lazy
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
    parts: int
    senders: int = 1  # the machines that each send a sum over their own parts
    cancellation: float  # how many times its spread the largest mean is that products take out afterwards
    dtype: DType
    backend: Backend

    @property
    def is_plain(self) -> bool:
        """Whether the rows are just as they are stored, but for their weights."""
        return True

    @property
    def algebra(self) -> Algebra:
        """Where its d×d matrices are worked on, and kept."""
        return self.backend.for_size(self.d).algebra

    @abstractmethod
    def promoted(self) -> "RowSet[Facts]":
        """The same rows, processed in float64."""

    @abstractmethod
    def ones(self) -> "RowSet[object]":
        """One column of ones, with these rows' weights and numbers."""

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

    def accumulate(self, add: "Callable[[Any, Rows[Facts]], Any]", finish: Callable[[Any], T]) -> T:
        """`sum`, where parts that lie together share one running total. `add` gets None for it at first."""
        return self.sum(lambda rows: finish(add(None, rows)))

    @property
    def late_centre(self) -> Any:
        """The `LateCentre` of these rows, if no pass has found it yet."""
        return None

    def tabulate(self, function: "Callable[[Rows[Facts]], Array]", width: int, dtype: DType) -> Array:
        """`collect` for `width` values a row."""
        return self.collect(function)

    def sum_sketches(self, function: "Callable[[Rows[Facts], Batch], Array]", batch: Batch, overlap: float) -> Array:
        """The sum of each part's share of a batch of sketches, whose rows each mix `overlap` rows of A."""
        return self.sum(function, batch)

    def batch_size(self, item_bytes: int, item_work: float, total: int, overlap: float) -> int:
        """How many of `total` such sketches to draw at once."""
        return self.backend.batch_size(item_bytes, item_work, total)


@dataclass(frozen=True, kw_only=True)
class Rows(Operand, RowSet[Facts]):  # type: ignore[override]
    """One part, held by one backend. The type of its facts says what is known about each row."""

    backend: Backend
    facts: Facts
    rest: Array | None = None  # what is left of the mean after `shift`, in float64; it is taken from every row
    cancellation: float = 1.0

    @property
    def parts(self) -> int:  # type: ignore[override]
        return 1

    @property
    def is_plain(self) -> bool:
        return self.shift is None and self.rest is None and self.stored is self

    @property
    def stored(self) -> "Rows[object]":
        """The columns that `data` holds, which is what a backend's primitives read."""
        return self

    def weighting(self, values: Array) -> "Rows[None]":
        """Other float64 columns, with these rows' weights and numbers."""
        return Rows(values, FLOAT64, self.root_weights, self.offset, backend=self.backend, facts=None)

    def knowing(self, facts: Other) -> "Rows[Other]":
        return cast("Rows[Other]", replace(self, facts=facts))  # type: ignore[arg-type]

    def promoted(self) -> "Rows[Facts]":
        shift = None if self.shift is None else self.shift.astype(FLOAT64)
        return replace(self, data=self.backend.adopt(self.data, FLOAT64), dtype=FLOAT64, shift=shift)

    def ones(self) -> "Rows[None]":
        return self.weighting(self.backend.xp.ones((self.n, 1)))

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

    @property
    def gap(self) -> Array | None:
        """What `block` leaves to be taken from each row, so that sparse rows stay sparse."""
        return self.rest if self.sparse else None

    @property
    def _is_untouched(self) -> bool:
        return self.root_weights is None and self.shift is None and self.rest is None

    def is_read_in_place(self, dtype: DType) -> bool:
        """Whether a weighted dense block in `dtype` is a view of A."""
        if is_sparse(self.data) or not self._is_untouched or self.data.dtype != dtype:
            return False
        return bool(self.data.flags.c_contiguous or self.data.flags.f_contiguous)

    def part(self, span: range) -> "Rows[None]":
        """For the fastest Gram matrix and the digest, which then share one read."""
        data = self.backend.block_in_any_order(self.data, span, self.dtype)
        return replace(self, data=data, root_weights=self.weights_in(span), offset=self.offset + span.start).knowing(
            None
        )

    def block(self, span: range, dtype: DType, *, any_order: bool = False) -> Matrix:
        """Consecutive rows, without their weights, and centred but for `gap`."""
        if self.shift is not None and dtype.itemsize < self.dtype.itemsize:  # the mean must go before digits do
            return self.block(span, self.dtype, any_order=any_order).astype(dtype)
        any_order = any_order and (self._is_untouched or not is_half(self.data.dtype))
        block = (self.backend.block_in_any_order if any_order else self.backend.block)(self.data, span, dtype)
        block = block if self.shift is None else self.backend.shifted(block, self.shift)
        return block if self.rest is None or self.sparse else block - self.rest.astype(dtype)

    def dense_block(self, span: range, dtype: DType) -> Array:
        """Consecutive rows with their weights. The result may be a view of A."""
        block = self.block(span, dtype)
        weights = self.weights_in(span)
        block = block.toarray() if is_sparse(block) else block
        block = block if self.gap is None else block - self.gap.astype(dtype)
        return block if weights is None else block * weights.astype(dtype)[:, None]

    def times(self, span: range, right: Array) -> Array:
        """Consecutive rows with their weights, times a dense matrix, in that one's dtype."""
        product = self.backend.matmul(self.block(span, right.dtype), right)
        weights = self.weights_in(span)
        if self.gap is not None:
            product -= self.backend.matmul(self.gap[None], right)
        if weights is not None:
            product *= weights[:, None]
        return product

    def transposed_times(self, span: range, left: Array) -> Array:
        """The transpose of those rows, times a dense matrix with a row for each."""
        weights = self.weights_in(span)
        left = left if weights is None else left * weights[:, None]
        product = self.backend.transposed_matmul(self.block(span, left.dtype), left)
        return product if self.gap is None else product - self.gap[:, None] * left.sum(axis=0)

    def gram(self, span: range, *, fastest: bool = False, dtype: DType = FLOAT64) -> Array:
        """Of consecutive rows with their weights. Only dense rows may be multiplied in float32."""
        block = self.block(span, dtype, any_order=fastest)
        roots = self.weights_in(span)
        roots = None if roots is None else roots.astype(dtype, copy=False)
        gram = (self.backend.fastest_gram if fastest else self.backend.gram)(block, roots)
        if self.gap is None:
            return gram
        weights = self.backend.xp.ones(len(span)) if roots is None else roots * roots
        half = (block.T @ weights - weights.sum() / 2 * self.gap)[:, None] * self.gap
        return gram - (half + half.T)

    def gram_and_product(
        self, span: range, left: Array, *, fastest: bool = False, dtype: DType = FLOAT64
    ) -> tuple[Array, Array]:
        """`gram` and `transposed_times`, from one conversion of the rows."""
        if self.gap is not None:
            return self.gram(span, fastest=fastest, dtype=dtype), self.transposed_times(span, left)
        roots = self.weights_in(span)
        block = self.block(span, dtype, any_order=fastest and not is_half(self.data.dtype))
        roots = None if roots is None else roots.astype(dtype, copy=False)
        gram = (self.backend.fastest_gram if fastest else self.backend.gram)(block, roots)
        return gram, self.backend.transposed_matmul(block, left if roots is None else left * roots[:, None])

    def residual_gradient(self, span: range, x: Array, target: Array | None) -> Array:
        """Aᵀ·diag(w)·(target - A·x) over some rows, in float64, with the weighted squared residuals as a last row."""
        xp = self.backend.xp
        if self.shift is None and self.rest is None:
            sums = self.backend.residual_gradient(self, span, x, target)
            return xp.concatenate([sums[:-2], sums[-1:]])
        residual = -self.times(span, x)
        if target is not None:
            roots = self.weights_in(span)
            residual += target if roots is None else target * roots[:, None]
        return xp.concatenate([self.transposed_times(span, residual), (residual * residual).sum(axis=0)[None]])

    @lazy
    def _ones(self) -> Operand:
        ones = self.backend.xp.ones((self.n, 1), self.dtype)
        self.backend.wait()
        return Operand(ones, self.dtype, self.root_weights, self.offset)

    def mixed(
        self, mix: Callable[Concatenate[Operand, Args], Array], /, *args: Args.args, **kwargs: Args.kwargs
    ) -> Array:
        """The backend's `gather`, `combine`, `scatter` or `spread` of the centred rows."""
        return self.finish_mixing(mix(self.stored, *args, **kwargs), mix, *args, **kwargs)

    def finish_mixing(
        self, out: Array, mix: Callable[Concatenate[Operand, Args], Array], /, *args: Args.args, **kwargs: Args.kwargs
    ) -> Array:
        """`out` is S times the rows less `shift`. This takes S·1·restᵀ from it in place, which ends the centring."""
        if self.rest is not None:
            out -= mix(self._ones, *args, **kwargs) * self.rest.astype(self.dtype)
        return out

    def times_at(self, numbers: Array, right: Array) -> Array:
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


Function = TypeVar("Function", bound=Callable[..., Any])


def reads_no_entries(function: Function) -> Function:
    """Marks a function of one part that needs only its shape and what is known about it, and so no lazy chunk."""
    function.reads_no_entries = True  # type: ignore[attr-defined]
    return function
