"""What people and programs write in place of a number. None is read, but each marks its line as a row."""

import re

from ..numerals import GAPS, is_number

# Among labels, None, ? and - are usually answers, and na or Nan may be names.
_MISSING_LABELS = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"}
_MISSING = GAPS - {"<na>", "n.a."} | {"inf", "-inf", "+inf", "infinity"}
_NOT_MEASURED = {
    "nd",
    "n.d.",
    "n.d",
    "n/d",
    "n.a.",
    "<na>",
    "bdl",
    "bql",
    "lod",
    "loq",
    "nil",
    "missing",
    "trace",
    "error",
}
_SHEET_ERROR = re.compile(r"#(N/?[ABDV]|I/T|N\.A\.|Н/Д|SAKNAS|GETTING_DATA|[¡¿]?[A-ZА-ЯÀ-Ý/0_]{3,12}[!?])|Err:\d+")
_LIMIT = re.compile(r"[<>≤≥~≈]=?\s*([-+]?[.,]?\d.*|(?i:l?lo[dq]|m?dl|rl))")
_AMOUNT = re.compile(
    r"-?[$€£¥]\s*-?[\d.,]+|[-+]?[\d.,]*\d\s*([%*†‡$€£¥]+|±.*)|\(?[-+]?\d+[.,]\d+(?![\d.,]).+"  # 5%, (1.5), 1.5 kg
)


def is_missing_label(cell: str) -> bool:
    return cell.strip() in _MISSING_LABELS


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_sheet_error(cell: str) -> bool:
    return bool(_SHEET_ERROR.fullmatch(cell.strip()))


def is_limit(cell: str) -> bool:
    """Such as <0.1, for a value below what an instrument detects."""
    return bool(_LIMIT.fullmatch(cell.strip()))


def stands_for_a_value(cell: str) -> bool:
    text = cell.strip()
    return (
        is_number(text)
        or is_missing(text)
        or is_sheet_error(text)
        or is_limit(text)
        or text.lower() in _NOT_MEASURED
        or set(text) == {"#"}
        or bool(_AMOUNT.fullmatch(text))
    )
