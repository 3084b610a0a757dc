"""An .xlsx sheet. It becomes a text table with a line for each row, so that the same rules hold for both."""

import io
import warnings
from collections.abc import Iterator
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..._base.errors import import_extra
from ..._base.progress import progress_bar
from ..._base.types import HostArray
from .columns import NamedArray
from .keys import chosen_key
from .limits import check_room
from .options import ReadOptions
from .source import Source
from .table import read_table
from .text import Text

_MOST_ROWS = 2**20  # Excel's own limit
_Place = tuple[int, int]


def read_workbook(path: Path, options: ReadOptions) -> HostArray | NamedArray:
    openpyxl = import_extra("openpyxl", "io")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of styles and extensions that openpyxl would not save again
        with closing(openpyxl.load_workbook(file, read_only=True, keep_links=False)) as book:
            sheets = {sheet.title: f"{sheet.max_row or '?'} rows" for sheet in book.worksheets}
            filled = {
                name: words for name, words in sheets.items() if any(any(map(_text, row)) for row in _rows(book[name]))
            }
            name = chosen_key(filled, options.key, "sheets")
            lines, formulas = _lines(book[name], set(), options)
        if formulas:  # openpyxl gives either the formulas or their values
            with closing(openpyxl.load_workbook(file, read_only=True, keep_links=False, data_only=True)) as book:
                lines, _ = _lines(book[name], formulas, options)
    width = max(count for count, _ in lines)
    check_room(f"its sheet of {len(lines):,}×{width:,} cells", 8 * len(lines) * width)
    data = b"".join(line + b"\t" * (width - count) + b"\n" if count else b"\n" for count, line in lines)
    text = Text(Source(lambda: nullcontext(io.BytesIO(data)), len(data)), "utf-8", "strict", None)
    # Numbers are written with a point, so --decimal could only make them wrong.
    return read_table(text, replace(options, delimiter="\t", decimal=None, quotes=False))


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs state too few rows, and openpyxl would stop there
    for number, row in enumerate(sheet.iter_rows(), 1):
        if number > _MOST_ROWS:
            raise ValueError(f"a sheet has more than Excel's {_MOST_ROWS:,} rows; save it as CSV")
        yield row


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, float):  # with an exponent, so that 1.234 is never taken for thousands
        return str(int(value)) if value.is_integer() else repr(value) + "e0" * ("e" not in repr(value))
    return "" if value is None else " ".join(str(value).replace("\t", " ").splitlines())


def _lines(sheet: Any, valued: set[_Place], options: ReadOptions) -> tuple[list[tuple[int, bytes]], set[_Place]]:
    """Each row's width and text, and the places of formulas. The cells in `valued` should hold a formula's value."""
    lines, formulas, size = [], set[_Place](), 0
    with progress_bar(options.progress, 0, unit="row") as bar:
        for i, row in enumerate(_rows(sheet)):
            cells = list(map(_text, row))
            for j, cell in enumerate(row):
                if cell.data_type == "f":
                    formulas.add((i, j))
                elif cell.value is None and cell.data_type == "n" and (i, j) in valued:
                    cells[j] = "=a formula that was never calculated"
            line = "\t".join(cells).rstrip("\t").encode()
            lines.append((line.count(b"\t") + bool(line), line))
            check_room(f"the text of its first {i + 1:,} rows", 2 * (size := size + len(line)), "use fewer rows")
            bar.update(1)
    return lines, formulas
