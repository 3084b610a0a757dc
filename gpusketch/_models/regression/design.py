"""From the caller's X to the regression's columns: the intercept, the numbers and the dummies, and their names."""

import itertools
import numbers
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ..._backends.choice import requested_backend
from ..._base.device import is_sparse, to_host
from ..._base.types import FLOAT64, HostArray, Matrix, lazy
from ..._data.checked import CheckedMatrix, check_matrix
from ..._data.constant import WithConstant
from ..._data.dask_frames import is_partitioned, partitioned
from ..._data.dummies import (
    Coded,
    FactorTable,
    Levels,
    Part,
    design_matrix,
    dummy_names,
    factor_table,
    has_factors,
    is_sparse_design,
    recoded,
    width_in,
)
from ..._data.foreign import (
    is_dask_array,
    is_dask_frame,
    is_dask_series,
    is_instance_if_loaded,
    is_pandas,
    table_columns,
)
from ..._data.inputs import Input, Labels, Residence, as_input, check_matrix_shape, check_names, column_names
from ..._data.rows import Rows
from ..._data.zeros import without_zeros
from ..._sketch.leverage.costs import compiled_scores_work

INTERCEPT = "intercept"
_GLANCE_ROWS = 64  # that rule out nearly every column that is not constant


@dataclass(frozen=True)
class Coding:
    labels: tuple[Any, ...] | None  # of X's columns
    levels: tuple[Levels, ...]  # for each of them
    intercept: bool  # whether one has been added
    absorbed: tuple[int, ...] = ()  # the positions of the fixed effects. Their dummies come last, and have no names

    @property
    def plain(self) -> dict[str, Any]:
        """Its fields, for a result to hold."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @lazy
    def _groups(self) -> list[list[Any]]:
        """The names of the coefficients that each of X's columns gives."""
        columns = enumerate(zip(self.labels or range(len(self.levels)), self.levels, strict=True))
        return [[] if k in self.absorbed else dummy_names(label, levels) for k, (label, levels) in columns]

    @lazy
    def names(self) -> tuple[Any, ...]:
        """An array's columns go by their positions in X."""
        return (*[INTERCEPT] * self.intercept, *(name for group in self._groups for name in group))

    @property
    def base_levels(self) -> dict[Any, Any]:
        """Of each factor in the summary that has one."""
        labels = self.labels or range(len(self.levels))
        shown = (
            k for k, levels in enumerate(self.levels) if levels and levels[0] is not None and k not in self.absorbed
        )
        return {labels[k]: cast(tuple[Any, ...], self.levels[k])[0] for k in shown}

    def positions(self, focus: Any) -> HostArray:
        """Among the coefficients. A factor stands for all of its dummies."""
        if focus is None:
            return np.arange(len(self.names))
        items = [focus] if isinstance(focus, str) or not isinstance(focus, Iterable) else list(to_host(focus))
        places = dict(zip(self.names, itertools.count()))
        found = [places[name] for item in items for name in self._names_for(item, places)]
        if not found:
            raise ValueError("focus names no coefficient; list at least one column, or leave it out")
        return np.array(found, np.int64)

    def _names_for(self, item: Any, places: dict[Any, int]) -> list[Any]:
        if isinstance(item, bool | np.bool_):
            raise TypeError("focus takes names or positions, and no mask; pass numpy.flatnonzero(mask)")
        if self.labels is not None and item in self.labels:
            return self._groups[self.labels.index(item)]
        if isinstance(item, numbers.Integral) and -len(self.levels) <= int(item) < len(self.levels):
            return self._groups[int(item)]
        if isinstance(item, str) and item in places:
            return [item]
        raise ValueError(
            f"focus holds {item!r}, which is neither a position among X's {len(self.levels)} columns nor a name; "
            f"the coefficients are {list(self.names[:12])}{' and more' if len(self.names) > 12 else ''}"
        )


class Design(NamedTuple):
    matrix: CheckedMatrix
    coding: Coding
    constants: HostArray  # For each coefficient, its column's value if that is constant, and otherwise 0.

    @property
    def has_constant(self) -> bool:
        """As far as its columns show without a fit."""
        has_every_dummy = any(levels and levels[0] is None for levels in self.coding.levels)
        return self.coding.intercept or has_every_dummy or bool(self.constants.any())


