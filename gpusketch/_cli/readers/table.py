"""Text tables, as people save them."""

import itertools
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from ..._base.threads import thread_count
from ..._base.types import HostArray
from .body import Body
from .columns import Table
from .layout import Layout, find_layout, guess_delimiter
from .limits import check_dense, check_room
from .lines import split
from .numbered_names import refuse_text_above_numbers
from .options import ReadOptions
from .quick import Parsed, State, quick_parser, state_of
from .selection import Columns, Selection
from .strays import counts_rows, holds_coordinates, note_row_numbers
from .text import Text, lines_of
from .totals import without_totals

_MOST_THREADS = 8
_WORTH_PYARROW = 2**19  # bytes that take as long to read as pyarrow takes to import


def read_table(text: Text, options: ReadOptions, text_lines: frozenset[int] = frozenset()) -> Table:
    """`text_lines` are those of a sheet in which no cell has the type of a number."""
    sample = text.sample(options.skip)
    delimiter = options.delimiter or guess_delimiter(sample, options)
    lines = split(sample, delimiter, options)
    layout = find_layout(lines, delimiter, options)
    if options.header is None and layout.first_line in text_lines:
        refuse_text_above_numbers(
            [line for line in lines if line.number >= layout.first_line], layout.heading, text_lines
        )
    usable = [j for j in range(layout.index, layout.width) if j not in layout.void]
    selection = _selection(layout, usable, options)
    chosen = [usable[k] for k in selection.positions]
    expected = min(text.estimated_count(b"\n", b"\r"), text.source.size // (len(chosen) + layout.width - 1))
    check_room(f"its matrix of about {expected:,}×{len(chosen):,}", 8 * expected * len(chosen))

    body = Body(layout, chosen, selection.labelled, delimiter, options)
    matrix = _stacked(_pieces(text, body), expected, len(chosen))
    body.finish()
    if options.columns is None and options.header is None and not (layout.heading and _has_names(layout)):
        _refuse_coordinates(matrix, layout)
    names = tuple(layout.names[j] for j in chosen) if layout.names else None
    table = Table(matrix, names, selection.positions, {k: list(places) for k, places in body.labels.items()})
    table = without_totals(table, body.suspects, bool(set(body.label_columns) - layout.numeric), options)
    note_row_numbers(table, options)
    if not names and options.columns is None and options.exclude is None and counts_rows(table):
        raise ValueError(
            f"line {layout.first_line}, column 1 and the cells below count the rows, so they could be an index "
            f"or data; pass --columns 1-{len(chosen) - 1} or --columns 0-{len(chosen) - 1}"
        )
    if layout.index:
        options.note("the unnamed first column is taken as an index and left out")
    return table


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


def _pieces(text: Text, body: Body) -> Iterator[HostArray]:
    """Threads parse the next blocks on trust. A result counts if `body` is in the same state when its turn comes."""
    parser = quick_parser(body) if text.source.size >= _WORTH_PYARROW else None
    threads, blocks = min(thread_count(), _MOST_THREADS), text.blocks()
    waiting = deque[tuple[bytes, State, Future[Parsed | None] | None]]()

    def more() -> list[str]:
        return lines_of(waiting.popleft()[0] if waiting else next(blocks, b""))

    with ThreadPoolExecutor(threads) as pool:
        while True:
            for block in itertools.islice(blocks, (2 * threads if body.rows else 1) - len(waiting)):
                state = state_of(body)
                waiting.append(
                    (block, state, pool.submit(parser.parse, block, state) if parser and body.rows else None)
                )
            if not waiting:
                return
            block, state, job = waiting.popleft()
            parsed = job.result() if job else None
            if parser and job and state != state_of(body):
                parsed = parser.parse(block, state_of(body))
            if parsed is None:
                yield from body.read(lines_of(block), more)
            else:
                yield body.take_over(parsed.values, parsed.words, parsed.suspects)


def _stacked(pieces: Iterator[HostArray], expected: int, width: int) -> HostArray:
    """Without a second copy. Spare rows are never touched, so they take no memory."""
    matrix, count = np.empty((expected + expected // 8 + 1, width)), 0
    for piece in pieces:
        if count + len(piece) > len(matrix):
            check_dense(count + len(piece), width)
            matrix.resize((count + count // 4 + len(piece), width), refcheck=False)
        matrix[count : count + len(piece)] = piece
        count += len(piece)
    return matrix[:count]
