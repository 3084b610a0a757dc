"""The shape of a text table, from its first lines: delimiter, header, and which columns hold data."""

import re
from collections import Counter
from dataclasses import dataclass

from .cells import is_limit, is_missing, is_sheet_error, stands_for_a_value
from .limits import check_columns
from .lines import QUOTE_ADVICE, Line, split
from .numbered_names import has_numbers_for_names, refuse_second_level
from .numerals import is_integer, is_number, is_truth
from .options import ReadOptions

DELIMITERS = ("\t", ";", ",", "|", " ")  # in order of preference; a space stands for any run of blanks
_LONE_DECIMAL = re.compile(r"-?\d+(,\d+([eE][-+]?\d+)?)?")
_JUDGED_CELLS = 500  # of each line, when the delimiter is guessed


@dataclass(frozen=True)
class Layout:
    first_line: int  # of the data
    heading: Line | None
    width: int
    names: list[str] | None  # for all `width` columns
    index: bool  # whether column 0 only labels the rows
    void: frozenset[int]  # columns with no name and no content, as after a trailing delimiter
    numeric: frozenset[int]  # columns that hold mostly numbers
    texts: frozenset[int]  # columns that hold more words than numbers
    truths: frozenset[int]  # columns that start with True or False


def _usual_width(lines: list[Line]) -> int:
    widths = Counter(len(line.cells) for line in lines if any(map(is_number, line.cells)) and not line.comment)
    return max(reversed(widths), key=widths.__getitem__, default=0)


