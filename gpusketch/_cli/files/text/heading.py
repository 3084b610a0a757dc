"""Finding the line of column names in a text table, and the line where its data start.

Above the first sound row there may be titles, comments, names, units, and rows that lack values or are damaged. A line
that might be a row counts as one, so that it is reported and never skipped in silence.
"""

from dataclasses import dataclass
from typing import NamedTuple

from ..numerals import is_integer, is_number
from ..options import ReadOptions
from .cells import is_limit, is_missing, is_sheet_error, stands_for_a_value
from .lines import Line
from .numeric_headers import has_numbers_for_names


class Parts(NamedTuple):
    heading: Line | None
    body: list[Line]


class _Preamble(NamedTuple):
    length: int  # in lines
    headings: list[Line]  # those of its lines that could name the columns


@dataclass(frozen=True)
class HeadingFinder:
    width: int  # of most rows, in cells
    numeric: list[int]  # the columns that hold mostly numbers
    delimiter: str
    options: ReadOptions

    def divide(self, lines: list[Line]) -> Parts:
        first_sound = next((k for k, line in enumerate(lines) if self._is_sound(line)), len(lines))
        above, rows = lines[:first_sound], lines[first_sound:]
        preamble = self._preamble(above, rows)
        heading = self._best_heading(preamble.headings, rows)

        # The first row of numbers may itself be the header.
        if rows and preamble.length == len(above):
            sound_rows = list(filter(self._is_sound, rows))
            if has_numbers_for_names(sound_rows, self.numeric, heading, self.options.note):
                return Parts(rows[0], rows[1:])

        if heading and self.numeric:
            last_names = _heading_cells(heading)[-len(self.numeric) :]
            if all(map(stands_for_a_value, last_names)):
                self.options.note(f"line {heading.number} is taken as the column names, though they look like values")
        return Parts(heading, lines[preamble.length :])

    def _is_sound(self, line: Line) -> bool:
        """Whether it is a row with a number wherever one belongs."""
        if line.comment or len(line.cells) != self.width:
            return False
        return all(is_number(line.cells[j]) for j in self.numeric)

    def _preamble(self, above: list[Line], rows: list[Line]) -> _Preamble:
        """The lines above the first sound row that are certainly no data."""
        length, headings = 0, list[Line]()
        for k, line in enumerate(above):
            below_names = any(not heading.comment for heading in headings)
            if self._is_row_without_values(line, below_names):
                break
            if self._is_text(line):
                length = k + 1
                if self._could_name_columns(line, rows):
                    headings.append(line)
            elif below_names or not _has_words(line):
                break  # This is a damaged row.
            elif length == k and self._is_title_with_integers(line):
                length = k + 1
        return _Preamble(length, headings)

    def _is_text(self, line: Line) -> bool:
        is_all_words = _has_words(line) and not any(map(is_number, line.cells))
        return line.comment or is_all_words or _is_numbered(line, self.width)

    def _is_title_with_integers(self, line: Line) -> bool:
        """As in "Sales in 2020"."""
        if len(line.cells) == self.width or is_number(line.cells[0]):
            return False
        return all(is_integer(cell) for cell in line.cells if is_number(cell))

    def _is_row_without_values(self, line: Line, below_names: bool) -> bool:
        """Whether a line without numbers is a row all the same, and neither names nor units."""
        if line.comment or len(line.cells) != self.width:
            return False
        if below_names and self.options.drops_missing and all(is_missing(line.cells[j]) for j in self.numeric):
            return True
        cells = [text for j in self.numeric if (text := line.cells[j].strip()) not in ("", "-")]
        if not cells or _is_numbered(line, self.width):
            return False
        if any(map(is_sheet_error, cells)) or (below_names and any(map(is_limit, cells))):
            return True
        if not all(map(stands_for_a_value, cells)):
            return False
        # Names differ from each other, and classes such as <18 and >65 do not all point one way.
        directions = {cell[0] for cell in cells if is_limit(cell)}
        return below_names or len(set(cells)) < len(cells) or len(directions) == 1

    def _could_name_columns(self, line: Line, rows: list[Line]) -> bool:
        if line.comment and 0 not in self.numeric and self._is_sound(line._replace(comment=False)):
            return False  # This is a row whose label starts with #.
        if _is_short(line, self.width, rows) and not self._could_be_from_r(line, rows):
            return False
        cells = _heading_cells(line)
        if _aligned(cells, self.width, rows) is None:
            return False
        names_most_columns = 2 * sum(map(bool, cells)) > self.width
        names_one_beside_an_index = self.width == len(cells) == 2 and bool(cells[1])
        return names_most_columns or names_one_beside_an_index

    def _could_be_from_r(self, line: Line, rows: list[Line]) -> bool:
        """R writes no comment, and no blank after a delimiter unless the rows have one too."""
        if line.comment:
            return False
        if self.delimiter == " " or not rows:
            return True
        spaced = f"{self.delimiter} "
        return spaced not in line.text[0] or spaced in rows[0].text[0]

    def _best_heading(self, headings: list[Line], rows: list[Line]) -> Line | None:
        # A line with one cell too few is a title, if a full one follows it.
        full = [line for line in headings if not _is_short(line, self.width, rows)]
        if any(not line.comment and line is not headings[0] for line in full):
            headings = full
        if not headings:
            return None
        # Of names and units the first line is wanted. But between blanks, a title can have a word for each column.
        uncommented = [line for line in headings if not line.comment]
        return uncommented[0] if uncommented and self.delimiter != " " else headings[-1]


