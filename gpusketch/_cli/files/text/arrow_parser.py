"""Plain blocks of a text table, by pyarrow. A block is declined unless `Body` would read it the same way."""

import codecs
import importlib
import re
from typing import Any, NamedTuple

import numpy as np

from ...._base.types import HostArray
from ..numerals import GAPS
from ..totals import SUMMARY_LABEL, SUMMARY_WORD
from .body import Body, Words
from .lines import is_closed

_TRUE, _FALSE = ["true", "True", "TRUE"], ["false", "False", "FALSE"]
_OTHER_BLANKS = b"\x0b", b"\x0c", b"\x1c", b"\x1d", b"\x1e", b"\x1f"
_BLANK = r"^[ \t]*$"
_ROW_NUMBER = r"^ *-?[0-9]+ *$"
_NO_COMMENT = r"^ *([^ #]|$)"
# For the mark that is assumed so far, the cells that neither prove one nor raise a first doubt.
_PROVES_NOTHING = {None: r"^[^.]*$", ",": r"^[^.]*$", ".": r"^[^.]*$|^[ \t]*[-+]?[1-9][0-9]{0,2}\.[0-9]{3}[ \t]*$"}


class ParserState(NamedTuple):
    """What the rows so far have shown, as far as it bears on the next."""

    mark: str | None
    assumed_mark: str | None
    numbered: bool | None


class Parsed(NamedTuple):
    values: HostArray  # of the numeric columns
    words: dict[int, Words]  # for each place among the chosen columns that holds labels
    suspects: dict[int, str]  # the labels of the rows that may be totals


def state_of(body: Body) -> ParserState:
    return ParserState(*body.numerals.belief, body.numbered)