def guess_delimiter(sample: list[str], options: ReadOptions) -> str:
    def explained(delimiter: str) -> int:
        """How much of the text turns into numbers."""
        try:
            lines = split(sample, delimiter, options)
        except ValueError:
            return -1
        width = _usual_width(lines)
        if not width:  # labels alone: every line should have the same several cells
            return int(len({len(line.cells) for line in lines}) == 1 and len(lines[0].cells) > 1)
        cells = [cell for line in lines if len(line.cells) == width for cell in line.cells[:_JUDGED_CELLS]]
        size = sum(len(cell.strip().replace(" ", "")) + 1 for cell in cells if is_number(cell))
        # One column explains any text that happens to look like grouped digits, so it must win outright.
        return 2 * (size * max(width, _JUDGED_CELLS) // _JUDGED_CELLS) + (width > 1)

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


def _without_numbers(lines: list[Line]) -> str:
    if not lines:
        return "it is empty; check the file, and --skip"
    if runs_on := next((line for line in lines if len(line.text) > 1), None):
        return f"line {runs_on.number} opens a quote that runs on into the lines below; {QUOTE_ADVICE}"
    last = lines[-1]
    return f"line {last.number}, column 1 holds {last.cells[0][:40]!r}" + "; see --no-comments" * last.comment


def find_layout(lines: list[Line], delimiter: str, options: ReadOptions) -> Layout:
    width, header = _usual_width(lines), options.header
    if not width and options.categorical is not None and len(lines) > 1:  # a table of labels alone
        width, header = len(lines[-1].cells), header is not False
    if not width:
        advice = "; for a table of text, see --categorical" * (len(lines) > 1)
        raise ValueError(f"no row of numbers was found: {_without_numbers(lines)}{advice}")
    if options.columns is None and width > _JUDGED_CELLS:
        check_columns(width, options)  # before the work on each cell
    full = [line for line in lines if len(line.cells) == width and not line.comment]
    numeric = [
        j for j in range(width) if 2 * sum(is_number(line.cells[j]) for line in full[-100:]) >= min(len(full), 100)
    ]
    if header is not None:
        heading, body = (lines[0], lines[1:]) if header else (None, lines)
    else:
        heading, body = _divide(lines, width, numeric, delimiter, options)
    body = [line for line in body if not line.comment]
    if not body:
        raise ValueError(f"there is no data below the header in line {lines[0].number}")

    names = None if heading is None else _names(heading, width, body)
    if header is None and heading is not None and names is not None:
        _refuse_doubtful_index(heading, width, body, delimiter)
        refuse_second_level(heading, names, [line for line in body if len(line.cells) == width], numeric, options.note)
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
    truths = frozenset(j for j, cell in enumerate(body[0].cells) if is_truth(cell))
    return Layout(
        first_line=body[0].number,
        heading=heading,
        width=width,
        names=names,
        index=index,
        void=void,
        numeric=frozenset(numeric),
        texts=frozenset(j for j in range(width) if j not in numeric and _holds_text(body, j)),
        truths=truths,
    )


def _holds_text(body: list[Line], j: int) -> bool:
    cells = [cell for line in body for cell in line.cells[j : j + 1] if not is_missing(cell)]
    return 2 * sum(map(is_number, cells)) < len(cells)


def _divide(
    lines: list[Line], width: int, numeric: list[int], delimiter: str, options: ReadOptions
) -> tuple[Line | None, list[Line]]:
    """The header and the data. A line that might be damaged data counts as data, so that it is reported."""

    def is_sound(line: Line) -> bool:
        return len(line.cells) == width and not line.comment and all(is_number(line.cells[j]) for j in numeric)

    def is_labelled_row(line: Line) -> bool:
        return line.comment and 0 not in numeric and is_sound(line._replace(comment=False))

    def has_words(line: Line) -> bool:
        return any(not is_number(cell) and not is_missing(cell) for cell in line.cells)

    def is_text(line: Line) -> bool:
        return line.comment or (has_words(line) and not any(map(is_number, line.cells))) or _is_numbered(line, width)

    first = next((k for k, line in enumerate(lines) if is_sound(line)), len(lines))
    start, headings = 0, list[Line]()
    for k, line in enumerate(lines[:first]):
        named = any(not heading.comment for heading in headings)
        if len(line.cells) == width and not line.comment and _lacks_only_values(line, numeric, named):
            break
        if named and options.drops_missing and len(line.cells) == width and _lacks_numbers(line, numeric):
            break
        if is_text(line):
            start = k + 1
            if _fits(line, width, lines[first:], delimiter) and not is_labelled_row(line):
                headings.append(line)
        elif not has_words(line) or named:
            break
        elif len(line.cells) != width and not any(is_number(cell) and not is_integer(cell) for cell in line.cells):
            start += start == k and not is_number(line.cells[0])  # a title with a year in it
    # Of names and units the first line is wanted, but a title can have as many words as there are columns.
    if any(not _is_short(line, width, lines[first:]) for line in headings[1:] if not line.comment):
        headings = [line for line in headings if not _is_short(line, width, lines[first:])]
    plain = [line for line in headings if not line.comment]
    heading = plain[0] if plain and delimiter != " " else headings[-1] if headings else None
    rows = list(filter(is_sound, lines[first:]))
    if start == first and rows and has_numbers_for_names(rows, numeric, heading, options.note):
        return lines[first], lines[first + 1 :]
    if heading and numeric and all(stands_for_a_value(cell) for cell in _heading_cells(heading)[-len(numeric) :]):
        options.note(f"line {heading.number} is taken as the column names, though they look like values")
    return heading, lines[start:]


def _lacks_numbers(line: Line, numeric: list[int]) -> bool:
    return not line.comment and all(is_missing(line.cells[j]) for j in numeric)


def _lacks_only_values(line: Line, numeric: list[int], named: bool) -> bool:
    """Whether a line without numbers is a row all the same, and neither names nor units."""
    cells = [text for j in numeric if (text := line.cells[j].strip()) not in ("", "-")]
    if not cells or _is_numbered(line, len(line.cells)):
        return False
    if any(map(is_sheet_error, cells)) or (named and any(map(is_limit, cells))):
        return True
    if not all(map(stands_for_a_value, cells)):
        return False
    # Names differ from each other, and classes such as <18 and >65 do not all point one way.
    limits = {cell[0] for cell in cells if is_limit(cell)}
    return named or len(set(cells)) < len(cells) or len(limits) == 1


def _is_numbered(line: Line, width: int) -> bool:
    """The header that pandas writes for an index and unnamed columns."""
    return width > 1 and line.cells == ["", *map(str, range(width - 1))]


def _heading_cells(line: Line) -> list[str]:
    cells = [cell.strip() for cell in line.cells]
    if line.comment:  # as numpy.savetxt writes its header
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


def _is_short(line: Line, width: int, body: list[Line]) -> bool:
    """Whether, as a header, it would leave the first column without a name, as R's does."""
    return len(_heading_cells(line)) == width - 1 and any("".join(row.cells[width - 1 :]).strip() for row in body)


def _refuse_doubtful_index(heading: Line, width: int, body: list[Line], delimiter: str) -> None:
    """Between blanks, a title looks just like such a header. It then takes more to give up a column of numbers."""
    labels = [line.cells[0] for line in body]
    if delimiter != " " or not _is_short(heading, width, body) or not all(map(is_integer, labels)):
        return
    start = int(labels[0])
    counts_rows = start in (0, 1) and list(map(int, labels)) == list(range(start, start + len(labels)))
    if not (counts_rows or heading.text[0].startswith((" ", '"'))):  # pandas indents its header, and R quotes it
        raise ValueError(
            f"line {heading.number} has one word fewer than there are columns, so it could be a title, or the names "
            f"beside an index; pass --skip {heading.number}, or --header with --skip {heading.number - 1}"
        )


def _fits(line: Line, width: int, body: list[Line], delimiter: str) -> bool:
    cells = _heading_cells(line)
    # R writes no comment, and no blank after a delimiter unless the rows have one too.
    spaced = [f"{delimiter} " in row.text[0] for row in (line, *body[:1])]
    if _is_short(line, width, body) and (line.comment or (delimiter != " " and spaced == [True, False])):
        return False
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