def _has_words(line: Line) -> bool:
    return any(not is_number(cell) and not is_missing(cell) for cell in line.cells)


def _is_numbered(line: Line, width: int) -> bool:
    """Whether it is the header that pandas writes for an index and unnamed columns."""
    return width > 1 and line.cells == ["", *map(str, range(width - 1))]


def _heading_cells(line: Line) -> list[str]:
    cells = [cell.strip() for cell in line.cells]
    if line.comment:  # numpy.savetxt writes its header so.
        cells[0] = cells[0].lstrip("# ")
        return cells if cells[0] else cells[1:]
    return cells


def _fills_last_column(body: list[Line], width: int) -> bool:
    return any("".join(line.cells[width - 1 :]).strip() for line in body)


def _is_short(line: Line, width: int, body: list[Line]) -> bool:
    """Whether, as a header, it would leave the first column without a name, as R's does."""
    return len(_heading_cells(line)) == width - 1 and _fills_last_column(body, width)


def _aligned(cells: list[str], width: int, body: list[Line]) -> list[str] | None:
    """A name for each column, or None if the cells do not fit the rows."""
    if len(cells) >= width:
        return None if any(cells[width:]) else cells[:width]
    if len(cells) < width - 1:
        return None
    if not _fills_last_column(body, width):
        return [*cells, ""]  # The rows end in a delimiter.
    # R leaves the column of row names out of the header.
    labels = [line.cells[0] for line in body]
    are_distinct = len(set(labels)) == len(labels)
    has_fractions = any(is_number(label) and not is_integer(label) for label in labels)
    return ["", *cells] if are_distinct and not has_fractions else None


def column_names(heading: Line, width: int, body: list[Line]) -> list[str]:
    names = _aligned(_heading_cells(heading), width, body)
    if names is None:
        raise ValueError(
            f"line {heading.number} has {len(heading.cells)} names for {width} columns; use --skip to pass a title"
        )
    return names


def refuse_doubtful_index(heading: Line, width: int, body: list[Line], delimiter: str) -> None:
    """Between blanks, a title looks just like R's header. It then takes more to give up a column of numbers."""
    labels = [line.cells[0] for line in body]
    if delimiter != " " or not _is_short(heading, width, body) or not all(map(is_integer, labels)):
        return
    start = int(labels[0])
    counts_rows = start in (0, 1) and list(map(int, labels)) == list(range(start, start + len(labels)))
    is_from_a_program = heading.text[0].startswith((" ", '"'))  # pandas indents its header, and R quotes it.
    if not counts_rows and not is_from_a_program:
        raise ValueError(
            f"line {heading.number} has one word fewer than there are columns, so it could be a title, or the names "
            f"beside an index; pass --skip {heading.number}, or --header with --skip {heading.number - 1}"
        )
