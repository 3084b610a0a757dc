"""Cells to numbers, with the decimal mark settled by what the cells themselves prove."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._base.types import HostArray

GAPS = {"", "na", "n/a", "#n/a", "<na>", "n.a.", "nan", "-nan", "null", "none", "?", "-", "."}  # in place of a number
_TRUTHS = {"true": "1", "false": "0"}
_OTHER_MARK = {".": ",", ",": "."}
_SPACED = re.compile(r"[-+]?\d{1,3}([ '’\u00a0\u2009\u202f]\d{3})+(\.\d*|,\d+)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # a decimal, or thousands
# Fortran drops the letter from an exponent of three digits.
_WRITTEN = re.compile(
    r"([-+]?(?:[0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?![-+0-9])))(?:[eEdDqQ]([-+]?[0-9]+)|([-+][0-9]{2,3}))?"
)
_PLAIN = re.compile(r"[-+]?(\d+([.,]\d+|\.)?|[.,]\d+)([eEdD][-+]?\d+)?")


def _tidy(cell: str) -> str:
    text = cell.strip().replace("\u2212", "-")
    return re.sub(r"[^-+.,\d]", "", text) if _SPACED.fullmatch(text) else _TRUTHS.get(text.lower(), text)


def is_number(cell: str) -> bool:
    if _PLAIN.fullmatch(cell):
        return True
    text = _tidy(cell)
    return any(pattern.fullmatch(text) for pattern in (_PLAIN, *_GROUPED.values()))


def is_gap(cell: str) -> bool:
    return cell.strip().lower() in GAPS


def is_integer(cell: str) -> bool:
    return cell.strip().removeprefix("-").isdecimal()


def is_truth(cell: str) -> bool:
    return cell.strip().lower() in _TRUTHS


def plain_value(token: str) -> float | None:
    """A number as C or Fortran writes it."""
    if not (found := _WRITTEN.fullmatch(token)):
        return None
    return float(f"{found[1]}e{found[2] or found[3] or 0}")


@dataclass
class Numerals:
    mark: str | None  # the decimal mark, once it is given or proved
    grouping: bool  # whether the other mark is known to separate thousands
    point_is_usual: bool  # whether 1.234 may be taken as a decimal without proof
    doubt: tuple[str, str] | None = None  # the mark that was assumed so far, and the complaint about it

    @property
    def belief(self) -> tuple[str | None, str | None]:
        """The mark that is settled, or else the one that is assumed."""
        return self.mark, self.doubt[0] if self.doubt and not self.mark else None

    def convert(self, cells: list[str], place: Callable[[int], str]) -> HostArray:
        if self.mark is None:
            self._seek_proof(cells, place)
        mark = self.mark or (self.doubt[0] if self.doubt else ".")
        if (values := _plain_values(cells, mark)) is not None:
            return values
        # Some cell has grouped digits, or is no number and needs a message, so they are taken one at a time.
        self.grouping |= any("." in cell and "," in cell and _GROUPED[mark].fullmatch(_tidy(cell)) for cell in cells)
        return np.array([self._value(cell, mark, place, k) for k, cell in enumerate(cells)])

    def finish(self) -> None:
        if self.mark is None and self.doubt and not (self.doubt[0] == "." and self.point_is_usual):
            raise ValueError(self.doubt[1])

    def _seek_proof(self, cells: list[str], place: Callable[[int], str]) -> None:
        acted_on = self.doubt
        for k, cell in enumerate(cells):
            if ("." not in cell and "," not in cell) or not is_number(cell):
                continue
            text = _tidy(cell)
            last = max(".,", key=text.rfind)
            if _EITHER.fullmatch(text) and text == cell.strip():
                self.doubt = self.doubt or (last, _ambiguous(place(k), cell))
                continue
            self.mark = _OTHER_MARK[last] if text.count(last) > 1 else last
            self.grouping = _OTHER_MARK[self.mark] in text
            if acted_on and acted_on[0] != self.mark:
                raise ValueError(acted_on[1])
            return

    def _value(self, cell: str, mark: str, place: Callable[[int], str], k: int) -> float:
        text = _tidy(cell)
        if is_gap(text):
            content = f"holds {text!r}" if text else "is empty"
            raise ValueError(
                f"{place(k)} {content}; fill it, pass --missing drop, or leave the column out with --exclude"
            )
        if not is_number(text):
            raise ValueError(
                f"{place(k)} holds {text[:40]!r}, not a finite number; fix it, pass the column to --categorical, "
                "or leave it out with --exclude or --columns"
            )
        if _OTHER_MARK[mark] in text:
            if not _GROUPED[mark].fullmatch(text):
                raise ValueError(
                    f"{place(k)} holds {text!r}, but the decimal mark is {mark!r} elsewhere; use one throughout"
                )
            if not self.grouping:
                raise ValueError(_ambiguous(place(k), cell))
            text = text.replace(_OTHER_MARK[mark], "")
        if text.count(mark) > 1 or not np.isfinite(value := float(re.sub("[dD]", "e", text.replace(",", ".")))):
            raise ValueError(
                f"{place(k)} holds {cell.strip()!r}, which is no finite number with the decimal mark {mark!r}"
            )
        return value


def _ambiguous(place: str, cell: str) -> str:
    return f"{place} holds {cell.strip()!r}, which could be a decimal or thousands; pass --decimal . or --decimal ,"


def _plain_values(cells: list[str], mark: str) -> HostArray | None:
    """All at once by NumPy. None unless every cell is a finite number with this decimal mark and no other."""
    joined = "\0".join(cells)
    if _OTHER_MARK[mark] in joined or "_" in joined:  # NumPy would read 1_000 as a number.
        return None
    with_points = joined.replace(",", ".").split("\0") if mark == "," else cells
    try:
        values = np.array(with_points, np.float64)
    except ValueError:
        return None
    return values if len(values) == len(cells) and np.isfinite(values).all() else None
