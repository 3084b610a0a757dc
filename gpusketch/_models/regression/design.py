"""From the caller's X to the regression's columns: the intercept, the numbers and the dummies, and their names."""

import numbers
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._backends.choice import requested_backend
from ..._base.device import is_sparse, to_host
from ..._base.types import FLOAT64, HostArray, Matrix, lazy
from ..._data.checked import CheckedMatrix, check_matrix
from ..._data.constant import WithConstant
from ..._data.dummies import Levels, dummy_names, has_factors, with_dummies
from ..._data.foreign import is_dask_array, is_pandas, table_columns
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

    @property
    def plain(self) -> dict[str, Any]:
        """Its fields, for a result to hold."""
        return {"labels": self.labels, "levels": self.levels, "intercept": self.intercept}

    @lazy
    def _groups(self) -> list[list[Any]]:
        """The names of the coefficients that each of X's columns gives."""
        return list(map(dummy_names, self.labels or range(len(self.levels)), self.levels))

    @lazy
    def names(self) -> tuple[Any, ...]:
        """An array's columns go by their positions in X."""
        return (*[INTERCEPT] * self.intercept, *(name for group in self._groups for name in group))

    def positions(self, focus: Any) -> HostArray:
        """Among the coefficients. A factor stands for all of its dummies."""
        if focus is None:
            return np.arange(len(self.names))
        items = [focus] if isinstance(focus, str) or not isinstance(focus, Iterable) else list(to_host(focus))
        places = {name: k for k, name in enumerate(self.names)}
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


def design_of(X: Any, intercept: bool, weights: Any, backend: str) -> Design:
    if is_dask_array(X):
        rows = check_matrix(X, backend=backend, name="X").rows
        constants = rows.each(_constants_in_part) if intercept else [np.zeros(1)]
        has_constant = bool(((np.array(constants) == constants[0]).all(axis=0) & (constants[0] != 0)).any())
        return _checked(X, Coding(None, (None,) * rows.d, intercept and not has_constant), weights, backend)
    if has_factors(X):
        check_matrix_shape(X.shape, "X")
        matrix, levels = with_dummies(X, "X")
        given = Input(matrix, Labels("X"), Residence())
    else:
        given = without_zeros(X, "X", requested_backend(backend))
        levels = (None,) * given.data.shape[1]
    coding = Coding(column_names(X), levels, intercept and not _constants_in(given.data).any())
    if len(set(coding.names)) < len(coding.names):
        repeated = Counter(coding.names).most_common(1)[0][0]
        raise ValueError(f"two coefficients would be called {repeated!r}; rename that column of X")
    if not coding.names:
        raise ValueError("X gives no coefficient, since each of its factors has only one level; pass intercept=True")
    return _checked(given, coding, weights, backend)


def design_for(X: Any, coding: Coding, backend: str) -> CheckedMatrix:
    """New rows, in the columns of a fit. A DataFrame's are picked by their labels."""
    if is_pandas(X, "DataFrame") and coding.labels is not None and set(coding.labels) <= set(X.columns):
        X = X[list(coding.labels)]
    check_names(column_names(X), coding.labels, "X")
    if any(levels is not None for levels in coding.levels):
        if len(table_columns(X) or ()) != len(coding.levels):
            raise TypeError(f"X must be a table with the columns {list(coding.labels or ())}, as in the fit")
        check_matrix_shape(X.shape, "X")
        given = Input(with_dummies(X, "X", coding.levels).matrix, Labels("X"), Residence())
        return _checked(given, coding, None, backend).matrix
    given = X if is_dask_array(X) else as_input(X, "X")
    shape = (given.data if isinstance(given, Input) else given).shape
    if shape[1:] != (len(coding.levels),):
        raise ValueError(f"X must have {len(coding.levels)} columns, as in the fit, got shape {shape}")
    return _checked(given, coding, None, backend).matrix


def _checked(given: Any, coding: Coding, weights: Any, backend: str) -> Design:
    if isinstance(given, Input) and not given.data.shape[1]:  # factors of one level leave only the intercept
        columns: Any = np.ones((given.data.shape[0], 1))
    else:
        columns = WithConstant(given, 1.0) if coding.intercept else given
    matrix = check_matrix(columns, weights=weights, backend=backend, name="X")
    matrix = replace(matrix, labels=Labels("X", coding.names))
    return Design(matrix.suited_to(16 * compiled_scores_work(matrix.rows)), coding)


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
