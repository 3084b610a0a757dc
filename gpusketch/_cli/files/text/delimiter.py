"""Guessing a text table's delimiter: the one that turns the most of its first lines into numbers."""

import re

from ..numerals import is_number
from ..options import ReadOptions
from .lines import split, usual_width

DELIMITERS = ("\t", ";", ",", "|", " ")  # in order of preference; a space stands for any run of blanks
JUDGED_CELLS = 500  # of each line; more would cost time and tell nothing new
_LONE_DECIMAL = re.compile(r"-?\d+(,\d+([eE][-+]?\d+)?)?")


def guess_delimiter(sample: list[str], options: ReadOptions) -> str:
    if _is_two_columns_of_integers(sample):
        return ","
    return max(DELIMITERS, key=lambda delimiter: _score(sample, delimiter, options))


def _is_two_columns_of_integers(sample: list[str]) -> bool:
    """Lines such as 12,5 may also be one column with a decimal comma. Only a header with a comma settles that."""
    filled = [(number, line.strip()) for number, line in enumerate(sample, 1) if line.strip()]
    start = next((k for k, (_, line) in enumerate(filled) if _LONE_DECIMAL.fullmatch(line)), len(filled))
    above, body = filled[:start], filled[start:]
    with_comma = [(number, line) for number, line in body if "," in line]
    if not with_comma or not all(_LONE_DECIMAL.fullmatch(line) for _, line in body):
        return False
    if above:
        _, header = above[-1]
        if "," in header:
            return True
    number, line = with_comma[0]
    raise ValueError(
        f"line {number}, column 1: {line!r} could be two columns, or one with a decimal comma; "
        "pass --delimiter , or --delimiter ';'"
    )


def _score(sample: list[str], delimiter: str, options: ReadOptions) -> int:
    """It grows with the number of characters that this delimiter turns into numbers."""
    try:
        lines = split(sample, delimiter, options)
    except ValueError:
        return -1
    width = usual_width(lines)
    if not width:
        # In a table of labels alone, every line should have the same several cells.
        widths = {len(line.cells) for line in lines}
        return int(len(widths) == 1 and widths.pop() > 1)
    cells = [cell for line in lines if len(line.cells) == width for cell in line.cells[:JUDGED_CELLS]]
    judged = sum(len(cell.strip().replace(" ", "")) + 1 for cell in cells if is_number(cell))
    characters = judged * max(width, JUDGED_CELLS) // JUDGED_CELLS
    # One column explains any text that happens to look like grouped digits, so it loses a tie.
    return 2 * characters + (width > 1)
