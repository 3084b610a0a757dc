"""From the distinct labels in a column to its levels, with a note wherever two of them may mean the same."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from ..._data.dummies import Coded
from .numerals import is_gap, is_number, plain_value
from .text.cells import is_sheet_error

_STATA_MISSING = re.compile(r"\.[a-z]?")  # SAS has the first too.


def numeral(value: float) -> str:
    return str(int(value)) if value.is_integer() else repr(value)


def _as_number(label: str) -> float | None:
    """None also for a postal code with a leading zero, and for a key too long for float64 to keep apart from others."""
    number = plain_value(label)
    has_leading_zero = label[:1] == "0" and label[1:2].isdecimal()
    return None if number is None or has_leading_zero or abs(number) >= 2**53 else number


def marks_of_missing(labels: Sequence[str]) -> list[int]:
    """The places of labels that programs write for a missing value. Among numbers, any word for a gap is one."""
    others = [
        label for label in labels if not (is_gap(label) or _STATA_MISSING.fullmatch(label) or is_sheet_error(label))
    ]
    are_numbers = bool(others) and all(map(is_number, others))

    def is_mark(label: str) -> bool:
        is_among_numbers = are_numbers and (is_gap(label) or bool(_STATA_MISSING.fullmatch(label)))
        return is_among_numbers or label.strip() == "." or is_sheet_error(label)

    return [k for k, label in enumerate(labels) if is_mark(label)] if len(others) < len(labels) else []


def _alike(texts: Iterable[str], key: Callable[[str], object]) -> list[list[str]]:
    """The groups of different texts that share a key."""
    groups: dict[object, list[str]] = {}
    for text in dict.fromkeys(texts):
        groups.setdefault(key(text), []).append(text)
    return [group for group in groups.values() if len(group) > 1]


def levels_of(texts: list[str], note: Callable[[str], None], *, is_ordered: bool, is_typed: bool) -> Coded:
    """With a code for each text. Numbers are sorted as numbers."""
    for k in marks_of_missing(texts)[:1]:
        note(f"has {texts[k]!r} as a level; pass --missing drop if it marks a missing value")
    composed = partial(unicodedata.normalize, "NFC")
    if twins := _alike(texts, composed):
        note(f"has {composed(twins[0][0])!r} in two Unicode forms, which count as one level")
        texts = list(map(composed, texts))

    numbers = {text: number for text in texts if (number := _as_number(text)) is not None}
    are_numbers = len(numbers) == len(set(texts))
    twins = _alike(texts, numbers.get) if are_numbers else []
    # Programs write whole numbers both as 1 and as 1.0. Sections such as 1.1 and 1.10 are different labels.
    if (
        are_numbers
        and not is_ordered
        and not (twins and (is_typed or not all(numbers[x[0]].is_integer() for x in twins)))
    ):
        if twins:
            note(f"has {twins[0][0]!r} and {twins[0][1]!r}, which count as one level")
        texts = [numeral(numbers[text]) for text in texts]
        numbers = {text: float(text) for text in texts}
    elif twins := twins or _alike(texts, lambda text: " ".join(unicodedata.normalize("NFKC", text).casefold().split())):
        note(f"has {twins[0][0]!r} and {twins[0][1]!r} as two levels; spell them alike if they are one")

    distinct = list(dict.fromkeys(texts))
    levels = distinct if is_ordered else sorted(distinct, key=lambda text: (numbers[text] if are_numbers else 0, text))
    places = {level: k for k, level in enumerate(levels)}
    return Coded(np.array([places[text] for text in texts], np.int64), tuple(levels))
