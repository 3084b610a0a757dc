"""What a backend supplies. Algorithms use nothing else."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, ClassVar, TypeAlias

import numpy as np

from .._base.device import is_sparse
from .._base.random import Batch, Law
from .._base.types import FLOAT32, FLOAT64, Array, DType, Matrix, Scalar, SparseMatrix, T, known_dense
from .algebra import Algebra
from .digest import digest_keys
from .rounding import Noise, Rounded, Rounding

MASS_BITS = 62  # of a draw: sums of masses then fit in an int64
PROBE_GROUP = 8  # one cache line of float64
# Leaves room for rounding up. The few draws beyond the last edge pick no row, and the weights allow for it.
TOTAL_MASS = 2.0**MASS_BITS * (1 - 2.0**-44)
LEAST_TOTAL = 1e-280  # of the scores; below it, rows are drawn uniformly
Digest: TypeAlias = Any  # an int, or a uint64 that is still on the device or on its way
BLAS_SUM = 800  # OpenBLAS adds a few hundred products in a row, and then those sums
TF32_EPSILON = 2.0**-10  # it keeps 10 bits of the mantissa
SUM_RUN = 32  # terms added one after another, where rounding matters


@dataclass(frozen=True)
class Sampler:
    """An inverse CDF in integers: a draw u below 2**MASS_BITS picks i with edges[i] <= u < edges[i + 1].

    i lies from guide[k] to guide[k + 1], for k = (u - edges[0]) >> shift. A draw outside the edges picks no row here.
    """

    edges: Array
    guide: Array
    shift: int


@dataclass(frozen=True)
class Operand:
    """Rows offset, offset + 1, ... of diag(root_weights)·A, to be processed in `dtype`.

    The primitives that mix rows first take `shift`, a value in `dtype` for each column, from every stored entry.
    """

    data: Matrix
    dtype: DType
    root_weights: Array | None = None
    offset: int = 0
    shift: Array | None = None
    margin: int = field(default=0, kw_only=True)  # columns that `spread` may leave free before the others, to be filled

    @property
    def n(self) -> int:
        return int(self.data.shape[0])

    @property
    def d(self) -> int:
        return int(self.data.shape[1])

    @property
    def sparse(self) -> bool:
        return is_sparse(self.data)

    @property
    def width(self) -> float:
        """Stored entries a row."""
        return float(self.data.nnz / self.n if is_sparse(self.data) else self.d)

    def weights_in(self, span: range) -> Array | None:
        return None if self.root_weights is None else self.root_weights[span.start : span.stop]


@dataclass(frozen=True)
class Balance:
    """What other work costs, in the multiply-adds of a large float64 product. Constants, and never timings."""

    read: float  # one entry of A from memory
    draw: float  # one random row's number and weight
    pair: float  # one pair of a sparse row's entries, in a Gram matrix
    host: float  # one multiply-add's time on the host, which is also what Python's overhead is counted in
    single: float  # one multiply-add of a large float32 product
    scan: float  # one entry of a dense host matrix, in a search for its non-zeros
    own: float | None = None  # one multiply-add of A's entries with float32 sums, where that is not `single`
    tf32: float = math.inf  # one multiply-add of float32 entries, if they may be cut to 10 bits
    probe: float = 1.0  # one multiply-add of `survey`
    # One multiply-add of rounded entries, and the rounding of one entry.
    eight_bits: float = math.inf
    sixteen_bits: float = math.inf
    rounding: float = math.inf


class Precision(Enum):
    """Of the products in a Gram matrix."""

    INT8 = "8bit"  # exact sums of entries that have been rounded at random
    INT16 = "16bit"
    TF32 = "tf32"  # float32 sums of entries that a GPU has rounded to 10 bits
    FLOAT32 = "float32"
    FLOAT64 = "float64"

    @classmethod
    def of(cls, dtype: DType) -> "Precision":
        return cls(dtype.name)

    @property
    def bits(self) -> int:
        """To which entries are rounded at random, or 0."""
        return {Precision.INT8: 8, Precision.INT16: 16}.get(self, 0)

    @property
    def dtype(self) -> DType:
        """Of the sums."""
        return FLOAT32 if self in (Precision.TF32, Precision.FLOAT32) else FLOAT64


@dataclass(frozen=True)
class Gram:
    """AᵀA, how it was rounded, and whatever else the same read of A was asked for."""

    matrix: Array
    precision: Precision
    longest_sum: int  # the terms that were added one after another
    right: Any = 0.0  # Aᵀ·targets
    digest: Digest = 0
    noise: Noise | None = None  # of rounding at random

    def __add__(self, other: "Gram") -> "Gram":
        return self._joined(other, self.matrix + other.matrix)

    def __iadd__(self, other: "Gram") -> "Gram":
        return self._joined(other, operator.iadd(self.matrix, other.matrix))

    def _joined(self, other: "Gram", matrix: Array) -> "Gram":
        longest = max(self.longest_sum, other.longest_sum)
        noise = self.noise + other.noise if self.noise and other.noise else self.noise or other.noise
        return Gram(matrix, self.precision, longest, self.right + other.right, self.digest + other.digest, noise)


def ignore(_: object) -> None:
    """The consumer for work that writes its own output."""


class Backend(ABC):
    name: ClassVar[str]
    xp: Any  # the array module
    block_bytes: int  # the size of a temporary made from a block of rows
    algebra: Algebra

    @abstractmethod
    def adopt(self, data: Matrix, dtype: DType) -> Matrix:
        """A checked matrix, placed and laid out for this backend's primitives."""

    @abstractmethod
    def asarray(self, array: Array, dtype: Any = None) -> Array:
        """A host or device array as a C-ordered array of this backend."""

    @abstractmethod
    def block(self, data: Matrix, rows: range, dtype: DType) -> Matrix:
        """Consecutive rows in `dtype`. Sparse rows stay sparse; the result may be a view."""

    @abstractmethod
    def picked(self, data: Matrix, rows: Array, dtype: DType) -> Matrix:
        """The rows with these numbers. Sparse ones may come out dense."""

    @abstractmethod
    def transposed(self, data: Matrix, rows: range, columns: range, dtype: DType) -> Matrix:
        """The transpose of a tile, as a matrix that the primitives can read. It may be a view."""

    @abstractmethod
    def shifted(self, block: Matrix, shift: Array) -> Matrix:
        """The block with shift[j] taken from each stored entry of column j."""

    @abstractmethod
    def memory(self) -> int:
        """The bytes that a result may take."""

    @abstractmethod
    def batch_size(self, item_bytes: int, item_work: float, total: int) -> int:
        """How many of `total` sketches to process at once."""

    @abstractmethod
    def run(self, work: Callable[[range], T], whole: range, size: int, consume: Callable[[T], object] = ignore) -> None:
        """Run `work` on pieces of `whole` of at most `size`, and hand on the results in order."""

    @abstractmethod
    def gram(self, block: Matrix, root_weights: Array | None) -> Array:
        """The dense Gram matrix of a block of weighted rows. The weights of dense rows come in their dtype."""

    @abstractmethod
    def quadratic_forms(self, block: SparseMatrix, form: Array) -> Array:
        """aᵀ·form·a for each row a of a sparse block, in float64. `form` is symmetric."""

    @abstractmethod
    def column_sums(self, block: SparseMatrix, root_weights: Array | None) -> Array:
        """(3, d) for a sparse block: over the stored entries of positive weight, Σ w·x, Σ w·x² and the count."""

    @abstractmethod
    def above(self, values: Array, threshold: float) -> Array:
        """The places, in any order, of the values above the threshold."""

    @abstractmethod
    def edges(self, scores: Array, total: Scalar, rows: int, low: int) -> Array:
        """A table's edges, from `low` on, for some of `rows` scores that add up to `total`."""

    @abstractmethod
    def guide(self, edges: Array, shift: int, size: int) -> Array:
        """For each k below `size`, the last i with edges[i] - edges[0] <= k << shift, as int32."""

    @abstractmethod
    def balance(self, dtype: DType) -> Balance: ...

    @abstractmethod
    def survey(self, operand: Operand, span: range, keys: Array, probes: Array | None = None) -> tuple[Digest, Array]:
        """From one read of some rows: their digest, and the squared norms of the weighted rows times `probes`.

        `probes` is float64 on the host or this backend's own, with a multiple of PROBE_GROUP columns.
        The norm of a row that is not finite is not finite.
        """

    @abstractmethod
    def gather(self, operand: Operand, table: Sampler, batch: Batch, nnz: int, law: Law) -> Array:
        """(count, m, d): each row sums nnz rows drawn from `table`, times x / sqrt(nnz·p·m) with x from `law`."""

    @abstractmethod
    def draws(self, table: Sampler, batch: Batch, rows: range, nnz: int, law: Law, dtype: DType) -> tuple[Array, Array]:
        """What `gather` draws for some rows of a batch, as the columns and values that `combine` takes."""

    @abstractmethod
    def combine(self, operand: Operand, columns: Array, values: Array) -> Array:
        """Row r sums values[r, t] times the operand's row columns[r, t]. They are int32 and float64."""

    @abstractmethod
    def scatter(self, operand: Operand, batch: Batch, nnz: int) -> Array:
        """(count, m, d): each row of the operand is added to nnz rows, times ±1 / sqrt(nnz)."""

    @abstractmethod
    def scatter_into(self, out: Array, operand: Operand, batch: Batch, nnz: int) -> None:
        """Add the same to float64 sketches, for dense rows with no shift. It touches only the rows that they reach."""

    @abstractmethod
    def spread(self, operand: Operand, counts: Array | None, batch: Batch) -> Array:
        """(count, m, d): row i of the operand is added to counts[i] rows, times ±1 / sqrt(counts[i]).

        The counts are int32, from 1 to m. None stands for 1 everywhere.
        """

    @abstractmethod
    def fill(self, batch: Batch, law: Law, rows: range, columns: range, dtype: DType) -> Array:
        """A window of the batch's matrix of independent values."""

    @abstractmethod
    def hadamard(self, array: Array) -> None:
        """Multiply a C-ordered (2**k, d) array, in place, by Sylvester's matrix of ±1."""

    @abstractmethod
    def invert(self, grams: Array) -> tuple[Array, Array]:
        """Cholesky inverses of a stack, which may be overwritten, and whether each succeeded."""

    @abstractmethod
    def inverse_factors(self, grams: Array) -> tuple[Array, Array]:
        """L⁻¹ for each L·Lᵀ of a C-ordered stack, which may be overwritten, and whether each succeeded."""

    def sum(self, work: Callable[[range], Any], whole: range, size: int) -> Any:
        """The sum, in order, of fresh results of `work` over pieces of `whole`."""
        total: list[Any] = []

        def add(part: Any) -> None:
            if total:
                total[0] += part
            else:
                total.append(part)

        self.run(work, whole, size, add)
        return total[0]

    def block_in_any_order(self, data: Matrix, rows: range, dtype: DType) -> Matrix:
        """`block` for `fastest_gram` and the digest, which may read a layout or a dtype that others cannot."""
        return self.block(data, rows, dtype)

    def digest(self, operand: Operand) -> Digest:
        keys = self.asarray(digest_keys(operand.d))
        return self.sum(lambda span: self.survey(operand, span, keys)[0], range(operand.n), self.survey_rows(operand))

    def spread_and_digest(self, operand: Operand, batch: Batch) -> tuple[Array, Digest]:
        """`spread` with one entry for each row, and `digest`. A backend may get both from one read."""
        return self.spread(operand, None, batch), self.digest(operand)

    def spread_into(self, out: Array, operand: Operand, batch: Batch) -> None:
        """Add one sketch with one entry for each row to `out`. A backend may touch only the rows that it reaches."""
        out += self.spread(operand, None, batch)[0]

    def fused_gram_and_digest(self, operand: Operand, dtype: DType) -> Gram | None:
        """Of rows without weights or a shift, with the products in `dtype`. None unless one kernel makes both."""
        return None

    def fused_gram_times(self, operand: Operand, right: Array) -> Array | None:
        """AᵀA·right in float64, for rows without a shift. None unless one kernel makes both products."""
        return None

    @abstractmethod
    def rounded_gram(self, operand: Operand, request: Rounding) -> Rounded:
        """Of dense rows."""

    def add_triangles(self, out: Array, triangles: Sequence[Array]) -> None:
        """Add to a symmetric float64 matrix those that `rounded_gram` has given."""
        for triangle in triangles:
            upper = self.xp.triu(triangle[: len(out), : len(out)])
            out += upper + self.xp.triu(upper, 1).T

    def dense_column_sums(self, block: Array, shift: Array | None, root_weights: Array | None) -> Array:
        """(2, d): Σ w·x and Σ w·x² in float64, where x is a dense block less `shift`."""
        block = block.astype(FLOAT64, copy=False)
        block = block if shift is None else block - shift
        if root_weights is None:
            return self.xp.stack([block.sum(axis=0), self.squared_norms(block.T)])
        block = block * root_weights[:, None]
        return self.xp.stack([(block * root_weights[:, None]).sum(axis=0), self.squared_norms(block.T)])

    def squared_length(self, block: Array, root_weights: Array | None) -> Scalar:
        """Σ w·x² over a dense block, in float64."""
        return self.dense_column_sums(block, None, root_weights)[1].sum()

    def for_size(self, d: int) -> "Backend":
        """Where to work on a few d×d matrices."""
        return self

    def wait(self) -> None:  # noqa: B027
        """Return once all work is done. Call it before other threads, which may have other streams, see its arrays."""

    def with_tf32(self) -> "Backend | None":
        """The same backend, but its float32 Gram matrices round the entries to 10 bits. None if that gains nothing."""
        return None

    def multiplies_halves(self, data: Matrix) -> bool:
        """Whether this is half precision that its products take as it is."""
        return False

    def longest_sum(self, n: int, *, halves: bool = False) -> int:
        """The terms that are added one after another in the Gram matrix of n dense rows, or as many roundings."""
        return BLAS_SUM

    def gram_rows_in_place(self) -> int:
        """The rows to take at least at a time for a Gram matrix, where a block of them is a view of A."""
        return 1

    def grams(self, stack: Array) -> Array:
        """The Gram matrix of each matrix of a stack."""
        return (stack[0].T @ stack[0])[None] if len(stack) == 1 else stack.transpose(0, 2, 1) @ stack

    def fastest_grams(self, stack: Array, dtype: DType) -> Array:
        """`grams` in float64 from products in `dtype`, where the backends need not round alike."""
        stack = stack.astype(dtype, copy=False)
        return self.matmul(stack.transpose(0, 2, 1), stack).astype(FLOAT64, copy=False)

    def inverse_roots(self, grams: Array, ridges: Array) -> tuple[Array, Array, Array]:
        """The lower Cholesky factor of each (G + ridge·I)⁻¹, that inverse's diagonal, and whether it succeeded.

        That factor is the inverse of G's own, if the columns are taken in reverse.
        """
        reverse = grams[:, ::-1, ::-1].copy()
        reverse.reshape(len(grams), -1)[:, :: grams.shape[1] + 1] += ridges[:, None]
        factors, succeeded = self.inverse_factors(reverse)
        lower = factors[:, ::-1, ::-1].transpose(0, 2, 1)
        return lower, self.squared_norms(lower), succeeded

    def matmul(self, left: Matrix, right: Array) -> Array:
        """left @ right. On a GPU, `@` itself may lose the precision of float32."""
        return left @ right

    def fastest_gram(self, block: Matrix, root_weights: Array | None) -> Array:
        """`gram` where no draws depend on it, so that the backends need not round alike."""
        return self.gram(block, root_weights)

    def transposed_matmul(self, block: Matrix, right: Array) -> Array:
        return block.T @ right if is_sparse(block) else self.matmul(block.T, right)

    def squared_norms(self, block: Array) -> Array:
        return self.algebra.squared_norms(block)

    def survey_rows(self, operand: Operand) -> int:
        """How many rows to give `survey` at a time."""
        return max(1, int(self.block_bytes / (8 * max(operand.width, PROBE_GROUP))))

    def blend_at(self, values: Array, places: Array, better: Array, threshold: float) -> None:
        """Move the values at these places towards `better`: not at all at the threshold, and fully from twice that."""
        old = values[places]
        with np.errstate(invalid="ignore"):
            values[places] = old + (old / threshold - 1).clip(0, 1) * (better - old)

    def group_sums(self, block: Matrix, factors: Array, groups: Array) -> tuple[Array, Array]:
        """Group numbers, and beside each a dense sum of some of that group's rows times their factors."""
        block = block.toarray() if is_sparse(block) else block
        return groups, block * factors[:, None]

    def add_at(self, out: Array, groups: Array, sums: Array) -> None:
        """Add what `group_sums` gave to the rows of `out`."""
        self.xp.add.at(out, groups, sums)

    def residual_rows(self, operand: Operand, columns: int) -> int:
        """How many rows to give `residual_gradient` at a time."""
        rows = int(self.block_bytes / (8 * max(operand.width, columns, 1)))
        return max(1, rows // SUM_RUN) * SUM_RUN

    def residual_gradient(self, operand: Operand, span: range, x: Array, target: Array | None) -> Array:
        """Aᵀ·diag(w)·r for r = target - A·x over some rows, in float64; and then two more rows, Σ w·r and Σ w·r²."""
        block = self.block(operand.data, span, FLOAT64)
        weights = operand.weights_in(span)
        residual = -self.matmul(block, x) if target is None else target - self.matmul(block, x)
        weighted = residual if weights is None else residual * (weights**2)[:, None]
        runs = 0 if is_sparse(block) or x.shape[1] > SUM_RUN else len(span) // SUM_RUN
        split = runs * SUM_RUN
        gradient = self.transposed_matmul(block[split:] if split else block, weighted[split:])
        if runs:
            stacked = weighted[:split].reshape(runs, SUM_RUN, -1).transpose(0, 2, 1)
            gradient += (stacked @ known_dense(block)[:split].reshape(runs, SUM_RUN, -1)).sum(axis=0).T
        totals = weighted.sum(axis=0)[None], (weighted * residual).sum(axis=0)[None]
        return self.xp.concatenate([gradient, *totals])
