"""A first line of numbers that may name the columns: positions, years, dates or wavelengths."""

import itertools
import re
from collections.abc import Callable

from .lines import Line
from .numerals import is_integer, is_number, plain_value

_YEAR_OR_DATE = re.compile(r"(1[89]\d\d|20\d\d|2100)((0[1-9]|1[0-2])([0-2]\d|3[01])?|\.0)?")


def _steps(cells: list[str]) -> set[float]:
    values = [value for cell in cells if (value := plain_value(cell.replace(",", "."))) is not None]
    return {round(b - a, 9) for a, b in itertools.pairwise(values)} if len(values) == len(cells) else {0, 1}


def _is_even(cells: list[str]) -> bool:
    steps = _steps(cells)
    return len(cells) > 2 and len(steps) == 1 and 0 not in steps


def _are_years(cells: list[str]) -> bool:
    return all(map(_YEAR_OR_DATE.fullmatch, cells))


def has_numbers_for_names(
    rows: list[Line], numeric: list[int], heading: Line | None, note: Callable[[str], None]
) -> bool:
    """True only for pandas' own 0, 1, 2. Strong doubt is an error, and weak doubt a note."""
    number, labels = rows[0].number, sorted(set(range(len(rows[0].cells))) - set(numeric))
    first, *others = ([line.cells[j].strip() for j in numeric] for line in rows)
    labels = [j for j in labels if any(line.cells[j].strip() for line in rows)]

    def refuse(reason: str) -> None:
        raise _header_or_data(number, numeric[0], reason, heading)

    if not first:
        return False
    if heading is None and not labels and all(map(is_integer, first)) and _steps(first) <= {1}:
        alone = bool(others) and len(first) > 2 and not any(all(map(is_integer, cells)) for cells in others)
        if first[0] == "0" and alone:
            return True
        if first[0] == "0" or alone:
            refuse(f"counts up from {first[0]}")
    even = bool(others) and _is_even(first) and not any(map(_is_even, others))
    if others and _are_years(first) and len(set(first)) > (len(first) > 1):
        unlike = not any(map(_are_years, others)) and (len(first) > 1 or (bool(labels) and heading is None))
        if unlike or even:
            refuse("holds years or dates")
    if heading is None:
        if labels and even:
            refuse("goes in even steps")
        is_ordered = len(first) > 1 and (min(_steps(first)) > 0 or max(_steps(first)) < 0)
        is_rounder = is_ordered and _is_rounder(first, others)
        if labels and is_rounder:
            refuse("holds whole numbers in order, above rows of decimals")
        if even or labels or is_rounder:
            note(f"line {number} is read as data; pass --header if it names the columns")
    return False


def _is_rounder(first: list[str], others: list[list[str]]) -> bool:
    """Whether it alone is all whole numbers."""
    return len(others) > 2 and all(map(is_integer, first)) and not any(all(map(is_integer, row)) for row in others)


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
    first, *others = ([line.cells[j].strip() for j in numeric] for line in rows)
    upper = [names[j] for j in numeric]
    repeats = len(set(upper)) < len(upper) == len(set(zip(upper, first, strict=True)))
    corner, labels = rows[0].cells[0].strip(), [line.cells[0].strip() for line in rows[1:]]
    # Above an index, such a line has nothing, or the name of its level.
    is_odd_corner = (not corner and all(labels)) or (not is_number(corner) and all(map(is_integer, labels)))
    if is_odd_corner and (repeats or not names[0]) and all(map(is_number, first)):
        raise _header_or_data(rows[0].number, numeric[0], "has no row label", heading)
    if not repeats:
        return
    reuses_values = len(set(first)) < len(first) and all(len(set(row)) > len(set(first)) for row in others)
    is_shorter = max(map(len, first)) < min(max(map(len, row)) for row in others)
    if reuses_values or is_shorter or _is_rounder(first, others):
        raise _header_or_data(rows[0].number, numeric[0], "tells the repeated names above it apart", heading)
    note(f"line {rows[0].number} is read as data; if it holds names, pass --skip {heading.number} --header")


def refuse_text_above_numbers(rows: list[Line], heading: Line | None, text_lines: frozenset[int]) -> None:
    """In a sheet, numbers that were typed as text above true numbers are most likely names."""
    columns = [j for j, cell in enumerate(rows[0].cells) if is_number(cell)]
    if columns and len(rows) > 1 and 2 * sum(line.number in text_lines for line in rows[1:]) < len(rows) - 1:
        raise _header_or_data(rows[0].number, columns[0], "holds text above numbers", heading)
