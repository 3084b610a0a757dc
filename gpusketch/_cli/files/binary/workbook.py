"""An .xlsx sheet. It becomes a text table with a line for each row, so that the same rules hold for both."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ...._base.errors import import_extra
from ...._base.progress import progress_bar
from ..keys import chosen_key
from ..limits import check_room
from ..options import ReadOptions
from ..source import ByteSource
from ..table import Table
from ..text.decoding import Text
from ..text.delimited import read_table

_MOST_ROWS = 2**20  # Excel's own limit
_NEVER_CALCULATED = "=a formula that was never calculated"


@dataclass
class _Sheet:
    """Rows and columns count from 0."""

    lines: list[bytes] = field(default_factory=list)  # with tabs between the cells
    text_rows: set[int] = field(default_factory=set)  # those in which no cell is a number
    formulas: dict[int, list[int]] = field(default_factory=lambda: defaultdict(list))  # the columns of each row's


def read_workbook(path: Path, options: ReadOptions) -> Table:
    openpyxl = import_extra("openpyxl", "io")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of styles and extensions that openpyxl would not save again
        with closing(openpyxl.load_workbook(file, read_only=True, keep_links=False)) as book:
            sizes = {sheet.title: f"{sheet.max_row or '?'} rows" for sheet in book.worksheets}
            filled = {name: size for name, size in sizes.items() if _is_filled(book[name])}
            name = chosen_key(filled, options.key, "sheets")
            sheet = _read_sheet(book[name], {}, options)
        if sheet.formulas:  # openpyxl gives either the formulas or their values
            with closing(openpyxl.load_workbook(file, read_only=True, keep_links=False, data_only=True)) as book:
                sheet = replace(_read_sheet(book[name], sheet.formulas, options), formulas=sheet.formulas)
            if _awaits_calculation(path):
                _mark_placeholders(sheet)
    text_lines = frozenset(row + 1 for row in sheet.text_rows)
    return read_table(_as_text(sheet.lines), replace(options, delimiter="\t", quotes=False), text_lines)


def _as_text(lines: list[bytes]) -> Text:
    tabs = max(line.count(b"\t") for line in lines)
    check_room(f"its sheet of {len(lines):,}×{tabs + 1:,} cells", 8 * len(lines) * (tabs + 1))
    data = b"".join(line + b"\t" * (tabs - line.count(b"\t")) + b"\n" if line else b"\n" for line in lines)
    return Text(ByteSource(lambda: nullcontext(io.BytesIO(data)), len(data)), "utf-8", "strict", None)


def _is_filled(sheet: Any) -> bool:
    return any(_text(cell.value, ".") for row in _rows(sheet) for cell in row)


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs state too few rows, and openpyxl would stop there
    if hasattr(sheet, "_get_row"):
        # openpyxl pads a row up to its last cell, which may be one that is only formatted, 16,000 columns away.
        def without_empty_cells(cells: list[dict[str, Any]], *args: Any) -> Any:
            filled = [cell for cell in cells if cell["value"] is not None or cell["data_type"] != "n"]
            return type(sheet)._get_row(sheet, filled, *args)

        sheet._get_row = without_empty_cells
    for number, row in enumerate(sheet.iter_rows(), 1):
        if number > _MOST_ROWS:
            raise ValueError(f"a sheet has more than Excel's {_MOST_ROWS:,} rows; save it as CSV")
        yield row


def _text(value: Any, decimal_mark: str) -> str:
    if not isinstance(value, float):
        return "" if value is None else " ".join(str(value).replace("\t", " ").splitlines())
    if value.is_integer():
        return str(int(value))
    # With an exponent, so that 1.234 is never taken for thousands.
    text = repr(value).replace(".", decimal_mark)
    return text if "e" in text else f"{text}e0"


def _read_sheet(source: Any, formulas: dict[int, list[int]], options: ReadOptions) -> _Sheet:
    """The cells in `formulas` should hold a formula's value."""
    sheet, size = _Sheet(), 0
    with progress_bar(options.progress, 0, unit="row") as bar:
        for i, row in enumerate(_rows(source)):
            cells = [_text(cell.value, options.decimal or ".") for cell in row]
            for j in formulas.get(i, ()):
                cells += [""] * (j + 1 - len(cells))
                if j >= len(row) or (row[j].value is None and row[j].data_type == "n"):
                    cells[j] = _NEVER_CALCULATED
            if own := [j for j, cell in enumerate(row) if cell.data_type == "f"]:
                sheet.formulas[i] = own
            if not any(isinstance(cell.value, int | float) for cell in row):
                sheet.text_rows.add(i)
            sheet.lines.append("\t".join(cells).rstrip("\t").encode())
            size += len(sheet.lines[-1])
            check_room(f"the text of its first {i + 1:,} rows", 2 * size, "use fewer rows")
            bar.update(1)
    return sheet


def _awaits_calculation(path: Path) -> bool:
    """Whether it asks the next program that opens it to calculate everything. openpyxl says so of every file."""
    with zipfile.ZipFile(path) as archive:
        return bool(re.search(rb"""fullCalcOnLoad=["'](1|true)""", archive.read("xl/workbook.xml")))


def _mark_placeholders(sheet: _Sheet) -> None:
    """Libraries that cannot calculate store a 0 for each formula. So a column's formulas count only if one is not 0."""
    cells = {i: sheet.lines[i].split(b"\t") for i in sheet.formulas}
    calculated = {j for i, columns in sheet.formulas.items() for j in columns if cells[i][j : j + 1] != [b"0"]}
    for i, columns in sheet.formulas.items():
        for j in set(columns) - calculated:
            cells[i][j] = _NEVER_CALCULATED.encode()
        sheet.lines[i] = b"\t".join(cells[i])
