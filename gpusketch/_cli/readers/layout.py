"""The shape of a text table, from its first lines: delimiter, header, and which columns hold data."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from .numerals import is_integer, is_missing, is_number

DELIMITERS = ("\t", ";", ",", "|", " ")  # in order of preference; a space stands for any run of blanks
_LONE_DECIMAL = re.compile(r"-?\d+(,\d+([eE][-+]?\d+)?)?")


class Line(NamedTuple):
    number: int
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    first_line: int  # of the data
    width: int
    names: list[str] | None  # for all `width` columns
    index: bool  # whether column 0 only labels the rows
    void: frozenset[int]  # columns with no name and no content, as after a trailing delimiter


def split(lines: Iterable[str], delimiter: str) -> Iterator[Line]:
    """The lines that hold anything, as cells."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader, previous = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            if any(cell.strip(" \t\x1a\u00a0") for cell in cells):
                yield Line(previous + 1, cells)
            previous = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {previous + 1} cannot be split into cells ({error}); check its quotes") from error


def is_comment(line: Line) -> bool:
    first = line.cells[0]
    return first.startswith("#") and (first[1:2] in ("", " ") or not any(map(is_number, line.cells)))


def _usual_width(lines: list[Line]) -> int:
    widths = Counter(len(line.cells) for line in lines if any(map(is_number, line.cells)) and not is_comment(line))
    return max(reversed(widths), key=widths.__getitem__, default=0)


def guess_delimiter(sample: list[str]) -> str:
    def explained(delimiter: str) -> int:
        """How much of the text turns into numbers."""
        try:
            lines = list(split(sample, delimiter))
        except ValueError:
            return -1
        width = _usual_width(lines)
        numbers = [cell for line in lines if len(line.cells) == width for cell in line.cells if is_number(cell)]
        # One column explains any text that happens to look like grouped digits, so it must win outright.
        return 2 * sum(len(cell.strip().replace(" ", "")) + 1 for cell in numbers) + (width > 1)

    filled = [(number, line.strip()) for number, line in enumerate(sample, 1) if line.strip()]
    start = next((k for k, (_, line) in enumerate(filled) if _LONE_DECIMAL.fullmatch(line)), len(filled))
    body = filled[start:]
    if all(_LONE_DECIMAL.fullmatch(line) for _, line in body) and any("," in line for _, line in body):
        if start and "," in filled[start - 1][1]:
            return ","
        number, line = next(pair for pair in body if "," in pair[1])
        raise ValueError(
            f"line {number}, column 1: {line!r} could be two columns, or one with a decimal comma; "
            "pass --delimiter , or --delimiter ';'"
        )
    return max(DELIMITERS, key=explained)


def find_layout(lines: list[Line], delimiter: str, header: bool | None) -> Layout:
    width = _usual_width(lines)
    if not width:
        where = f"line {lines[-1].number}, column 1 holds {lines[-1].cells[0][:40]!r}" if lines else "it is empty"
        raise ValueError(f"no row of numbers was found: {where}")
    full = [line for line in lines if len(line.cells) == width and not is_comment(line)]
    numeric = [
        j for j in range(width) if 2 * sum(is_number(line.cells[j]) for line in full[-100:]) >= min(len(full), 100)
    ]
    if header is not None:
        heading, body = (lines[0], lines[1:]) if header else (None, lines)
    else:
        heading, body = _divide(lines, width, numeric, delimiter)
    body = [line for line in body if not is_comment(line)]
    if not body:
        raise ValueError(f"there is no data below the header in line {lines[0].number}")

    names = None if heading is None else _names(heading, width, body)
    void = frozenset(
        j
        for j in range(width)
        if not (names and names[j]) and not any("".join(line.cells[j : j + 1]).strip() for line in body)
    )
    index = names is not None and width > 1 and 0 not in void and bool(re.fullmatch(r"(Unnamed: 0|\.\.\.1)?", names[0]))
    if index and (
        odd := next((line for line in body if is_number(line.cells[0]) and not is_integer(line.cells[0])), None)
    ):
        raise ValueError(
            f"line {odd.number}, column 1 holds {odd.cells[0]!r} under no name, so it could be an index or data; "
            "name that column, or save the table without it"
        )
    return Layout(body[0].number, width, names, index, void)


