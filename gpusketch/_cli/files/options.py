"""What the user has said about a file."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum


class Role(Enum):
    """What a column that is no part of the matrix is for. Each value is its flag."""

    WEIGHTS = "--weights"
    RESPONSE = "--y"
    OFFSET = "--offset"
    CLUSTER = "--cluster"


@dataclass(frozen=True)
class ReadOptions:
    """None leaves a thing to be found from the file."""

    note: Callable[[str], None]  # is told of each guess, and of each line that is left out
    columns: str | tuple[str, ...] | None = None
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
    categorical: str | tuple[str, ...] | None = None  # an empty string stands for all columns of text
    exclude: str | None = None
    missing: str | None = None
    keeps_factors: bool = False  # whether the command makes its own dummies
    absorb: str | None = None
    roles: tuple[tuple[Role, str], ...] = ()  # the columns that are read beside the matrix

    @property
    def drops_missing(self) -> bool:
        return self.missing == "drop"
