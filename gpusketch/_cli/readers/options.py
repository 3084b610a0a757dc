"""What the user has said about a file."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """None leaves a thing to be found from the file."""

    note: Callable[[str], None]  # is told of each guess, and of each line that is left out
    columns: str | None = None
    intercept: bool = False
    key: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int = 0
    encoding: str | None = None
    comments: bool | None = None
    quotes: bool | None = None
    totals: str | None = None
    progress: bool | None = None
    square: bool = False  # whether the command will need a d×d matrix
