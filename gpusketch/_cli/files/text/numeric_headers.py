"""A first line of numbers that may name the columns: positions, years, dates or wavelengths."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..numerals import is_integer, is_number, plain_value
from .lines import Line

_YEAR_OR_DATE = re.compile(r"(1[89]\d\d|20\d\d|2100)((0[1-9]|1[0-2])([0-2]\d|3[01])?|\.0)?")


def _steps(cells: list[str]) -> set[float]:
    """The differences between neighbours. Cells that are not plain numbers count as neither even nor in order."""
    values = [value for cell in cells if (value := plain_value(cell.replace(",", "."))) is not None]
    if len(values) < len(cells):
        return {0, 1}
    # Rounding makes 0.3 - 0.2 the same step as 0.2 - 0.1.
    return {round(b - a, 9) for a, b in itertools.pairwise(values)}


def _is_even(cells: list[str]) -> bool:
    steps = _steps(cells)
    return len(cells) > 2 and len(steps) == 1 and 0 not in steps


def _are_years(cells: list[str]) -> bool:
    return all(map(_YEAR_OR_DATE.fullmatch, cells))


def _are_integers(cells: list[str]) -> bool:
    return all(map(is_integer, cells))


@dataclass(frozen=True)
class _FirstRow:
    """The cells of a line in the numeric columns, beside those of the rows below it."""

    cells: list[str]
    others: list[list[str]]

    @classmethod
    def of(cls, rows: list[Line], numeric: list[int]) -> "_FirstRow":
        first, *others = ([line.cells[j].strip() for j in numeric] for line in rows)
        return cls(first, others)

    def counts_up(self) -> bool:
        return _are_integers(self.cells) and _steps(self.cells) <= {1}

    def alone_is_whole(self) -> bool:
        return bool(self.others) and _are_integers(self.cells) and not any(map(_are_integers, self.others))

    def is_rounder(self) -> bool:
        """Whether it alone is all whole numbers, above enough rows for that to mean something."""
        return len(self.others) > 2 and self.alone_is_whole()

    def alone_is_even(self) -> bool:
        return bool(self.others) and _is_even(self.cells) and not any(map(_is_even, self.others))

    def is_an_axis(self) -> bool:
        """Whether it is in order, unlike most rows, and either evenly spaced or beyond all of them in every column."""
        if len(self.others) < 3 or len(self.cells) < 3 or not self.is_in_order():
            return False
        if _is_even(self.cells):
            return 2 * sum(map(_is_even, self.others)) < len(self.others)
        values = np.array([[plain_value(cell) for cell in row] for row in (self.cells, *self.others)], float)
        is_beyond = (values[0] > values[1:]).all() or (values[0] < values[1:]).all()
        return bool(is_beyond and 2 * sum(_FirstRow(row, []).is_in_order() for row in self.others) < len(self.others))

    def is_in_order(self) -> bool:
        steps = _steps(self.cells)
        return len(self.cells) > 1 and (min(steps) > 0 or max(steps) < 0)

    def could_be_years(self, beside_labels: bool) -> bool:
        """A single year says something only beside a label, as in "site,2020"."""
        is_single = len(self.cells) == 1
        repeats_one_year = not is_single and len(set(self.cells)) == 1
        if not self.others or not _are_years(self.cells) or repeats_one_year:
            return False
        is_unlike_others = not any(map(_are_years, self.others)) and (beside_labels or not is_single)
        return is_unlike_others or self.alone_is_even()


def has_numbers_for_names(
    rows: list[Line], numeric: list[int], heading: Line | None, note: Callable[[str], None]
) -> bool:
    """Whether the first row is a header, as only pandas' own 0, 1, 2 is. Strong doubt is an error, and weak a note."""
    if not numeric:
        return False
    first = _FirstRow.of(rows, numeric)
    number = rows[0].number
    other_columns = set(range(len(rows[0].cells))) - set(numeric)
    has_labels = any(line.cells[j].strip() for j in other_columns for line in rows)

    def doubt(reason: str) -> ValueError:
        return _header_or_data(number, numeric[0], reason, heading)

    if heading is None and not has_labels and first.counts_up():
        starts_at_zero = first.cells[0] == "0"
        stands_out = len(first.cells) > 2 and first.alone_is_whole()
        if starts_at_zero and stands_out:
            return True
        if starts_at_zero or stands_out:
            raise doubt(f"counts up from {first.cells[0]}")
    if first.could_be_years(beside_labels=has_labels and heading is None):
        raise doubt("holds years or dates")
    if heading is not None:
        return False

    is_even = first.alone_is_even()
    is_round_and_ordered = first.is_in_order() and first.is_rounder()
    if has_labels and is_even:
        raise doubt("goes in even steps")
    if has_labels and is_round_and_ordered:
        raise doubt("holds whole numbers in order, above rows of decimals")
    if has_labels and _are_integers(first.cells) and first.is_an_axis():
        raise doubt("holds whole numbers in order, unlike the rows below")
    if has_labels or is_even or is_round_and_ordered:
        note(f"line {number} is read as data; pass --header if it names the columns")
    return False


