"""A first line of numbers that may name the columns: positions, years, dates or wavelengths."""

import itertools
import re
from collections.abc import Callable

from .lines import Line
from .numerals import is_integer, plain_value

_YEAR_OR_DATE = re.compile(r"(1[89]\d\d|20\d\d|2100)((0[1-9]|1[0-2])([0-2]\d|3[01])?|\.0)?")


def _steps(cells: list[str]) -> set[float]:
    values = [value for cell in cells if (value := plain_value(cell.replace(",", "."))) is not None]
    return {round(b - a, 9) for a, b in itertools.pairwise(values)} if len(values) == len(cells) else {0, 1}


def _is_even(cells: list[str]) -> bool:
    steps = _steps(cells)
    return len(cells) > 2 and len(steps) == 1 and 0 not in steps


def _are_years(cells: list[str]) -> bool:
    return all(map(_YEAR_OR_DATE.fullmatch, cells))


def _form(label: str) -> str:
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", label.strip()))


def has_numbers_for_names(
    rows: list[Line], numeric: list[int], heading: Line | None, note: Callable[[str], None]
) -> bool:
    """True only for pandas' own 0, 1, 2. Strong doubt is an error, and weak doubt a note."""
    number, labels = rows[0].number, sorted(set(range(len(rows[0].cells))) - set(numeric))
    first, *others = ([line.cells[j].strip() for j in numeric] for line in rows)
    labels = [j for j in labels if any(line.cells[j].strip() for line in rows)]
    if heading is None or heading.comment:
        advice = "pass --header or --no-header"
        if number > 1:
            advice = f"pass --skip {number - 1} with --header or --no-header"
    else:
        advice = f"pass --header with --skip {number - 1} if it names the columns, or with --skip {heading.number - 1}"

    def refuse(reason: str) -> None:
        raise ValueError(
            f"line {number}, column {numeric[0] + 1} onwards {reason}, so it could be a header or data; {advice}"
        )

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
        forms = [({_form(line.cells[j]) for line in rows[1:]}, _form(rows[0].cells[j])) for j in labels]
        if even and any(len(usual) == 1 and own not in usual for usual, own in forms):
            refuse("goes in even steps")
        if even or labels:
            note(f"line {number} is read as data; pass --header if it names the columns")
    return False
