"""Lines of a text table to cells, with what is needed to tell later whether a row was lost."""

import csv
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...._base.errors import counted
from ..numerals import is_number
from ..options import ReadOptions
from .cells import is_sheet_error

_LONGEST_CELL = 2**24  # characters; it stops a quote that is never closed
QUOTE_ADVICE = "close it, or pass --no-quotes if quotes are plain characters here"


class Line(NamedTuple):
    number: int
    cells: list[str]
    comment: bool
    text: list[str]  # as in the file: several lines where a quoted cell runs on
    unclosed: bool  # whether the text ended within a quote

    @property
    def is_filled(self) -> bool:
        return any(cell.strip(" \t\x1a\u00a0") for cell in self.cells)


@dataclass
class Splitter:
    delimiter: str  # a space stands for any run of blanks
    options: ReadOptions
    number: int = 1  # of the next line

    def lines(self, text: Iterable[str], more: Callable[[], list[str]] = list) -> Iterator[Line]:
        """`more` is asked for further text only while a quote is open."""
        held, unclosed = list[str](), False

        def fed(pending: Iterable[str]) -> Iterator[str]:
            nonlocal unclosed
            while True:
                for line in pending:
                    held.append(line)
                    yield self._prepared(line) if len(held) == 1 else self._spaced(line)
                if not held or not (pending := more()):
                    unclosed = bool(held)
                    return

        csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
        quoting: Any = csv.QUOTE_NONE if self.options.quotes is False else csv.QUOTE_MINIMAL
        try:
            for cells in csv.reader(fed(text), delimiter=self.delimiter, skipinitialspace=True, quoting=quoting):
                comment = bool(cells) and cells[0].startswith("#") and self._is_comment(cells, held[0])
                line = Line(self.number, cells, comment, held.copy(), unclosed)
                self.number += len(held)
                held.clear()
                yield line
        except csv.Error as error:
            raise ValueError(
                f"line {self.number} cannot be split into cells ({error}); if it opens a quote, {QUOTE_ADVICE}"
            ) from error

    def unquoted_cells(self, line: str) -> list[str]:
        return line.split() if self.delimiter == " " else line.rstrip("\r\n").split(self.delimiter)

    def _spaced(self, line: str) -> str:
        return line.replace("\t", " ").strip() if self.delimiter == " " else line

    def _prepared(self, line: str) -> str:
        if self.number <= self.options.skip:
            return ""
        line = self._spaced(line)
        if '"' in line and line.lstrip(" ").startswith("#") and self._is_comment(self.unquoted_cells(line), line):
            # A quote in a comment must not run on into the rows below.
            return line if is_closed(line, self.delimiter) else line.replace('"', "")
        return line

    def _is_comment(self, cells: list[str], text: str) -> bool:
        if self.options.comments is False or is_sheet_error(cells[0]):
            return False
        quoted = text.lstrip(" \t").startswith('"')
        numbers = any(map(is_number, cells))
        if quoted and numbers:
            return False
        if self.options.comments:
            return True
        overflowed = self.delimiter != " " and len(cells) > 1 and all(set(cell.strip()) == {"#"} for cell in cells)
        return not overflowed and (cells[0].lstrip()[1:2] in ("", " ") or not numbers)


def is_closed(line: str, delimiter: str) -> bool:
    """Whether no quote is open at the end of this line."""
    return len(list(csv.reader([line, "next"], delimiter=delimiter, skipinitialspace=True))) == 2


def split(text: Iterable[str], delimiter: str, options: ReadOptions) -> list[Line]:
    """The lines that hold anything."""
    return [line for line in Splitter(delimiter, options).lines(text) if line.is_filled]


@dataclass
class Skipped:
    """The lines that were left out, by their kind."""

    counts: Counter[str] = field(default_factory=Counter)
    firsts: dict[str, str] = field(default_factory=dict)

    def add(self, kind: str, number: int, text: str) -> None:
        self.counts[kind] += 1
        if kind not in self.firsts:
            self.firsts[kind] = f"line {number}, {text.strip()[:40]!r}"

    def report(self, note: Callable[[str], None]) -> None:
        for kind, count in self.counts.items():
            example = f"first: {self.firsts[kind]}" if count > 1 else self.firsts[kind]
            note(f"skipped {counted(count, 'line')} {kind} ({example})")


def usual_width(lines: list[Line]) -> int:
    """The commonest number of cells in the lines that hold a number, or 0. Of two, it takes the one first met later."""
    widths = Counter(len(line.cells) for line in lines if any(map(is_number, line.cells)) and not line.comment)
    return max(reversed(widths), key=widths.__getitem__, default=0)