class QuickParser:
    """`parse` changes nothing, so several threads may run it."""

    def __init__(self, body: Body) -> None:
        self.arrow: Any = importlib.import_module("pyarrow")
        self.csv: Any = importlib.import_module("pyarrow.csv")
        self.layout = body.layout
        self.chosen = body.numeric_columns
        self.label_columns = body.label_columns
        self.labelled = {k: body.chosen[k] for k in body.labels}
        self.gaps = sorted({*GAPS, *map(str.upper, GAPS), "NaN", "None"}) if body.options.drops_missing else []
        self.delimiter = body.splitter.delimiter
        self.quotes = body.options.quotes is not False
        self.names = list(map(str, range(self.layout.width)))
        self.read = list(dict.fromkeys(self.chosen))
        self.texts = sorted({0, *self.label_columns, *self.labelled.values(), *self.layout.void} - set(self.read))
        self.truths = self.layout.truths & set(self.read)

    def parse(self, block: bytes, state: ParserState) -> Parsed | None:
        if self.gaps and _has_blank_line(block):  # pyarrow would give it a row of missing values
            return None
        if len(self.read) < self.layout.width and not self._splits_alike(block):
            return None
        if self.delimiter == " " and (b"\t" in block or self._is_padded(block)):
            # pyarrow splits at every single space, so runs of blanks are first reduced to one.
            if b'"' in block or any(blank in block for blank in _OTHER_BLANKS):
                return None
            block = b"\n".join([b" ".join(line.split()) for line in block.splitlines()]) + b"\n"
            if self.gaps and _has_blank_line(block):
                return None
        try:
            return self._parsed(block, state)
        except self.arrow.ArrowInvalid:
            return None

    def _is_padded(self, block: bytes) -> bool:
        """Whether some space stands at an end of the block, or beside another blank."""
        codes = np.frombuffer(block, np.uint8)
        spaces = codes == ord(" ")
        blanks = codes <= ord(" ")
        return bool(spaces[0] or spaces[-1] or (spaces[1:] & blanks[:-1]).any() or (spaces[:-1] & blanks[1:]).any())

    def _splits_alike(self, block: bytes) -> bool:
        """Numbers would show any difference, but cells that are not read do not."""
        if not block.isascii() and codecs.BOM_UTF8 in block:
            return False
        if self.delimiter == " ":  # Python strips every kind of blank from a line's ends
            return not any(blank in block for blank in _OTHER_BLANKS) and (
                block.isascii() or not re.search(r"[^\S \t\r\n]", block.decode())
            )
        codes = np.frombuffer(block, np.uint8)
        if not self.quotes or b'"' not in block or not ((codes[:-1] == ord(" ")) & (codes[1:] == ord('"'))).any():
            return True
        return not re.search(rb'(?:^|[\r\n%s]) +"' % re.escape(self.delimiter.encode()), block)

    def _table(self, block: bytes, types: dict[int, Any], mark: str) -> Any:
        columns = {self.names[j]: kind for j, kind in types.items()}
        return self.csv.read_csv(
            self.arrow.BufferReader(block),
            self.csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=self.names),
            self.csv.ParseOptions(
                delimiter=self.delimiter, quote_char='"' if self.quotes else False, ignore_empty_lines=False
            ),
            self.csv.ConvertOptions(
                check_utf8=False,
                column_types=columns,
                include_columns=list(columns),
                null_values=self.gaps,
                true_values=_TRUE,
                false_values=_FALSE,
                decimal_point=mark,
            ),
        )

    def _parsed(self, block: bytes, state: ParserState) -> Parsed | None:
        types = {j: self.arrow.bool_() if j in self.truths else self.arrow.float64() for j in self.read}
        types |= dict.fromkeys(self.texts, self.arrow.string())
        table = self._table(block, types, state.mark or ".")
        if self.quotes and b'"' in block and not self._has_a_row_a_line(block, table.num_rows):
            return None
        if self._bears_on_decimal_mark(block, state) or not self._has_plain_unread_cells(table, block, state):
            return None
        values = self._values(table)
        if values is None:
            return None
        words = {k: _words(table[self.names[j]]) for k, j in self.labelled.items()}
        return Parsed(values, words, self._suspects(table))

    def _bears_on_decimal_mark(self, block: bytes, state: ParserState) -> bool:
        """While the mark is open, `Body` must see every cell that could settle it."""
        if state.mark is not None or b"." not in block:
            return False
        cells = self._table(block, dict.fromkeys(self.read, self.arrow.string()), ".")
        return not all(_matches(column, _PROVES_NOTHING[state.assumed_mark]).all() for column in cells.columns)

    def _has_plain_unread_cells(self, table: Any, block: bytes, state: ParserState) -> bool:
        """Void columns must be blank. An unread first column must keep its row numbers, and start no comment."""
        patterns = dict.fromkeys(self.layout.void, _BLANK)
        if 0 in self.texts and 0 not in patterns:
            if state.numbered:
                patterns[0] = _ROW_NUMBER
            elif b"#" in block:
                patterns[0] = _NO_COMMENT
        return all(_matches(table[self.names[j]], pattern).all() for j, pattern in patterns.items())

    def _values(self, table: Any) -> HostArray | None:
        """None if a cell is infinite or NaN, and is no allowed gap."""
        columns = []
        for j in self.chosen:
            column = table[self.names[j]]
            columns.append(column.cast("float64") if j in self.truths else column)
        names = list(map(str, range(len(columns))))
        (batch,) = self.arrow.Table.from_arrays(columns, names).combine_chunks().to_batches()
        values: HostArray = batch.to_tensor(null_to_nan=bool(self.gaps), row_major=True).to_numpy()
        not_finite = values.size - np.count_nonzero(np.isfinite(values))
        gaps = sum(column.null_count for column in columns)
        return values if not_finite == gaps else None

    def _suspects(self, table: Any) -> dict[int, str]:
        """The label of each row that may be a total. Of several, the leftmost is kept."""
        labels = dict[int, str]()
        for j in reversed(self.label_columns):
            column = table[self.names[j]]
            if not _matches(self._joined(column), SUMMARY_WORD).any():  # One search is far quicker than one a cell.
                continue
            for row in np.flatnonzero(_matches(column, SUMMARY_LABEL)).tolist():
                labels[row] = column[row].as_py().strip()
        return labels

    def _joined(self, column: Any) -> Any:
        """All the cells as one."""
        cells = column.combine_chunks()
        _, ends, text = cells.buffers()
        span = np.frombuffer(ends, np.int32)[[cells.offset, cells.offset + len(cells)]]
        return self.arrow.chunked_array([self.arrow.StringArray.from_buffers(1, self.arrow.py_buffer(span), text)])

    def _has_a_row_a_line(self, block: bytes, rows: int) -> bool:
        codes = np.frombuffer(block, np.uint8)
        breaks = codes[:-1] == ord("\n")  # between lines, so the last byte does not count
        if b"\r" in block:
            breaks |= (codes[:-1] == ord("\r")) & (codes[1:] != ord("\n"))
        starts = np.flatnonzero(breaks) + 1
        return rows == len(starts) + 1 and is_closed(block[starts.max(initial=0) :].decode(), self.delimiter)


def _has_blank_line(block: bytes) -> bool:
    return block.startswith((b"\n", b"\r")) or any(mark in block for mark in (b"\n\n", b"\n\r", b"\r\r"))


def _words(column: Any) -> Words:
    coded = column.combine_chunks().dictionary_encode()
    places = np.frombuffer(coded.indices.buffers()[1], np.int32, len(coded))
    return Words(coded.dictionary.to_pylist(), places)


def _matches(column: Any, pattern: str) -> HostArray:
    found = importlib.import_module("pyarrow.compute").match_substring_regex(column, pattern).combine_chunks()
    # From the bitmap itself, since `to_numpy` would import pandas.
    bits = np.unpackbits(np.frombuffer(found.buffers()[1], np.uint8), bitorder="little")
    return bits[found.offset : found.offset + len(found)].view(bool)


def quick_parser(body: Body) -> QuickParser | None:
    delimiter = body.splitter.delimiter
    if not delimiter.isascii() or delimiter in '"\r\n\0' or not body.numeric_columns:
        return None
    if any(body.chosen[k] in body.numeric_columns for k in body.labels):  # pyarrow reads a column in one type
        return None
    try:
        return QuickParser(body)
    except ImportError:
        return None