class NewRows(NamedTuple):
    matrix: CheckedMatrix
    is_unseen: HostArray | None = None  # whether each row has a fixed effect that the fit has not


def as_table(X: Any) -> Any:
    """A Series is one column."""
    is_series = is_pandas(X, "Series") or is_dask_series(X) or is_instance_if_loaded(X, "polars", "Series")
    return X.to_frame() if is_series else X


def design_of(X: Any, intercept: bool, weights: Any, backend: str, absorbed: tuple[int, ...] = ()) -> Design:
    if is_dask_frame(X) or is_partitioned(X):
        table = partitioned(X, "X")
        outline, coding, constants = _coded_table(table.outline, intercept, absorbed)
        given = _partitioned_design(table, outline, coding)
    elif is_dask_array(X):
        found = np.array(check_matrix(X, backend=backend, name="X").rows.each(_constants_in_part))
        constants = found[0] * (found == found[0]).all(axis=0)
        given, coding = X, Coding(None, (None,) * len(constants), intercept and not constants.any())
    elif has_factors(X):
        check_matrix_shape(X.shape, "X")
        table, coding, constants = _coded_table(factor_table(X, "X"), intercept, absorbed)
        given = _with_dummies(table, coding)
    else:
        given = without_zeros(X, "X", requested_backend(backend))
        constants = _constants_in(given.data)
        coding = Coding(column_names(X), (None,) * len(constants), intercept and not constants.any())
    if len(set(coding.names)) < len(coding.names):
        repeated = Counter(coding.names).most_common(1)[0][0]
        raise ValueError(f"two coefficients would be called {repeated!r}; rename that column of X")
    if not coding.names:
        raise ValueError("X has no column beside those in absorb= that gives a coefficient; add a regressor")
    return Design(_checked(given, coding, weights, backend), coding, np.pad(constants, (int(coding.intercept), 0)))


def _coded_table(
    table: FactorTable, intercept: bool, absorbed: tuple[int, ...]
) -> tuple[FactorTable, Coding, HostArray]:
    """Where nothing else stands for a constant, one factor keeps its first level."""
    shown = [part for start, part in table.with_starts() if start not in absorbed]
    found = [
        np.zeros(width_in(x)) if isinstance(x, Coded) else _constants_in(x if x.ndim == 2 else x[:, None])
        for x in shown
    ]
    constants = np.concatenate([np.zeros(0), *found])
    factors = absorbed or [start for start, part in table.with_starts() if isinstance(part, Coded)]
    if factors and (absorbed or not (intercept or constants.any())):
        parts = (cast(Coded, x).with_every_dummy() if start == factors[0] else x for start, x in table.with_starts())
        table = replace(table, parts=tuple(parts))
        constants = constants if absorbed else np.zeros(len(constants) + 1)
    return (
        table,
        Coding(table.column_names, table.levels, intercept and not (absorbed or constants.any()), absorbed),
        constants,
    )


def _design_parts(table: FactorTable, coding: Coding) -> list[Part]:
    """With any intercept, since the matrix has to be made anyway."""
    parts = dict(table.with_starts())
    effects = [parts.pop(start) for start in coding.absorbed]
    ones = [np.ones(table.shape[0])] * coding.intercept
    return [*ones, *parts.values(), *effects]


def _with_dummies(table: FactorTable, coding: Coding) -> Input:
    return Input(design_matrix(_design_parts(table, coding)), Labels("X"), Residence())


def _design_of_partition(coding: Coding, sparse: bool, table: FactorTable) -> Matrix:
    return design_matrix(_design_parts(recoded_table(table, coding), coding), sparse)


def _partitioned_design(table: Any, outline: FactorTable, coding: Coding) -> Input:
    """For a `PartitionedTable`, and its outline in the fit's levels."""
    if not table.has_factors:
        return cast(Input, table.with_dummies())
    parts = _design_parts(outline, coding)
    sparse = is_sparse_design(parts)
    array = table.mapped(partial(_design_of_partition, coding, sparse), sum(map(width_in, parts)), sparse=sparse)
    return Input(array, Labels("X"), Residence())


