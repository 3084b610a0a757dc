"""Text tables, as people save them."""

import itertools
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from ...._base.threads import thread_count
from ...._base.types import HostArray
from ..limits import check_dense, check_room
from ..options import ReadOptions
from ..row_numbers import counts_rows, holds_coordinates, note_row_numbers
from ..selection import Columns, Selection
from ..table import Table
from ..totals import without_totals
from .arrow_parser import Parsed, ParserState, quick_parser, state_of
from .body import Body
from .decoding import Text, lines_of
from .delimiter import guess_delimiter
from .layout import Layout, find_layout
from .lines import split
from .numeric_headers import refuse_text_above_numbers

_MOST_THREADS = 8  # each holds two blocks, and one thread reads for all
_WORTH_PYARROW = 2**19  # bytes that take as long to read as pyarrow takes to import


def read_table(text: Text, options: ReadOptions, text_lines: frozenset[int] = frozenset()) -> Table:
    """`text_lines` are those of a sheet in which no cell has the type of a number."""
    sample = text.sample(options.skip)
    delimiter = options.delimiter or guess_delimiter(sample, options)
    lines = split(sample, delimiter, options)
    layout = find_layout(lines, delimiter, options)
    if options.header is None and layout.first_line in text_lines:
        rows = [line for line in lines if line.number >= layout.first_line]
        refuse_text_above_numbers(rows, layout.heading, text_lines)

    first_column = 1 if layout.index else 0
    usable = [j for j in range(first_column, layout.width) if j not in layout.void]
    selection = _selection(layout, usable, options)
    chosen = [usable[k] for k in selection.positions]

    # A row takes at least one byte for each cell that is read, and one for each delimiter.
    most_rows = text.source.size // (len(chosen) + layout.width - 1)
    expected_rows = min(text.estimated_count(b"\n", b"\r"), most_rows)
    check_room(f"its matrix of about {expected_rows:,}×{len(chosen):,}", 8 * expected_rows * len(chosen))

    body = Body(layout, chosen, selection.labelled, delimiter, options)
    matrix = _stacked(_pieces(text, body), expected_rows, len(chosen))
    body.finish()
    if options.columns is None and options.header is None and not _has_names(layout):
        _refuse_coordinates(matrix, layout)

    names = tuple(layout.names[j] for j in chosen) if layout.names else None
    labels = {k: list(places) for k, places in body.labels.items()}
    table = Table(matrix, names, selection.positions, labels)
    has_text_column = bool(set(body.label_columns) - layout.numeric)
    table = without_totals(table, body.suspects, has_text_column, options)
    _check_for_index(table, layout, options)
    return table


def _check_for_index(table: Table, layout: Layout, options: ReadOptions) -> None:
    note_row_numbers(table, options)
    has_chosen_columns = options.columns is not None or options.exclude is not None
    if not table.names and not has_chosen_columns and counts_rows(table):
        last = len(table.positions) - 1
        raise ValueError(
            f"line {layout.first_line}, column 1 and the cells below count the rows, so they could be an index "
            f"or data; pass --columns 1-{last} or --columns 0-{last}"
        )
    if layout.index:
        options.note("the unnamed first column is taken as an index and left out")


def _has_names(layout: Layout) -> bool:
    """As against a comment of Matrix Market's, or the rest of its banner, with three words in it."""
    return layout.heading is not None and not layout.heading.text[0].lstrip().startswith(("%", "coordinate"))


def _refuse_coordinates(matrix: HostArray, layout: Layout) -> None:
    if holds_coordinates(matrix):
        raise ValueError(
            f"line {layout.first_line} could give the size of a Matrix Market file that has lost its banner; put "
            "'%%MatrixMarket matrix coordinate real general' first, or pass --columns 0-2 if it is a table"
        )


def _selection(layout: Layout, usable: list[int], options: ReadOptions) -> Selection:
    """Among the usable columns."""
    if not usable:
        raise ValueError(f"line {layout.first_line} holds no data, only what is taken as an index; see --header")
    names = layout.names and [layout.names[j] for j in usable]
    texts = [k for k, j in enumerate(usable) if j in layout.texts]
    selection = Columns(len(usable), names, texts).select(options)
    if options.columns is None and names and (unnamed := [k for k in selection.positions if not names[k]]):
        raise ValueError(
            f"line {layout.first_line}, column {usable[unnamed[0]] + 1} has no name above it, so it could be an index "
            "or data; name it, or choose with --columns"
        )
    return selection


class _Pending(NamedTuple):
    block: bytes
    state: ParserState  # of `Body` when the block was handed to a thread
    job: Future[Parsed | None] | None


def _pieces(text: Text, body: Body) -> Iterator[HostArray]:
    """Threads parse the next blocks on trust. A result counts if `body` is in the same state when its turn comes."""
    parser = quick_parser(body) if text.source.size >= _WORTH_PYARROW else None
    threads = min(thread_count(), _MOST_THREADS)
    blocks = text.blocks()
    waiting = deque[_Pending]()

    def more_lines() -> list[str]:
        """For a quoted cell that runs on into the next block."""
        return lines_of(waiting.popleft().block if waiting else next(blocks, b""))

    def read_ahead() -> None:
        # Until the first row has been met, `body` must see every line itself.
        ahead = 2 * threads if body.rows else 1
        for block in itertools.islice(blocks, ahead - len(waiting)):
            state = state_of(body)
            job = pool.submit(parser.parse, block, state) if parser and body.rows else None
            waiting.append(_Pending(block, state, job))

    def result_of(pending: _Pending) -> Parsed | None:
        if parser is None or pending.job is None:
            return None
        parsed = pending.job.result()
        state = state_of(body)
        return parsed if state == pending.state else parser.parse(pending.block, state)

    with ThreadPoolExecutor(threads) as pool:
        read_ahead()
        while waiting:
            pending = waiting.popleft()
            parsed = result_of(pending)
            if parsed is None:
                yield from body.read(lines_of(pending.block), more_lines)
            else:
                yield body.take_over(parsed.values, parsed.words, parsed.suspects)
            read_ahead()


def _stacked(pieces: Iterator[HostArray], expected: int, width: int) -> HostArray:
    """Without a second copy. Spare rows are never touched, so they take no memory."""
    matrix = np.empty((expected + expected // 8 + 1, width))
    count = 0
    for piece in pieces:
        if count + len(piece) > len(matrix):
            check_dense(count + len(piece), width)
            matrix.resize((count + count // 4 + len(piece), width), refcheck=False)
        matrix[count : count + len(piece)] = piece
        count += len(piece)
    return matrix[:count]
