"""The rows of a text table, cell by cell. Every message about a row comes from here."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...._base.types import HostArray
from ..numerals import Numerals, is_gap, is_integer, is_number
from ..options import ReadOptions
from ..totals import Labelled, is_summary_label
from .cells import is_missing_label, stands_for_a_value
from .layout import Layout
from .lines import QUOTE_ADVICE, Line, Skipped, Splitter

_PIECE_CELLS = 100_000  # converted at a time; as Python strings they take some MB


class Words(NamedTuple):
    """The cells of a column of labels."""

    distinct: Sequence[str]
    places: HostArray  # of each cell among those


class Body:
    def __init__(
        self, layout: Layout, chosen: list[int], labelled: frozenset[int], delimiter: str, options: ReadOptions
    ) -> None:
        """`chosen` are the columns to read, and `labelled` the places in that list of those that hold labels."""
        self.layout, self.chosen, self.options = layout, chosen, options
        self.numeric_places = [k for k in range(len(chosen)) if k not in labelled]
        self.numeric_columns = [chosen[k] for k in self.numeric_places]
        self.labels: dict[int, dict[str, int]] = {k: {} for k in sorted(labelled)}  # each one's number
        self.splitter = Splitter(delimiter, options)
        self.numerals = Numerals(options.decimal, options.decimal is not None, point_is_usual=delimiter != ";")
        self.needed = max(set(range(layout.width)) - layout.void) + 1  # cells in a row
        unread = set(range(layout.width)) - set(self.numeric_columns) - layout.void
        self.label_columns = sorted(j for j in unread if j not in layout.numeric or j == min(unread))
        self.first_is_read = 0 in self.numeric_columns
        self.numbered: bool | None = None  # whether the index holds integers
        self.rows = 0
        self.suspects: list[Labelled] = []  # the rows that may be totals
        self.hashed = list[int]()  # the lines that start with # and are read
        self.skipped = Skipped()

    def read(self, text: list[str], more: Callable[[], list[str]]) -> Iterator[HostArray]:
        rows = filter(self._is_row, self.splitter.lines(text, more))
        while piece := list(itertools.islice(rows, max(1, _PIECE_CELLS // len(self.chosen)))):
            yield self._converted(piece)

    def take_over(self, numbers: HostArray, words: Mapping[int, Words], suspects: dict[int, str]) -> HostArray:
        """Account for lines that were split elsewhere, each a sound row."""
        first = self.splitter.number
        self.suspects += [Labelled(self.rows + k, f"line {first + k}", suspects[k]) for k in sorted(suspects)]
        self.rows += len(numbers)
        self.splitter.number += len(numbers)
        return self._with_labels(numbers, words, range(first, first + len(numbers)))

    def finish(self) -> None:
        self.numerals.finish()
        self.skipped.report(self.options.note)
        if self.hashed and self.options.comments is None:
            more = f", like {len(self.hashed) - 1:,} more" if len(self.hashed) > 1 else ""
            self.options.note(f"line {self.hashed[0]} starts with # and is read as a row{more}; see --comments")

    def _is_row(self, line: Line) -> bool:
        """Check a line, and count it as a row or as skipped."""
        if line.number <= self.options.skip:
            return False
        if len(line.text) > 1:
            self._check_quote(line)
        if line.comment:
            self._check_comment(line)
        if self.layout.heading and line.number == self.layout.heading.number:
            return False
        # Under --missing drop, a line of delimiters alone is a row that will be dropped.
        keeps_gaps = self.options.drops_missing and len(line.cells) == self.layout.width > 1
        is_empty = not line.is_filled and not keeps_gaps
        if line.comment or is_empty or line.number < self.layout.first_line:
            self._count_skipped(line)
            return False
        self._check_width(line)
        if self.layout.index:
            self._check_row_number(line)
        self._count_row(line)
        return True

    def _count_skipped(self, line: Line) -> None:
        is_blank = not line.text[0].strip(" \r\n\x1a")
        # In a single column, a blank line is how some programs write a missing value.
        may_be_missing = self.layout.width == 1 and self.rows > 0
        if is_blank and not may_be_missing:
            return
        if line.comment:
            kind = "of comment"
        elif line.is_filled:
            kind = "above the data"
        else:
            kind = "without values"
        self.skipped.add(kind, line.number, line.text[0])

    def _count_row(self, line: Line) -> None:
        for j in self.label_columns:
            if is_summary_label(line.cells[j]):
                self.suspects.append(Labelled(self.rows, f"line {line.number}", line.cells[j].strip()))
                break
        if line.cells[0].startswith("#"):
            self.hashed.append(line.number)
        self.rows += 1

    def _could_be_a_row(self, cells: list[str]) -> bool:
        if len(cells) < self.needed:
            return False
        values = [cells[j].strip('" ') for j in self.numeric_columns]
        return all(map(stands_for_a_value, values)) and (any(values) or not values)

    def _check_quote(self, line: Line) -> None:
        """A cell may run over several lines, but not over lines that are rows in their own right."""
        rows = [self._could_be_a_row(self.splitter.unquoted_cells(text)) for text in line.text]
        lost = sum(rows) > (line.number >= self.layout.first_line and not line.comment)
        if line.unclosed and any(text.strip() and not text.startswith("#") for text in line.text[1:]):
            raise ValueError(f"line {line.number} opens a quote that is never closed; {QUOTE_ADVICE}")
        if lost and self.options.quotes is None:
            raise ValueError(
                f"line {line.number} opens a quote that runs on to line {line.number + len(line.text) - 1}, over what "
                f"could be rows; {QUOTE_ADVICE}, or --quotes if that is one cell"
            )

    def _check_comment(self, line: Line) -> None:
        """Refuse a line that starts with # and could as well be a row with such a label."""
        layout, cells = self.layout, line.cells
        if self.options.comments or self.first_is_read or any(map(str.strip, cells[layout.width :])):
            return
        if layout.heading and (
            (line.number < layout.heading.number and not layout.heading.comment)
            or (line.number == layout.heading.number and self.options.header)
        ):
            return
        rest = cells[0].lstrip("# ")
        commented_out = (0 in layout.numeric and is_number(rest)) or 0 in layout.void
        if not commented_out and self._could_be_a_row(cells):
            raise ValueError(
                f"line {line.number} starts with {cells[0][:40]!r}, so it could be a comment or a row; "
                "pass --comments to skip such lines, or --no-comments to read them"
            )

    def _check_width(self, line: Line) -> None:
        layout, cells = self.layout, line.cells
        if len(cells) == layout.width and not layout.void:
            return
        extra = [j for j, cell in enumerate(cells) if (j >= layout.width or j in layout.void) and cell.strip()]
        if extra:
            column, comparison = extra[0], "more"
        elif len(cells) < self.needed:
            column, comparison = len(cells), "fewer"
        else:
            return
        flags = "--delimiter and --no-quotes" if '"' in line.text[0] else "--delimiter"
        raise ValueError(
            f"line {line.number}, column {column + 1}: this line has {comparison} cells than the table's "
            f"{self.needed}; fix it, or see {flags}"
        )

    def _check_row_number(self, line: Line) -> None:
        """An index that starts with an integer must go on so."""
        label = line.cells[0]
        if self.numbered is None:
            self.numbered = is_integer(label)
        is_allowed_total = self.options.totals and is_summary_label(label)
        if self.numbered and not is_integer(label) and not is_allowed_total:
            raise ValueError(
                f"line {line.number}, column 1 holds {label[:40]!r} in place of a row number; "
                "delete any total, or see --totals"
            )

    def _place(self, number: int, j: int, first_cell: str = "") -> str:
        layout = self.layout
        hints = [repr(layout.names[j][:40])] if layout.names else []
        if not layout.names and number == layout.first_line:
            hints.append("read as data; see --header and --skip")
        if j == 0 and first_cell.startswith("#") and is_number(first_cell[1:]):
            hints.append("see --comments")
        place = f"line {number}, column {j + 1}"
        return f"{place} ({'; '.join(hints)})" if hints else place

    def _converted(self, piece: list[Line]) -> HostArray:
        columns = self.numeric_columns

        def place(k: int) -> str:
            line = piece[k // len(columns)]
            return self._place(line.number, columns[k % len(columns)], line.cells[0])

        cells = [line.cells[j] for line in piece for j in columns]
        gaps = [k for k, cell in enumerate(cells) if is_gap(cell)] if self.options.drops_missing else []
        for k in gaps:
            cells[k] = "0"
        numbers = self.numerals.convert(cells, place)
        numbers[gaps] = np.nan
        words = {k: _words([line.cells[self.chosen[k]] for line in piece]) for k in self.labels}
        return self._with_labels(numbers.reshape(len(piece), len(columns)), words, [line.number for line in piece])

    def _with_labels(self, numbers: HostArray, words: Mapping[int, Words], lines: Sequence[int]) -> HostArray:
        """All the chosen columns. A label gets the next free number when it is first met."""
        if not self.labels:
            return numbers
        values = np.empty((len(numbers), len(self.chosen)))
        values[:, self.numeric_places] = numbers
        for k, known in self.labels.items():
            cells = [cell.strip() for cell in words[k].distinct]
            codes = [np.nan if is_missing_label(cell) else known.setdefault(cell, len(known)) for cell in cells]
            values[:, k] = np.array(codes)[words[k].places]
        if not self.options.drops_missing and np.isnan(values).any():
            row, k = np.argwhere(np.isnan(values))[0].tolist()
            raise ValueError(f"{self._place(lines[row], self.chosen[k])} has no value; fill it, or pass --missing drop")
        return values


def _words(cells: list[str]) -> Words:
    places: dict[str, int] = {}
    numbers = [places.setdefault(cell, len(places)) for cell in cells]
    return Words(list(places), np.array(numbers))
