"""Rows that sum up other rows. A label such as Total or SD only makes a row a suspect: its numbers must prove it."""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import counted
from ..._base.types import FLOAT64, HostArray, known_dense
from .options import ReadOptions
from .table import Table

_TOTAL = (
    "totals?|totale|totaal|totaux|totalt|sums?|summe|summa|suma|soma|somme|gesamt|gesamtsumme|gesamtergebnis|insgesamt"
    "|zwischensumme|razem|celkem|yhteensä|итого|всего|合计|合計|总计|總計|합계"
)
_Statistic = Callable[..., Any]
_SUM_OR_MEAN: tuple[_Statistic, ...] = np.nansum, np.nanmean  # a row of totals holds the mean of a rate
_STATISTICS: dict[str, tuple[_Statistic, ...]] = {
    "all|overall": _SUM_OR_MEAN,
    "means?|averages?|avg|mittelwert|moyenne|promedio": (np.nanmean,),
    "median": (np.nanmedian,),
    "min|minimum": (np.nanmin,),
    "max|maximum": (np.nanmax,),
    "std|sd": (np.nanstd, partial(np.nanstd, ddof=1)),
    "count": (lambda rows, axis: np.isfinite(rows).sum(axis=axis),),
}
_STATISTIC = "|".join(_STATISTICS)
# In the syntax that Python and RE2 share.
SUMMARY_LABEL = rf"(?i)^[ \t]*(?:(?:grand |sub[- ]?)?(?:{_TOTAL})(?:[ :(].*)?|.* totals?|(?:{_STATISTIC}):?)[ \t]*$"
SUMMARY_WORD = rf"(?i){_TOTAL}|{_STATISTIC}"  # which each such label holds
is_summary_label = re.compile(SUMMARY_LABEL).match

_MOST_CHANCE = 0.005  # that a row of data agrees as closely by accident
_TRIALS = 20  # rows with one label; if none of them is a total, the label names a category
_SAMPLE = 1000  # rows that show a column's spread and decimals
_DECIMALS = 10  # with more, a number counts as not rounded
_PARSING = 1e-13  # by which a parsed decimal may differ from itself rounded again
_SUMMING = 1e-7  # by which a sum may be off, since it may have been taken in float32
_HALF_A_UNIT = 0.501  # that rounding moves a value, with room for a tie


class Labelled(NamedTuple):
    row: int
    place: str
    label: str


def _units(rows: HostArray) -> HostArray:
    """For each column, the value of the last decimal that it shows."""
    units = np.abs(np.nan_to_num(rows)).max(axis=0) * 1e-9  # what the order of a sum may change
    for decimals in range(_DECIMALS, -1, -1):
        is_rounded = np.isclose(rows.round(decimals), rows, rtol=_PARSING, atol=0, equal_nan=True).all(axis=0)
        units[is_rounded] = np.maximum(10.0**-decimals, units[is_rounded] * (decimals == _DECIMALS))
    return units


class _Prover:
    """Compares a suspect with the groups of rows that it could stand for."""

    def __init__(self, numbers: HostArray, suspects: list[Labelled]) -> None:
        self._numbers = numbers
        sample = np.delete(numbers[: _SAMPLE + len(suspects)], [x.row for x in suspects if x.row < _SAMPLE], axis=0)
        sample = (sample if len(sample) > 1 else numbers[:_SAMPLE]).astype(FLOAT64)
        self._units = _units(sample)
        self._means = np.nanmean(sample, 0)
        self._spreads = np.nanstd(sample, 0)
        self._of_all: dict[tuple[_Statistic, bytes], HostArray] = {}

    def group_size(self, suspect: Labelled, guesses: list[HostArray], alike: HostArray) -> int:
        """Of a group that it sums up, or 0. Each guess lists the rows that are no data. `alike` have its label."""
        return next(filter(None, (self._group_size(suspect, others, alike) for others in guesses)), 0)

    def _group_size(self, suspect: Labelled, others: HostArray, alike: HostArray) -> int:
        statistics = next(
            (found for words, found in _STATISTICS.items() if re.fullmatch(f"(?i)({words}):?", suspect.label)),
            _SUM_OR_MEAN,
        )
        row = self._numbers[suspect.row].astype(FLOAT64)
        n = len(self._numbers)
        if self._agrees(row, [self._over_all(statistic, others) for statistic in statistics], n - len(others)):
            return n - len(others)
        for span in _runs(suspect.row, others, alike, n):
            inside = others[slice(*np.searchsorted(others, [span.start, span.stop]))]
            group = np.delete(self._numbers[span.start : span.stop], inside - span.start, axis=0).astype(FLOAT64)
            if not len(group):
                continue
            # A key that the whole group shares, such as a year, is its mean too, and proves nothing.
            is_key = (group == row).all(axis=0) & (len(group) > 1)
            values = [statistic(group, axis=0) for statistic in statistics]
            if self._agrees(np.where(is_key, np.nan, row), values, len(group)):
                return len(group)
        return 0

    def _over_all(self, statistic: _Statistic, others: HostArray) -> HostArray:
        key = statistic, others.tobytes()
        if key not in self._of_all:
            rest = np.delete(self._numbers, others, axis=0).astype(FLOAT64, copy=False)
            self._of_all[key] = statistic(rest, axis=0) if len(rest) else np.full(rest.shape[1], np.nan)
        return self._of_all[key]

    def _agrees(self, row: HostArray, candidates: list[HostArray], count: int) -> bool:
        """In at least half of the columns, to their last digit, and more closely than chance would have it."""
        errors = np.fmin.reduce([np.abs(row - values) for values in candidates])
        units = np.fmin(self._units, _units(row[None]))
        # A total may have been taken before its terms were rounded.
        is_sum = np.abs(row - self._means) > 3 * self._spreads
        agrees = errors <= np.where(is_sum, self._units * np.sqrt(count), units * _HALF_A_UNIT) + _SUMMING * np.abs(row)
        tells = np.isfinite(row) & ((self._spreads > 0) | (row != self._means))
        if not tells.any() or 2 * (agrees & tells).sum() < tells.sum():
            return False
        # A value of the data falls into a window with about its width over this. Far out, it is Chebyshev's bound.
        distances = np.abs(row - self._means)
        ranges = np.fmax(np.sqrt(2 * np.pi) * self._spreads, distances**3 / self._spreads**2)
        chances = np.clip(np.maximum(2 * errors, units) / ranges, 1e-300, 1.0)[agrees & tells]
        choices_of_columns = math.comb(int(tells.sum()), len(chances))
        return bool(np.log(chances).sum() + math.log(choices_of_columns) <= math.log(_MOST_CHANCE))


