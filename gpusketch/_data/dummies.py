"""Text and categorical columns of a table, as sparse dummies with the first level left out."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import scipy.sparse

from .._base.device import is_sparse, on_device, to_host
from .._base.errors import import_extra
from .._base.types import FLOAT64, HostArray, Matrix, SparseMatrix
from .foreign import computed, is_dask_array, is_instance_if_loaded, is_pandas, table_columns, two_level_codes
from .inputs import as_input, as_real_array, column_names

Levels: TypeAlias = tuple[Any, ...] | None  # of one column, in order; None for numbers

_TEXT_TYPES = ("str", "large_string", "utf8", "categor", "enum", "dictionary")  # as pandas, polars and Arrow name them
_DENSE_SHARE = 0.25  # of non-zeros, from which BLAS on a dense matrix is the faster

_BLOCK_ENTRIES = 2**17


class Coded(NamedTuple):
    codes: HostArray  # each row's place among the levels
    levels: tuple[Any, ...]  # The first gets no dummy. It is None if all the real ones do.

    def with_every_dummy(self) -> "Coded":
        return Coded(self.codes + 1, (None, *self.levels))

    def of_rows(self, kept: HostArray) -> "Coded":
        """Without the levels that none of them has."""
        codes = self.codes[kept]
        present = np.bincount(codes, minlength=len(self.levels)) > 0
        return Coded((present.cumsum() - 1)[codes], tuple(itertools.compress(self.levels, present.tolist())))


Part: TypeAlias = Coded | Matrix  # of a table: a factor, a column of numbers, or a block of such columns


@dataclass(frozen=True)
class FactorTable:
    parts: tuple[Part, ...]
    column_names: tuple[Any, ...] | None = None

    @property
    def levels(self) -> tuple[Levels, ...]:
        """For each column."""
        return tuple(
            x for part in self.parts for x in ([part.levels] if isinstance(part, Coded) else [None] * width_in(part))
        )

    @property
    def shape(self) -> tuple[int, int]:
        first = self.parts[0]
        return (first.codes if isinstance(first, Coded) else first).shape[0], len(self.levels)

    def with_starts(self) -> Iterator[tuple[int, Part]]:
        """Each part, after the position of its first column."""
        widths = (1 if isinstance(part, Coded) else width_in(part) for part in self.parts)
        return zip(itertools.accumulate(widths, initial=0), self.parts, strict=False)

    def factors_at(self, positions: Sequence[int]) -> list[Coded]:
        parts = dict(self.with_starts())
        return [cast(Coded, parts[position]) for position in positions]

    def of_rows(self, kept: HostArray) -> "FactorTable":
        return replace(self, parts=tuple(x.of_rows(kept) if isinstance(x, Coded) else x[kept] for x in self.parts))


def width_in(part: Part) -> int:
    """The columns that it gives in a design."""
    return max(len(part.levels) - 1, 0) if isinstance(part, Coded) else math.prod(part.shape[1:])


def _is_factor(column: Any) -> bool:
    dtype = column.dtype if hasattr(column, "dtype") else getattr(column, "type", None)
    if isinstance(dtype, np.dtype):
        return dtype.kind == "O" and import_extra("pandas", "io").api.types.infer_dtype(column) == "string"
    return str(dtype).lower().startswith(_TEXT_TYPES)


def has_factors(table: Any) -> bool:
    if isinstance(table, FactorTable):
        return True
    if is_pandas(table, "DataFrame") and all(dtype.kind in "biuf" for dtype in table.dtypes):
        return False
    return any(map(_is_factor, table_columns(table) or ()))


def _for_pandas(values: Any) -> Any:
    """The labels in a form that pandas can number, with the order of any categories kept."""
    values = computed(values)
    if np.ma.is_masked(values):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object)).squeeze()
    if is_instance_if_loaded(values, "polars", "Series"):
        is_enum = is_instance_if_loaded(values.dtype, "polars", "Enum")
        plain = (values.cast(str) if _is_factor(values) else values).to_numpy()
        return import_extra("pandas", "io").Categorical(plain, list(values.dtype.categories)) if is_enum else plain
    if type(values).__module__.startswith("pyarrow"):
        return values.to_pandas()
    if is_pandas(values, "DataFrame") and values.shape[1] == 1:
        return values.iloc[:, 0]
    if any(is_pandas(values, kind) for kind in ("Series", "Categorical", "Index")):
        return values
    array = np.asarray(to_host(values))
    if array.dtype.kind in "SU" and isinstance(values, list | tuple):  # NumPy has turned any NaN among them into text.
        array = np.array(values, object)
    return array[:, 0] if array.shape[1:] == (1,) else array


def _is_dense_range(numbers: HostArray) -> bool:
    """Counting such labels is faster than sorting them. Their differences must fit their own dtype."""
    return bool(len(numbers)) and int(numbers.max()) - int(numbers.min()) < min(
        len(numbers), np.iinfo(numbers.dtype).max
    )


def coded(values: Any, name: str) -> Coded:
    """Text is sorted, and categories keep their order. Levels that no row has are left out."""
    labels = _for_pandas(values)
    if labels.ndim != 1:
        raise ValueError(
            f"{name} must have one label for each row, got {'one value' if not labels.ndim else labels.shape}"
        )
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "iu" and _is_dense_range(labels):
        present = np.bincount(offsets := (labels - labels.min()).astype(np.intp)) > 0
        levels, codes = np.flatnonzero(present).astype(labels.dtype) + labels.min(), (present.cumsum() - 1)[offsets]
    elif isinstance(labels, np.ndarray) and labels.dtype.kind in "biufSU":
        levels, codes = np.unique(labels, return_inverse=True)
        codes[labels != labels] = -1
    else:
        codes, levels = import_extra("pandas", "io").factorize(labels, sort=True)
    if len(codes) and codes.min() < 0:
        raise ValueError(f"{name} has a missing value in row {int(codes.argmin())}; fill it or drop the row")
    return Coded(codes, tuple(levels.tolist()))


def recoded(
    found: Coded, levels: tuple[Any, ...], name: str, earlier: str = "the fit", *, allow_unknown: bool = False
) -> Coded:
    """An unknown level, where that is allowed, gets the code -1."""
    places = {level: k for k, level in enumerate(levels)}
    if not allow_unknown and (unknown := [level for level in found.levels if level not in places]):
        raise ValueError(f"{name} has the level {unknown[0]!r}, which {earlier} has not seen; drop those rows")
    return Coded(np.array([places.get(level, -1) for level in found.levels], np.int64)[found.codes], levels)


def label_columns(values: Any, name: str, n: int) -> list[Coded]:
    """One column of labels, or several: as a table, a matrix, or a list of columns."""
    values = computed(values)
    columns = table_columns(values)
    if isinstance(values, list | tuple) and 0 < len(values) < n and all(np.shape(x) == (n,) for x in values):
        columns = list(values)
    elif columns is None and np.ndim(labels := _for_pandas(values)) == 2:
        columns = list(labels.T)
    elif columns is None:
        columns = [labels]
    found = [coded(column, name) for column in columns]
    if wrong := [len(column.codes) for column in found if len(column.codes) != n] or [0] * (not found):
        raise ValueError(f"{name} must have one label for each row of X ({n}), got {wrong[0]}")
    return found


def two_labels_as_numbers(values: Any, name: str) -> Any:
    """Text or a categorical as 0 for its first level and 1 for its second. Numbers are left as they are."""
    values = two_level_codes(values, name)
    if is_dask_array(values) or on_device(values) or is_sparse(values):
        return values
    column = (table_columns(values) or [values])[0]
    column = np.asarray(column) if isinstance(column, list | tuple) else column
    is_text = getattr(getattr(column, "dtype", None), "kind", "") in ("S", "U")
    if not (is_text or _is_factor(column)):
        return values
    codes, levels = coded(values, name)
    if len(levels) != 2:
        raise ValueError(f"{name} holds the labels {list(levels)!r:.200}, and a logistic model needs exactly two")
    return codes


def factor_table(X: Any, name: str, factors: Collection[int] = ()) -> FactorTable:
    """`factors` are the positions of columns that hold labels whatever their type. Text always does."""
    if isinstance(X, FactorTable):
        return X
    if (columns := table_columns(X)) is None:
        return FactorTable(tuple(_cut_at(X, name, factors)), column_names(X))
    parts: list[Part] = []
    for k, (label, column) in enumerate(zip(column_names(X) or (), columns, strict=True)):
        what = f"column {label!r} of {name}"
        parts.append(coded(column, what) if k in factors or _is_factor(column) else as_real_array(column, what))
    return FactorTable(tuple(parts), column_names(X))


def _cut_at(X: Any, name: str, factors: Collection[int]) -> Iterator[Part]:
    data = to_host(as_input(computed(X), name).data)
    for is_factor, run in itertools.groupby(range(data.shape[1]), factors.__contains__):
        places = list(run)
        block = data[:, places[0] : places[-1] + 1]
        if not is_factor:
            yield block if is_sparse(block) else np.asarray(block)
            continue
        columns = (block.toarray() if is_sparse(block) else np.asarray(block)).T
        yield from (coded(column, f"column {k} of {name}") for k, column in zip(places, columns, strict=True))


def is_sparse_design(parts: Sequence[Part]) -> bool:
    """As far as its columns tell."""
    entries = sum(1 if isinstance(part, Coded) else width_in(part) for part in parts)
    return entries < _DENSE_SHARE * sum(map(width_in, parts))


def design_matrix(parts: Sequence[Part], sparse: bool | None = None) -> Matrix:
    """By default it is sparse where that is the faster."""
    n, width = FactorTable(tuple(parts)).shape[0], sum(map(width_in, parts))
    entries = sum(
        part.nnz if is_sparse(part) else np.count_nonzero(part.codes if isinstance(part, Coded) else part)
        for part in parts
    )
    if entries >= _DENSE_SHARE * n * width if sparse is None else not sparse:
        return _dense_design(parts, n, width)
    blocks: list[Any] = []
    for are_sparse, group in itertools.groupby(parts, is_sparse):
        run = list(group)
        blocks += run if are_sparse else [_sparse_design(run, n)]
    return blocks[0] if len(blocks) == 1 else scipy.sparse.hstack(blocks, "csr", FLOAT64)


def _dense_design(parts: Sequence[Part], n: int, width: int) -> HostArray:
    out = np.zeros((n, width))
    # A block of rows stays in cache while one column after another is written.
    height = max(_BLOCK_ENTRIES // max(width, 1), 1024)
    for top in range(0, n, height):
        block, at, first = out[top : top + height], slice(top, top + height), 0
        for part in parts:
            if isinstance(part, Coded):
                rows = np.flatnonzero(part.codes[at] > 0)
                block[rows, first + part.codes[at][rows] - 1] = 1
            else:
                values = part[at].toarray() if is_sparse(part) else part[at]
                block[:, first : first + width_in(part)] = values.reshape(len(block), -1)
            first += width_in(part)
    return out


def _sparse_design(parts: list[Any], n: int) -> SparseMatrix:
    columns = [x for part in parts for x in ([part] if isinstance(part, Coded) else part.reshape(n, -1).T)]
    # Each column gives every row one entry, which is dropped again if it is zero.
    values = np.empty((n, len(columns)))
    places = np.empty((n, len(columns)), np.int32)
    width = 0
    for k, column in enumerate(columns):
        if isinstance(column, Coded):
            values[:, k] = column.codes > 0
            places[:, k] = width + np.maximum(column.codes - 1, 0)
        else:
            values[:, k] = column
            places[:, k] = width
        width += width_in(column)
    pointers = np.arange(n + 1, dtype=np.int32 if values.size < 2**31 else np.int64) * len(columns)
    matrix = scipy.sparse.csr_array((values.reshape(-1), places.reshape(-1), pointers), (n, width + 1))
    matrix.eliminate_zeros()
    matrix = scipy.sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (n, width))
    matrix.has_canonical_format = True
    return matrix


def dummy_names(label: Any, levels: Levels) -> list[Any]:
    return [label] if levels is None else [f"{label}_{level}" for level in levels[1:]]
