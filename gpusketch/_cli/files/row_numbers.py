"""Columns of a finished table that may be no data: row numbers, and coordinates."""

import numpy as np

from ..._base.types import HostArray, known_dense
from .options import ReadOptions
from .table import Table


def counts_rows(table: Table) -> bool:
    """Whether the first of several columns is 0, 1, 2, ... or 1, 2, 3, ..."""
    matrix = known_dense(table.values)
    if len(matrix) < 3 or matrix.shape[1] < 2 or 0 in table.labels or matrix[0, 0] not in (0, 1):
        return False
    return bool(matrix[-1, 0] - float(matrix[0, 0]) == len(matrix) - 1 and (np.diff(matrix[:, 0]) == 1).all())


def note_row_numbers(table: Table, options: ReadOptions) -> None:
    if table.names and options.columns is None and counts_rows(table):
        options.note(f"column {table.names[0]!r} counts the rows and is used as data; --exclude can leave it out")


def holds_coordinates(matrix: HostArray) -> bool:
    """Whether the rows are Matrix Market's: n, d and the number of entries, and then the entries."""
    if matrix.shape[1] != 3 or len(matrix) < 3 or matrix[0, 2] != len(matrix) - 1:
        return False
    places = matrix[:, :2]
    inside = bool(((places % 1 == 0) & (places >= 0) & (places <= matrix[0, :2])).all())
    return inside and 2 * len(np.unique(places[1:], axis=0)) > len(matrix)