def _runs(row: int, others: HostArray, alike: HostArray, n: int) -> Iterator[range]:
    """The data just above the row and just below it, and all since the last row with its label, or until the next."""
    first = last = int(np.searchsorted(others, row))
    while first and others[first - 1] == others[first] - 1:
        first -= 1
    while last + 1 < len(others) and others[last + 1] == others[last] + 1:
        last += 1
    yield range(others[first - 1] + 1 if first else 0, others[first])
    yield range(others[last] + 1, others[last + 1] if last + 1 < len(others) else n)
    if len(alike) > 1:
        own = int(np.searchsorted(alike, row))
        yield range(alike[own - 1] + 1 if own else 0, row)
        yield range(row + 1, alike[own + 1] if own + 1 < len(alike) else n)


def _proved(numbers: HostArray, suspects: list[Labelled]) -> list[Labelled]:
    by_label: dict[str, list[Labelled]] = defaultdict(list)
    for suspect in suspects:
        by_label[suspect.label.lower()].append(suspect)
    prover = _Prover(numbers, suspects)
    rows = np.array([suspect.row for suspect in suspects])

    # Which other suspects are data is not known yet. It may be none, or all that are not called totals, or of those
    # all but the ones that stand together at the table's end, or all but those with the suspect's own label.
    are_totals = np.array([bool(re.search(f"(?i){_TOTAL}", suspect.label)) for suspect in suspects])
    at_the_end = len(numbers) - rows == np.arange(len(rows), 0, -1)
    guesses = [rows, rows[are_totals], rows[are_totals | at_the_end], rows[:0]]
    proved: list[Labelled] = []
    for members in by_label.values():
        alike = np.array([member.row for member in members])
        distinct = {(others := np.union1d(guess, alike)).tobytes(): others for guess in guesses}
        size = partial(prover.group_size, guesses=list(distinct.values()), alike=alike)
        # A row that copies its one neighbour proves nothing alone, and a category has a lucky row now and then.
        trials = list(map(size, members[:_TRIALS]))
        if max(trials) > 1 and 2 * np.count_nonzero(trials) >= len(trials):
            proved += filter(size, members)
    return sorted(proved)


def _ends_with_its_sums(matrix: HostArray) -> bool:
    last = matrix[-1]
    if len(matrix) < 4 or 2 * np.count_nonzero(last) <= len(last):
        return False
    j = int(np.argmax(last != 0))  # one column settles it for nearly every table
    return all(np.allclose(part[:-1].sum(axis=0, dtype=float), part[-1], 1e-6, 0) for part in (matrix[:, j], matrix))


def _rows_of_totals(numbers: HostArray, suspects: list[Labelled], has_labels: bool, options: ReadOptions) -> list[int]:
    """The rows to leave out. Unless the user has said what to do, a proved one is an error."""
    if options.totals == "keep" or not numbers.size:
        return []
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of a column with no value in some group
        ends_with_sums = _ends_with_its_sums(numbers)
        proved = _proved(numbers, suspects) if suspects else []

    left_out = set[int]()
    advice = "pass --totals drop or --totals keep"
    if options.totals == "drop":
        left_out = {suspect.row for suspect in proved}
        if ends_with_sums:
            left_out.add(len(numbers) - 1)
        _note_dropped(len(left_out), proved, options)
    elif proved:
        raise ValueError(f"{proved[0].place} is labelled {proved[0].label!r}, and sums up other rows; {advice}")
    elif ends_with_sums and has_labels and numbers.shape[1] > 1:
        raise ValueError(f"the last row holds the sums of the others; {advice}")
    elif ends_with_sums:
        options.note("the last row holds the sums of the others, and is read as data; --totals drop leaves it out")

    if unproved := [suspect for suspect in suspects if suspect.row not in left_out]:
        first = unproved[0]
        more = f", like {len(unproved) - 1:,} more" if len(unproved) > 1 else ""
        options.note(f"{first.place} is labelled {first.label!r} and is read as data{more}: it sums up no other rows")
    return sorted(left_out)


def _note_dropped(count: int, proved: list[Labelled], options: ReadOptions) -> None:
    labels = sorted({suspect.label for suspect in proved})[:10]
    examples = f" ({', '.join(map(repr, labels))})" if labels else ""
    options.note(f"skipped {counted(count, 'row')} of totals{examples}")


def without_totals(table: Table, suspects: list[Labelled], has_labels: bool, options: ReadOptions) -> Table:
    numeric = [k for k in range(table.values.shape[1]) if k not in table.labels]
    values = known_dense(table.values)
    numbers = values[:, numeric] if table.labels else values
    rows = _rows_of_totals(numbers, suspects, has_labels, options)
    return replace(table, values=np.delete(values, rows, axis=0), totals=rows) if rows else table
