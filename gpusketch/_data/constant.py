"""A constant first column, such as an intercept, for a matrix that is not copied to hold it."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Concatenate

import numpy as np
import scipy.sparse

from .._backends.protocol import Operand
from .._base.device import is_sparse
from .._base.types import FLOAT64, Array, DType, Matrix, lazy
from .inputs import working_dtype
from .rows import Args, Facts, Other, Rows


@dataclass(frozen=True)
class WithConstant:
    """Stands for [value, matrix] wherever a matrix is checked."""

    matrix: Any
    value: float


@dataclass(frozen=True, kw_only=True)
class Bordered(Rows[Facts]):  # type: ignore[override]
    """Dense rows with `constant` before each. Products treat it by itself, and only `block` writes it out."""

    constant: float

    @property
    def d(self) -> int:  # type: ignore[override]
        return int(self.data.shape[1]) + 1

    @lazy
    def stored(self) -> Rows[None]:  # type: ignore[override]
        return Rows(self.data, self.dtype, self.root_weights, self.offset, margin=1, backend=self.backend, facts=None)

    def block(self, span: range, dtype: DType, *, any_order: bool = False) -> Matrix:
        out = self.backend.xp.empty((len(span), self.d), dtype)
        out[:, 0], out[:, 1:] = self.constant, self.stored.block(span, dtype)
        return out

    def _first_column(self, span: range, dtype: DType) -> Array:
        roots = self.weights_in(span)
        column = self.backend.xp.full(len(span), self.constant) if roots is None else self.constant * roots
        return column.astype(dtype, copy=False)[:, None]

    def times(self, span: range, right: Array) -> Array:
        product = self.stored.times(span, right[1:])
        product += self._first_column(span, right.dtype) * right[0]
        return product

    def transposed_times(self, span: range, left: Array) -> Array:
        first = (self._first_column(span, left.dtype) * left).sum(axis=0)
        return self.backend.xp.concatenate([first[None], self.stored.transposed_times(span, left)])

    def gram(self, span: range, *, fastest: bool = False, dtype: DType = FLOAT64) -> Array:
        return self.gram_and_product(span, None, fastest=fastest, dtype=dtype)[0]

    def gram_and_product(
        self, span: range, left: Array | None, *, fastest: bool = False, dtype: DType = FLOAT64
    ) -> tuple[Array, Array]:
        """The constant's own products come from the same thin product as those with `left`."""
        xp = self.backend.xp
        column = self._first_column(span, dtype)
        beside = column if left is None else xp.concatenate([column, left], axis=1)
        inner, crossed = self.stored.gram_and_product(span, beside, fastest=fastest, dtype=dtype)
        crossed = xp.concatenate([(column * beside).sum(axis=0)[None], crossed])
        gram = xp.empty((self.d, self.d), inner.dtype)
        gram[1:, 1:], gram[0], gram[:, 0] = inner, crossed[:, 0], crossed[:, 0]
        return gram, crossed[:, 1:]

    def residual_gradient(self, span: range, x: Array, target: Array | None) -> Array:
        xp = self.backend.xp
        level = self.constant * x[0]
        rest = xp.zeros((len(span), len(level))) - level if target is None else target - level
        sums = self.backend.residual_gradient(self.stored, span, x[1:], rest)
        return xp.concatenate([self.constant * sums[-2:-1], sums[:-2], sums[-1:]])

    def finish_mixing(
        self, out: Array, mix: Callable[Concatenate[Operand, Args], Array], /, *args: Args.args, **kwargs: Args.kwargs
    ) -> Array:
        first = self.constant * mix(self._ones, *args, **kwargs)
        if out.shape[-1] < self.d:
            return self.backend.xp.concatenate([first, out], axis=-1)
        out[..., :1] = first
        return out


def bordered(rows: Rows[Other], constant: float) -> Rows[Other]:
    return Bordered(**{field.name: getattr(rows, field.name) for field in fields(rows)}, constant=constant)


def with_first_column(matrix: Matrix, value: float) -> Matrix:
    """A dense or CSR matrix on the host, with the constant stored."""
    n, d = matrix.shape
    if not is_sparse(matrix):
        return np.concatenate([np.full((n, 1), value, working_dtype(matrix.dtype)), matrix], axis=1)
    index_type: Any = np.int32 if matrix.nnz + n < 2**31 else np.int64
    pointers = matrix.indptr.astype(index_type) + np.arange(n + 1, dtype=index_type)
    is_old = np.ones(matrix.nnz + n, bool)
    is_old[pointers[:-1]] = False
    values = np.full(len(is_old), value, matrix.dtype)
    columns = np.zeros(len(is_old), index_type)
    values[is_old], columns[is_old] = matrix.data[: matrix.nnz], matrix.indices[: matrix.nnz] + 1
    out = scipy.sparse.csr_array((values, columns, pointers), shape=(n, d + 1))
    out.has_canonical_format = True
    return out