def design_for(X: Any, coding: Coding, backend: str) -> NewRows:
    """New rows, in the columns of a fit. A DataFrame's are picked by their labels."""
    if (
        (is_pandas(X, "DataFrame") or is_dask_frame(X))
        and coding.labels is not None
        and set(coding.labels) <= set(X.columns)
    ):
        X = X[list(coding.labels)]
    check_names(column_names(X), coding.labels, "X")
    factors = [k for k, levels in enumerate(coding.levels) if levels is not None]
    if is_dask_frame(X):
        return _new_partitions(partitioned(X, "X", factors), coding, backend)
    if factors and coding.labels is not None and len(table_columns(X) or ()) != len(coding.levels):
        raise TypeError(f"X must be a table with the columns {list(coding.labels)}, as in the fit")
    given = X if is_dask_array(X) or (factors and table_columns(X)) else as_input(X, "X")
    shape = (given.data if isinstance(given, Input) else given).shape
    if shape[1:] != (len(coding.levels),):
        raise ValueError(f"X must have {len(coding.levels)} columns, as in the fit, got shape {shape}")
    if not factors:
        return NewRows(_checked(given, coding, None, backend))
    check_matrix_shape(shape, "X")
    table = recoded_table(factor_table(X, "X", factors), coding)
    unseen = [cast(Coded, part).codes < 0 for start, part in table.with_starts() if start in coding.absorbed]
    return NewRows(
        _checked(_with_dummies(table, coding), coding, None, backend), np.any(unseen, axis=0) if unseen else None
    )


def _new_partitions(table: Any, coding: Coding, backend: str) -> NewRows:
    if table.shape[1] != len(coding.levels):
        raise ValueError(f"X must have {len(coding.levels)} columns, as in the fit, got shape {table.shape}")
    matrix = _checked(_partitioned_design(table, recoded_table(table.outline, coding), coding), coding, None, backend)
    if not coding.absorbed:
        return NewRows(matrix)
    pairs = zip(table.factors_at(coding.absorbed), coding.absorbed, strict=True)
    unseen = [recoded(x, coding.levels[k] or (), "X", allow_unknown=True).codes < 0 for x, k in pairs]
    return NewRows(matrix, np.any(unseen, axis=0))


def recoded_table(table: FactorTable, coding: Coding) -> FactorTable:
    """In the levels of a fit. A fixed effect that it has not seen gets the code -1."""

    def as_in_the_fit(start: int, part: Part) -> Part:
        if not isinstance(part, Coded):
            return part
        name, levels = f"column {Labels('X', coding.labels).column(start)!r} of X", coding.levels[start]
        if levels is None:
            raise TypeError(f"{name} is not numeric, as it was in the fit; encode it as numbers")
        return recoded(part, levels, name, allow_unknown=start in coding.absorbed)

    return replace(table, parts=tuple(itertools.starmap(as_in_the_fit, table.with_starts())))


def _checked(given: Any, coding: Coding, weights: Any, backend: str) -> CheckedMatrix:
    lacks_intercept = coding.intercept and all(levels is None for levels in coding.levels)
    matrix = check_matrix(
        WithConstant(given, 1.0) if lacks_intercept else given, weights=weights, backend=backend, name="X"
    )
    matrix = replace(matrix, labels=Labels("X", coding.names))
    return matrix.suited_to(16 * compiled_scores_work(matrix.rows))


def _constants_in_part(rows: Rows[object]) -> HostArray:
    return _constants_in(rows.data)


def _constants_in(data: Matrix) -> HostArray:
    """The value of each column that is constant, and 0 for the others."""
    n, d = data.shape
    if is_sparse(data):
        data, found = to_host(data), np.zeros(d)
        full = np.flatnonzero(
            np.bincount(data.indices[: data.indptr[min(n, _GLANCE_ROWS)]], minlength=d) == min(n, _GLANCE_ROWS)
        )
        glance = data[:_GLANCE_ROWS][:, full].toarray()
        for column in full[(glance == glance[0]).all(axis=0)]:
            values = data.data[data.indices == column]
            found[column] = values[0] if len(values) == n and (values == values[0]).all() else 0.0
        return found
    glance = to_host(data[:: max(n // _GLANCE_ROWS, 1)].astype(FLOAT64))
    found = np.where((glance == glance[0]).all(axis=0), glance[0], 0.0)
    for column in np.flatnonzero(found).tolist():
        found[column] *= bool((data[:, column].astype(FLOAT64) == found[column]).all())
    return found
