"""A stack of g separate problems of n rows and d columns each. It is read a few problems at a time, where it lies."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import iadd
from typing import Any

import numpy as np

from .._backends.choice import place
from .._backends.protocol import BLAS_SUM, Backend
from .._base.checks import check_switch
from .._base.device import array_module, on_device, to_host
from .._base.memory import require_memory
from .._base.types import FLOAT32, FLOAT64, Array, DType, HostArray, is_half
from .checked import CheckedMatrix, check_matrix, starts_on_numpy
from .foreign import is_dask_array
from .inputs import Residence, as_flags, as_non_negative, as_real_array, as_stored_array, epsilon_of, working_dtype

_HOST_BLOCKS = 4  # in a piece. It still fits a last-level cache, and Python's share of it is small
_TALLEST_BLOCK = 2**14  # rows that are added up in one product, which keeps its rounding small


def is_stack(value: Any) -> bool:
    """Whether it has more than two dimensions."""
    depth = 0
    while isinstance(value, list | tuple) and value:
        value, depth = value[0], depth + 1
    return depth + len(getattr(value, "shape", ())) > 2


@dataclass(frozen=True)
class Stack:
    data: Array  # (g, n, d)
    backend: Backend
    residence: Residence
    name: str
    weights: Array | None = None  # (g, n), on the backend
    mask: Array | None = None  # the same shape. The rows outside it have no weight, and may hold anything
    means: Array | None = None  # (g, d), on the backend. They are taken from the rows

    @property
    def dtype(self) -> DType:
        return working_dtype(self.data.dtype)

    @property
    def epsilon(self) -> float:
        return epsilon_of(self.data.dtype)

    @property
    def totals(self) -> HostArray:
        """Of each problem's weights."""
        g, n, _ = self.data.shape
        return np.full(g, float(n)) if self.weights is None else to_host(self.weights.sum(axis=1))

    @property
    def _piece_entries(self) -> int:
        return self.backend.block_bytes // 8 * (1 if self.backend.algebra.on_device else _HOST_BLOCKS)

    @property
    def _height(self) -> int:
        _, n, d = self.data.shape
        return min(n, _TALLEST_BLOCK, max(self._piece_entries // d, d))

    @property
    def longest_sum(self) -> int:
        return self._height if self.backend.algebra.on_device else min(self._height, BLAS_SUM)

    def __getitem__(self, problems: slice | HostArray) -> "Stack":
        def some(array: Array) -> Array:
            if isinstance(problems, slice):
                return array[problems]
            return array[array_module(array).asarray(problems)]

        parts = {name: getattr(self, name) for name in ("data", "weights", "mask", "means")}
        return replace(self, **{name: some(part) for name, part in parts.items() if part is not None})  # type: ignore[arg-type]

    def run(self, work: Callable[["Stack", Any], None], problems: HostArray | None = None) -> None:
        """`work` gets each piece of all problems, or of those listed, and its index among all."""
        g, _, d = self.data.shape

        def on_piece(span: range) -> None:
            at = slice(span.start, span.stop)
            index = at if problems is None else problems[at]
            work(self[index], index)

        size = max(1, self._piece_entries // (d * max(self._height, 4 * d)))
        self.backend.run(on_piece, range(g if problems is None else len(problems)), size)

    def _blocks(self, *, weighted: bool = True) -> Iterator[tuple[slice, Array]]:
        """Runs of rows of every problem, centred."""
        backend = self.backend
        for top in range(0, self.data.shape[1], self._height):
            at = slice(top, top + self._height)
            block = self.data[:, at]
            block = block.astype(FLOAT32) if is_half(block.dtype) else block
            block = backend.asarray(block, self.dtype)
            if self.mask is not None:
                block = backend.xp.where(self.mask[:, at, None], block, 0)
            if self.means is not None:
                block = block - self.means[:, None]
            if self.weights is not None and weighted:
                block = block * backend.xp.sqrt(self.weights[:, at, None])
            yield at, block

    def grams(self, dtype: DType = FLOAT64, bases: Array | None = None) -> Array:
        """In float64, of the rows or of the rows times each problem's basis."""
        backend = self.backend
        blocks = (block if bases is None else backend.matmul(block, bases) for _, block in self._blocks())
        return reduce(iadd, (backend.fastest_grams(block, dtype) for block in blocks))

    def all_grams(self, dtype: DType = FLOAT64) -> Array:
        """`grams` for a stack of any size."""
        g, _, d = self.data.shape
        out = self.backend.xp.empty((g, d, d))

        def work(piece: Stack, at: slice) -> None:
            out[at] = piece.grams(dtype)

        self.run(work)
        return out

    def _mean_rows(self) -> Array:
        xp = self.backend.xp
        weights = xp.ones(self.data.shape[:2]) if self.weights is None else self.weights
        totals = weights.sum(axis=1, keepdims=True)
        shares = weights / xp.where(totals > 0, totals, 1.0)
        parts = (self.backend.matmul(shares[:, None, at], block) for at, block in self._blocks(weighted=False))
        return reduce(iadd, parts)[:, 0]

    @np.errstate(all="ignore")
    def centred(self) -> "Stack":
        """A second step mends the rounding of the first, so that a constant column comes out exactly zero."""
        g, _, d = self.data.shape
        means = self.backend.xp.empty((g, d))

        def work(piece: Stack, at: slice) -> None:
            first = piece._mean_rows()
            means[at] = first + replace(piece, means=first)._mean_rows()

        self.run(work)
        return replace(self, means=means)

    def problem(self, k: int, ridge: float = 0.0) -> CheckedMatrix:
        """One by itself."""
        data, weights = self.data[k], None if self.weights is None else self.weights[k]
        if self.mask is not None:
            data = array_module(data).where(
                array_module(data).asarray(to_host(self.mask[k, :, None])), data.astype(self.dtype), 0
            )
        backend = self.backend.name
        matrix = check_matrix(data, ridge=ridge, weights=weights, backend=backend, name=f"{self.name}[{k}]")
        return replace(matrix if self.means is None else matrix.centred(), is_casual=True)

    def require_finite(self, squares: HostArray) -> None:
        """`squares` are the diagonals of the Gram matrices."""
        for k in np.flatnonzero(~np.isfinite(squares).all(axis=1))[:1].tolist():
            replace(self, means=None).problem(k).require_finite()
            raise ValueError(f"the Gram matrix of {self.name}[{k}] overflows; rescale its columns or weights")


def diagonals_of(squares: Array) -> Array:
    """A view that can be written to, for a C-ordered stack."""
    count, d, _ = squares.shape
    return squares.reshape(count, d * d)[:, :: d + 1]


def as_stack(value: Any, name: str) -> Array:
    if is_dask_array(value):
        raise TypeError(f"{name} is a stack in a dask.array; compute() it, or pass each of {name}.blocks in turn")
    return as_stored_array(value, name)


def _for_each_row(values: Any, name: str, shape: tuple[int, ...]) -> Array:
    """As (g, n), from the leading shape of the rows, or from that of one problem's."""
    array = as_real_array(values, name)
    if array.shape not in (shape, shape[1:]):
        raise ValueError(
            f"{name} must have the shape {shape}, or {shape[1:]} for all problems, got shape {array.shape}"
        )
    return array_module(array).broadcast_to(array, shape).reshape(shape[0], -1)


def check_stack(data: Array, name: str, weights: Any, backend_name: str, mask: Any = None) -> Stack:
    """All dimensions between the first and the last count as rows."""
    leading, d = tuple(data.shape[:-1]), data.shape[-1]
    if 0 in data.shape:
        raise ValueError(f"{name} is empty: it has shape {data.shape} and needs a problem, a row and a column")
    data = data.reshape(leading[0], -1, d)
    residence = Residence(on_device(data))
    tiny = starts_on_numpy(data, residence, backend_name)
    backend, _ = place(backend_name, data[0, :1], working_dtype(data.dtype), tiny=tiny, solver=True)
    require_memory(
        f"{len(data)} matrices of {d}×{d}", 2 * 8 * len(data) * d * d, backend.memory(), "pass fewer at once"
    )
    if weights is not None:
        weights = backend.asarray(_for_each_row(weights, "weights", leading), FLOAT64)
    if mask is not None:
        mask = backend.asarray(as_flags(to_host(_for_each_row(mask, "mask", leading))))
        weights = backend.xp.where(mask, 1.0 if weights is None else weights, 0.0)
    if weights is not None:
        as_non_negative(weights.reshape(-1), "weights.ravel()", weights.size)
    return Stack(data, backend, residence, name, weights, mask)


def check_problems(A: Any, weights: Any, center: object, backend_name: str) -> Stack:
    data = as_stack(A, "A")
    if len(data.shape) != 3:
        raise ValueError(f"A must be a matrix or a stack (g, n, d), got shape {data.shape}; pass A.reshape(-1, n, d)")
    stack = check_stack(data, "A", weights, backend_name)
    return stack.centred() if check_switch("center", center) else stack
