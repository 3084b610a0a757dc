"""LIBSVM. scikit-learn's reader is not used, since it names no line and checks no size."""

import re

import numpy as np
import scipy.sparse

from ...._base.types import HostArray, Matrix
from ..limits import check_room, check_sparse
from ..numerals import plain_value
from ..options import ReadOptions
from .decoding import Text
from .lines import Skipped

_NUMBER = r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eEdDqQ][-+]?[0-9]++|[-+][0-9]{2,3})?+"
_LABEL = rf"(?:{_NUMBER}|(?i:nan|[-+]?inf))"
_LABELS = rf"{_LABEL}(?:,[ \t]*{_LABEL})*+,?"
_PAIR = rf"\+?[0-9]++(?:\.0*+)?:{_NUMBER}"
_END = r"(?:[ \t]++|$)"
_LINE = re.compile(rf"(?P<labels>{_LABELS}{_END})?(?:qid:-?[0-9]++{_END})?(?P<pairs>(?:{_PAIR}{_END})*+)")
_JUDGED_RECORDS = 50  # enough to outvote a few damaged lines
_CLOCK = re.compile(r"([01]?\d|2[0-3]):[0-5]\d")


def is_libsvm(sample: list[str]) -> bool:
    """Whether at least half of the first lines are LIBSVM records, and are no table of clock times."""
    records = [record for line in sample if (record := line.partition("#")[0].strip())][:_JUDGED_RECORDS]
    matches = [match for match in map(_LINE.fullmatch, records) if match]
    has_full_record = any(match["labels"] and match["pairs"] for match in matches)
    if 2 * len(matches) < len(records) or not has_full_record:
        return False
    return not _is_header(records[0]) and not _are_clock_times(matches)


def _is_header(record: str) -> bool:
    has_letters = re.search(r"[^\W\deE]", record) is not None  # An e may belong to a number.
    return has_letters and ":" not in record and not _LINE.fullmatch(record)


def _are_clock_times(matches: list[re.Match[str]]) -> bool:
    """12:30 is a valid pair too. It takes a comma or a leading zero somewhere to make it a time."""
    has_comma = any("," in (match["labels"] or "") for match in matches)
    has_leading_zero = any(re.match(r"0\d|\d+:0\d", match["pairs"]) for match in matches)
    return (has_comma or has_leading_zero) and all(_CLOCK.fullmatch(match["pairs"]) for match in matches)


def read_libsvm(text: Text, options: ReadOptions) -> Matrix:
    expected = text.estimated_count(b":")
    check_room(f"its entries, about {expected:,},", 12 * expected, "use fewer rows")
    counts = list[int]()
    indices = [np.empty(0, np.int32)]
    values = [np.empty(0)]
    skipped = Skipped()
    largest = 0
    entries = 0
    for block in text.numbered_lines():
        lines = []
        for number, line in block:
            if number > options.skip and line.startswith("#"):
                skipped.add("of comment", number, line)
            elif number > options.skip:
                lines.append((number, _pairs(number, line.partition("#")[0])))
        sizes = [pairs.count(":") for _, pairs in lines]
        table = _numbers(lines, sizes)
        counts += sizes
        largest = max(largest, int(table[:, 0].max(initial=0)))
        entries = entries + len(table)
        check_sparse(len(counts), largest, entries, options)
        indices.append(table[:, 0].astype(np.int32))
        values.append(table[:, 1].copy())
    columns = np.concatenate(indices)
    first = int(columns.min(initial=1) > 0)
    options.note(f"reading LIBSVM, with indices from {first}; the labels are left out")
    skipped.report(options.note)
    parts = np.concatenate(values), columns - first, np.cumsum([0, *counts])
    return scipy.sparse.csr_array(parts, shape=(len(counts), largest + 1 - first))


def _pairs(number: int, line: str) -> str:
    if found := _LINE.fullmatch(line):
        return found["pairs"]
    first, *others = line.split() or [line]
    if not re.fullmatch(f"{_LABELS}|{_PAIR}", first):
        raise ValueError(
            f"line {number} starts with {first[:40]!r}, and a LIBSVM label is a number, or several with commas"
        )
    odd = next((token for token in others if not re.fullmatch(rf"{_PAIR}|qid:\d+", token)), line)
    hint = "; put commas between labels, or pass a line of sizes with --skip" if plain_value(odd) is not None else ""
    raise ValueError(f"line {number} holds {odd[:40]!r} in place of LIBSVM's index:value{hint}")


def _numbers(lines: list[tuple[int, str]], sizes: list[int]) -> HostArray:
    """An index and a value in each row."""
    tokens = " ".join([pairs for _, pairs in lines]).replace(":", " ").split()
    try:
        table = np.array(tokens, np.float64).reshape(-1, 2)
    except ValueError:
        table = np.array(list(map(plain_value, tokens)), np.float64).reshape(-1, 2)
    owners = np.repeat([number for number, _ in lines], sizes)
    if not (finite := np.isfinite(table).ravel()).all():
        k = int(np.argmin(finite))
        raise ValueError(f"line {owners[k // 2]} holds {tokens[k][:40]!r}, which is no finite number")
    indices = table[:, 0]
    same_line = np.diff(owners) == 0
    if (same_line & (np.diff(indices) <= 0)).any():
        table = table[np.lexsort((indices, owners))]
        if (twice := same_line & (np.diff(table[:, 0]) == 0)).any():
            k = int(np.argmax(twice))
            raise ValueError(f"line {owners[k]} has the index {table[k, 0]:.0f} twice; keep one")
    return table
