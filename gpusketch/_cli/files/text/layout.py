"""The shape of a text table, from its first lines: its header, and what each column holds."""

from dataclasses import dataclass

from ..limits import check_columns
from ..numerals import is_integer, is_number, is_truth
from ..options import ReadOptions
from .cells import is_missing
from .delimiter import JUDGED_CELLS
from .heading import HeadingFinder, Parts, column_names, refuse_doubtful_index
from .lines import QUOTE_ADVICE, Line, usual_width
from .numeric_headers import refuse_second_level

_JUDGED_ROWS = 100  # the last of the sample, which lie furthest from any titles and names
_INDEX_NAMES = ("", "Unnamed: 0", "...1")  # an index has none, and pandas and readr make these up for it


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


def find_layout(lines: list[Line], delimiter: str, options: ReadOptions) -> Layout:
    width = usual_width(lines)
    has_header = options.header
    if not width:
        _require_labels(lines, options)
        # Nothing tells names from labels, so the first line is taken for names unless the user says otherwise.
        width = len(lines[-1].cells)
        has_header = has_header is not False
    if options.columns is None and width > JUDGED_CELLS:
        check_columns(width, options)  # This comes before the work on each cell.
    numeric = _numeric_columns(lines, width)

    if has_header is None:
        parts = HeadingFinder(width, numeric, delimiter, options).divide(lines)
    else:
        parts = Parts(lines[0], lines[1:]) if has_header else Parts(None, lines)
    heading = parts.heading
    body = [line for line in parts.body if not line.comment]
    if not body:
        raise ValueError(f"there is no data below the header in line {lines[0].number}")

    names = None
    if heading is not None:
        names = column_names(heading, width, body)
        if has_header is None:
            refuse_doubtful_index(heading, width, body, delimiter)
            full_rows = [line for line in body if len(line.cells) == width]
            refuse_second_level(heading, names, full_rows, numeric, options.note)

    void = _void_columns(body, names, width)
    return Layout(
        first_line=body[0].number,
        heading=heading,
        width=width,
        names=names,
        index=_has_index(body, names, void),
        void=void,
        numeric=frozenset(numeric),
        texts=frozenset(j for j in range(width) if j not in numeric and _holds_text(body, j)),
        truths=frozenset(j for j, cell in enumerate(body[0].cells) if is_truth(cell)),
    )


def _require_labels(lines: list[Line], options: ReadOptions) -> None:
    """A table without any number is of use only if its columns are categorical."""
    if len(lines) > 1 and options.categorical is not None:
        return
    advice = "; for a table of text, see --categorical" if len(lines) > 1 else ""
    raise ValueError(f"no row of numbers was found: {_why_no_numbers(lines)}{advice}")


def _why_no_numbers(lines: list[Line]) -> str:
    if not lines:
        return "it is empty; check the file, and --skip"
    for line in lines:
        if len(line.text) > 1:
            return f"line {line.number} opens a quote that runs on into the lines below; {QUOTE_ADVICE}"
    last = lines[-1]
    advice = "; see --no-comments" if last.comment else ""
    return f"line {last.number}, column 1 holds {last.cells[0][:40]!r}{advice}"


def _numeric_columns(lines: list[Line], width: int) -> list[int]:
    """Those in which at least half of the cells are numbers."""
    rows = [line for line in lines if len(line.cells) == width and not line.comment][-_JUDGED_ROWS:]
    return [j for j in range(width) if 2 * sum(is_number(row.cells[j]) for row in rows) >= len(rows)]


def _cells_in(body: list[Line], j: int) -> list[str]:
    return [line.cells[j] for line in body if j < len(line.cells)]


def _holds_text(body: list[Line], j: int) -> bool:
    cells = [cell for cell in _cells_in(body, j) if not is_missing(cell)]
    return 2 * sum(map(is_number, cells)) < len(cells)


def _void_columns(body: list[Line], names: list[str] | None, width: int) -> frozenset[int]:
    unnamed = [j for j in range(width) if not (names and names[j])]
    return frozenset(j for j in unnamed if not any(map(str.strip, _cells_in(body, j))))


def _has_index(body: list[Line], names: list[str] | None, void: frozenset[int]) -> bool:
    """Whether the first column only labels the rows. One that has no name and holds fractions is refused."""
    if names is None or len(names) == 1 or 0 in void or names[0] not in _INDEX_NAMES:
        return False
    for line in body:
        label = line.cells[0]
        if is_number(label) and not is_integer(label):
            raise ValueError(
                f"line {line.number}, column 1 holds {label!r} under no name, so it could be an index or data; "
                "name that column, or save the table without it"
            )
    return True
