"""Exceptions and warnings, and the phrases that they share."""

import importlib
import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .types import public


@public
class BackendUnavailableError(RuntimeError):
    """A backend that was asked for by name cannot run. The message gives the cause and the fix.

    Examples
    --------
    >>> import gpusketch as gs
    >>> try:
    ...     est = gs.inverse_gram([[2]], backend="cuda")
    ... except gs.BackendUnavailableError:
    ...     est = gs.inverse_gram([[2]], backend="numpy")
    >>> est.trace()
    0.25
    """


@public
class RankDeficientError(np.linalg.LinAlgError):
    """AᵀA has no inverse.

    Attributes
    ----------
    columns : tuple
        The names, or positions, of the dependent columns. For a stack, those of its first singular problem.
    problems : tuple of int
        For a stack, the positions of all singular problems.

    Examples
    --------
    >>> import gpusketch as gs
    >>> try:
    ...     gs.inverse_gram([[1, 2, 0], [2, 4, 1], [3, 6, 0]])
    ... except gs.RankDeficientError as error:
    ...     print(error.columns)
    (0, 1)
    """

    problems: tuple[int, ...] = ()

    def __init__(self, message: str, columns: Sequence[Any] = (), problems: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.columns, self.problems = tuple(columns), tuple(problems)


@public
class SketchWarning(RuntimeWarning):
    """A result is less accurate than asked for, or was computed in another way than expected.

    Examples
    --------
    >>> import warnings, gpusketch as gs
    >>> with warnings.catch_warnings(record=True, action="always") as told:
    ...     columns = gs.select_columns([[1, 1], [1, 1]], 2)
    >>> told[0].category is gs.SketchWarning
    True
    """


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than there is."""


class NotFiniteError(ValueError):
    """A matrix holds a NaN or an infinity."""


def warn(message: str, category: type[Warning] = SketchWarning) -> None:
    """Warn at the first caller outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "gpusketch":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this feature needs {module}, which failed to import ({error}); install gpusketch with its '{extra}' extra"
        ) from error


def counted(count: int, noun: str) -> str:
    """As in "1 row" and "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def listing(shown: Sequence[str], total: int) -> str:
    """The first few of `total` items, with dots for any others."""
    return ", ".join([*shown, "..."] if total > len(shown) else shown)