def _header_or_data(number: int, column: int, reason: str, heading: Line | None) -> ValueError:
    if heading is not None and not heading.comment:
        advice = f"pass --header with --skip {number - 1} if it names the columns, or with --skip {heading.number - 1}"
    elif number > 1:
        advice = f"pass --skip {number - 1} with --header or --no-header"
    else:
        advice = "pass --header or --no-header"
    return ValueError(f"line {number}, column {column + 1} onwards {reason}, so it could be a header or data; {advice}")


def refuse_second_level(
    heading: Line, names: list[str], rows: list[Line], numeric: list[int], note: Callable[[str], None]
) -> None:
    """pandas writes a line for each level of its column labels, and repeats the names of the upper one."""
    if len(rows) < 3 or not numeric or rows[0].number != heading.number + 1:
        return
    first = _FirstRow.of(rows, numeric)
    number = rows[0].number
    upper = [names[j] for j in numeric]
    pairs = set(zip(upper, first.cells, strict=True))
    tells_names_apart = len(set(upper)) < len(upper) == len(pairs)

    is_suspect = tells_names_apart or not names[0]
    if is_suspect and _lacks_row_label(rows) and all(map(is_number, first.cells)):
        raise _header_or_data(number, numeric[0], "has no row label", heading)
    if not tells_names_apart:
        return
    if _looks_like_labels(first):
        raise _header_or_data(number, numeric[0], "tells the repeated names above it apart", heading)
    note(f"line {number} is read as data; if it holds names, pass --skip {heading.number} --header")


def _lacks_row_label(rows: list[Line]) -> bool:
    """Above an index, a line of column labels has nothing, or the name of its level."""
    corner, *labels = (line.cells[0].strip() for line in rows)
    return (not corner and all(labels)) or (not is_number(corner) and _are_integers(labels))


def _looks_like_labels(first: _FirstRow) -> bool:
    """Whether its values repeat more, or are shorter or rounder, than those of every row below."""
    distinct = len(set(first.cells))
    longest = max(map(len, first.cells))
    reuses_values = distinct < len(first.cells) and all(len(set(row)) > distinct for row in first.others)
    is_shorter = all(max(map(len, row)) > longest for row in first.others)
    return reuses_values or is_shorter or first.is_rounder()


def refuse_text_above_numbers(rows: list[Line], heading: Line | None, text_lines: frozenset[int]) -> None:
    """In a sheet, numbers that were typed as text above true numbers are most likely names."""
    columns = [j for j, cell in enumerate(rows[0].cells) if is_number(cell)]
    if columns and len(rows) > 1 and 2 * sum(line.number in text_lines for line in rows[1:]) < len(rows) - 1:
        raise _header_or_data(rows[0].number, columns[0], "holds text above numbers", heading)
