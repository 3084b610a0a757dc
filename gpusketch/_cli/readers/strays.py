"""Rows and columns of a finished table that may be no data: totals, row numbers, and coordinates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import HostArray
from .options import ReadOptions

_TOTAL = (
    "totals?|totale|totaal|totaux|totalt|sums?|summe|summa|suma|soma|somme|gesamt|gesamtsumme|gesamtergebnis|insgesamt"
    "|zwischensumme|razem|celkem|yhteensä|итого|всего|合计|合計|总计|總計|합계"
)
_STATISTIC = "all|overall|means?|averages?|avg|median|min|max|minimum|maximum|std|sd|count|mittelwert|moyenne|promedio"
# In the syntax that Python and RE2 share.
SUMMARY_LABEL = rf"(?i)^[ \t]*(?:(?:grand |sub[- ]?)?(?:{_TOTAL})(?:[ :(].*)?|.* totals?|(?:{_STATISTIC}):?)[ \t]*$"
SUMMARY_WORD = rf"(?i){_TOTAL}|{_STATISTIC}"  # which each such label holds
is_summary_label = re.compile(SUMMARY_LABEL).match
_MOST_CHECKED = 1000
_ROUNDING = 0.02


class Labelled(NamedTuple):
    row: int
    place: str
    label: str


def _sums_up(row: HostArray, total: HostArray, count: int) -> bool:
    """Whether a row holds the sums or means of `count` rows: about, in half the columns, or exactly in one."""
    with np.errstate(all="ignore"):
        misfit = np.minimum(abs(total / row - 1), abs(total / max(count, 1) / row - 1))
        exact = abs(total / row - 1) < 1e-9
    return count > 1 and bool(2 * np.sum(misfit < _ROUNDING) >= len(row) or exact.any())


def _first_summary(matrix: HostArray, labelled: list[Labelled]) -> Labelled | None:
    edges = [-1, *(entry.row for entry in labelled), len(matrix)]
    rest = matrix.sum(axis=0, dtype=float) - matrix[edges[1:-1]].sum(axis=0, dtype=float), len(matrix) - len(labelled)
    for k, entry in enumerate(labelled[:_MOST_CHECKED]):
        runs = matrix[edges[k] + 1 : entry.row], matrix[entry.row + 1 : edges[k + 2]]
        groups = [rest, *((run.sum(axis=0, dtype=float), len(run)) for run in runs)]
        if any(_sums_up(matrix[entry.row], total, count) for total, count in groups):
            return entry
    return None


def _ends_with_its_sums(matrix: HostArray) -> bool:
    last = matrix[-1]
    if len(matrix) < 4 or 2 * np.count_nonzero(last) <= len(last):
        return False
    j = int(np.argmax(last != 0))  # one column settles it for nearly every table
    return all(np.allclose(part[:-1].sum(axis=0, dtype=float), part[-1], 1e-6, 0) for part in (matrix[:, j], matrix))


def without_totals(matrix: HostArray, labelled: list[Labelled], has_labels: bool, options: ReadOptions) -> HostArray:
    if options.totals == "keep" or not matrix.size:
        return matrix
    with np.errstate(over="ignore", invalid="ignore"):
        summed = _ends_with_its_sums(matrix)
        summary = _first_summary(matrix, labelled) if labelled and not options.totals else None
    if options.totals == "drop":
        rows = {entry.row for entry in labelled} | ({len(matrix) - 1} if summed else set())
        labels = ", ".join(map(repr, sorted({entry.label for entry in labelled})[:10]))
        options.note(f"skipped {len(rows):,} row{'s' * (len(rows) != 1)} of totals" + f" ({labels})" * bool(labels))
        return np.delete(matrix, sorted(rows), axis=0) if rows else matrix
    advice = "pass --totals drop or --totals keep"
    if summary:
        raise ValueError(f"{summary.place} is labelled {summary.label!r}, and sums up other rows; {advice}")
    if summed and has_labels and matrix.shape[1] > 1:
        raise ValueError(f"the last row holds the sums of the others; {advice}")
    if summed:
        options.note("the last row holds the sums of the others, and is read as data; --totals drop leaves it out")
    if labelled:
        first, more = labelled[0], f", like {len(labelled) - 1:,} more" * (len(labelled) > 1)
        options.note(f"{first.place} is labelled {first.label!r} and is read as data{more}; see --totals")
    return matrix


def counts_rows(matrix: HostArray) -> bool:
    """Whether the first of several columns is 0, 1, 2, ... or 1, 2, 3, ..."""
    if len(matrix) < 3 or matrix.shape[1] < 2 or matrix[0, 0] not in (0, 1):
        return False
    return bool(matrix[-1, 0] - float(matrix[0, 0]) == len(matrix) - 1 and (np.diff(matrix[:, 0]) == 1).all())


def note_row_numbers(matrix: HostArray, names: Sequence[object], options: ReadOptions) -> None:
    if options.columns is None and counts_rows(matrix):
        options.note(f"column {names[0]!r} counts the rows and is used as data; --columns can leave it out")


def holds_coordinates(matrix: HostArray) -> bool:
    """Whether the rows are Matrix Market's: n, d and the number of entries, and then the entries."""
    if matrix.shape[1] != 3 or len(matrix) < 3 or matrix[0, 2] != len(matrix) - 1:
        return False
    places = matrix[:, :2]
    inside = bool(((places % 1 == 0) & (places >= 0) & (places <= matrix[0, :2])).all())
    return inside and 2 * len(np.unique(places[1:], axis=0)) > len(matrix)
