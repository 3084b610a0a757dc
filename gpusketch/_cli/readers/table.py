"""Text tables, as people save them."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._base.types import HostArray
from .columns import chosen_positions
from .layout import Layout, Line, find_layout, guess_delimiter, is_comment, split
from .numerals import Numerals, is_integer

_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 300_000
_PIECE_CELLS = 100_000


@dataclass(frozen=True)
class TableOptions:
    """What the user has said about a text file; None leaves it to be found."""

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int = 0
    encoding: str | None = None


def _sample(lines: Iterator[str]) -> list[str]:
    sample, size, filled = [], 0, 0
    for line in lines:
        sample.append(line)
        size, filled = size + len(line), filled + (bool(line.strip()) and not line.startswith("#"))
        if filled >= _SAMPLE_LINES or (filled >= 30 and size > _SAMPLE_CHARACTERS):
            break
    return sample


def read_table(
    text: Iterable[str], columns: str | None, options: TableOptions, note: Callable[[str], None]
) -> tuple[HostArray, tuple[str, ...] | None]:
    rest = ("\n" if k < options.skip else line.lstrip("\ufeff") for k, line in enumerate(text))
    sample = _sample(rest)
    delimiter = options.delimiter or guess_delimiter(sample)
    layout = find_layout(list(split(sample, delimiter)), delimiter, options.header)
    usable = [j for j in range(layout.index, layout.width) if j not in layout.void]
    names = layout.names and [layout.names[j] for j in usable]
    chosen = [usable[k] for k in chosen_positions(columns, len(usable), names)]

    if columns is None and layout.names and (unnamed := [j for j in chosen if not layout.names[j]]):
        raise ValueError(
            f"line {layout.first_line}, column {unnamed[0] + 1} has no name above it, so it could be an index or data; "
            "name it, or choose with --columns"
        )

    lines = _data_lines(split(itertools.chain(sample, rest), delimiter), layout)
    numerals = Numerals(options.decimal, options.decimal is not None, point_is_usual=delimiter != ";")
    pieces = []
    while piece := list(itertools.islice(lines, max(1, _PIECE_CELLS // len(chosen)))):
        pieces.append(_converted(piece, chosen, layout, numerals))
    numerals.finish()
    matrix = np.concatenate(pieces)

    counts_rows = len(matrix) > 2 and matrix[0, 0] in (0, 1) and bool((np.diff(matrix[:, 0]) == 1).all())
    if counts_rows and columns is None and len(chosen) > 1:
        if not names:
            raise ValueError(
                f"line {layout.first_line}, column 1 and the cells below count the rows, so they could be an index "
                f"or data; pass --columns 1-{len(chosen) - 1} or --columns 0-{len(chosen) - 1}"
            )
        note(f"column {names[0]!r} counts the rows and is used as data; --columns can leave it out")
    if layout.index:
        note("the unnamed first column is taken as an index and left out")
    if layout.first_line > 1 + (names is not None):
        note(f"the data start in line {layout.first_line}")
    return matrix, layout.names and tuple(layout.names[j] for j in chosen)  # type: ignore[return-value]


def _data_lines(lines: Iterator[Line], layout: Layout) -> Iterator[Line]:
    needed, numbered = max(set(range(layout.width)) - layout.void) + 1, None
    for line in lines:
        if line.number < layout.first_line or is_comment(line):
            continue
        number, cells = line
        if len(cells) != layout.width or layout.void:
            extra = [j for j, cell in enumerate(cells) if (j >= layout.width or j in layout.void) and cell.strip()]
            if extra or len(cells) < needed:
                raise ValueError(
                    f"line {number}, column {extra[0] + 1 if extra else len(cells) + 1}: this line has "
                    f"{'more' if extra else 'fewer'} cells than the table's {needed}; fix it, or see --delimiter"
                )
        if layout.index:
            numbered = is_integer(cells[0]) if numbered is None else numbered
            if numbered and not is_integer(cells[0]):
                raise ValueError(
                    f"line {number}, column 1 holds {cells[0]!r} in place of a row number; delete any total"
                )
        yield line


def _converted(piece: list[Line], chosen: list[int], layout: Layout, numerals: Numerals) -> HostArray:
    def place(k: int) -> str:
        number, j = piece[k // len(chosen)].number, chosen[k % len(chosen)]
        if layout.names:
            return f"line {number}, column {j + 1} ({layout.names[j]!r})"
        return f"line {number}, column {j + 1}" + " (read as data; see --header and --skip)" * (
            number == layout.first_line
        )

    return numerals.convert([line.cells[j] for line in piece for j in chosen], place).reshape(len(piece), -1)