def _divide(lines: list[Line], width: int, numeric: list[int], delimiter: str) -> tuple[Line | None, list[Line]]:
    """The header and the data. A line that might be damaged data counts as data, so that it is reported."""

    def is_sound(line: Line) -> bool:
        return len(line.cells) == width and not is_comment(line) and all(is_number(line.cells[j]) for j in numeric)

    def has_words(line: Line) -> bool:
        return any(not is_number(cell) and not is_missing(cell) for cell in line.cells)

    def is_text(line: Line) -> bool:
        return (
            is_comment(line) or (has_words(line) and not any(map(is_number, line.cells))) or _is_numbered(line, width)
        )

    first = next((k for k, line in enumerate(lines) if is_sound(line)), len(lines))
    start, headings = 0, list[Line]()
    for k, line in enumerate(lines[:first]):
        if is_text(line):
            start = k + 1
            headings += [line] * _fits(line, width, lines[first:])
        elif not has_words(line) or any(not is_comment(heading) for heading in headings):
            break
        elif len(line.cells) != width and not any(is_number(cell) and not is_integer(cell) for cell in line.cells):
            start += start == k and not is_number(line.cells[0])  # a title with a year in it
    if headings:
        # Of names and units the first line is wanted, but a title can have as many words as there are columns.
        plain = [line for line in headings if not is_comment(line)]
        return (plain[0] if plain and delimiter != " " else headings[-1]), lines[start:]
    if start == first < len(lines) and _has_numbers_for_names(lines[first:]):
        return lines[first], lines[first + 1 :]
    return None, lines[start:]


def _is_numbered(line: Line, width: int) -> bool:
    """The header that pandas writes for an index and unnamed columns."""
    return width > 1 and line.cells == ["", *map(str, range(width - 1))]


def _has_numbers_for_names(lines: list[Line]) -> bool:
    cells, number = [cell.strip() for cell in lines[0].cells], lines[0].number
    if not all(map(is_integer, cells)) or list(map(int, cells)) != list(
        range(int(cells[0]), int(cells[0]) + len(cells))
    ):
        return False
    alone = len(lines) > 1 and not any(all(map(is_integer, line.cells)) for line in lines[1:])
    if cells[0] == "0" and alone and len(cells) > 2:
        return True
    if cells[0] == "0" or (alone and len(cells) > 2):
        raise ValueError(
            f"line {number}, column 1 onwards counts up from {cells[0]}, so it could be a header or data; "
            "pass --header or --no-header"
        )
    return False


def _heading_cells(line: Line) -> list[str]:
    cells = [cell.strip() for cell in line.cells]
    if is_comment(line):  # as numpy.savetxt writes its header
        cells[0] = cells[0].lstrip("# ")
        return cells if cells[0] else cells[1:]
    return cells


def _aligned(cells: list[str], width: int, body: list[Line]) -> list[str] | None:
    if len(cells) >= width:
        return cells[:width] if not any(cells[width:]) else None
    if len(cells) < width - 1:
        return None
    if not any("".join(line.cells[width - 1 :]).strip() for line in body):
        return [*cells, ""]
    labels = [line.cells[0] for line in body]  # R leaves the row names' column out of the header
    distinct = len(set(labels)) == len(labels) and all(is_integer(label) or not is_number(label) for label in labels)
    return ["", *cells] if distinct else None


def _fits(line: Line, width: int, body: list[Line]) -> bool:
    cells = _heading_cells(line)
    return _aligned(cells, width, body) is not None and (
        2 * sum(map(bool, cells)) > width or (width == 2 and len(cells) == 2 and bool(cells[1]))
    )


def _names(heading: Line, width: int, body: list[Line]) -> list[str]:
    names = _aligned(_heading_cells(heading), width, body)
    if names is None:
        raise ValueError(
            f"line {heading.number} has {len(heading.cells)} names for {width} columns; use --skip to pass a title"
        )
    return names
