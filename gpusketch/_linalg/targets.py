"""The values whose error matters to the caller."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.types import FLOAT64, Array
from .._data.checked import check_vectors
from .._data.inputs import check_names
from .._data.passes import rows_at

TARGET_NAMES = ("spectral", "diagonal", "trace")


_MOST_ENTRIES = 1e7  # each costs a multiply-add for every row of the witness


@dataclass(frozen=True)
class Target:
    """Every direction at once; or xᵀQx for some x, each by itself or `summed`."""

    spectral: bool = False
    summed: bool = False
    rows: Array | None = None  # None for the unit vectors; they stay on a device that they come from
    width: int | None = None  # of the caller's rows
    names: Any = None  # of their columns

    @property
    def name(self) -> str:
        if self.width is not None:
            return "rows"
        if self.spectral:
            return "spectral"
        return "trace" if self.summed else "diagonal"

    def count(self, d: int) -> int:
        """The number of values that a bound must hold for at once."""
        if self.summed:
            return 1
        return d if self.rows is None else len(self.rows)

    def require_fit(self, d: int, columns: tuple[Any, ...] | None) -> None:
        if self.width not in (None, d):
            raise ValueError(f"target must have {d} columns, as A has, got {self.width}")
        check_names(self.names, columns, "target")


SPECTRAL = Target(spectral=True)


def check_target(target: Any) -> Target:
    if target is None or np.isscalar(target):
        if not isinstance(target, str) or target not in TARGET_NAMES:
            raise (ValueError if isinstance(target, str) else TypeError)(
                f"target must be 'spectral', 'diagonal', 'trace' or an array of rows x for xᵀQx, got {target!r}"
            )
        return Target(spectral=target == "spectral", summed=target == "trace")
    matrix, names, _ = check_vectors(target, "target")
    rows = matrix.require_finite()
    if rows.n > 2 * rows.d and rows.n * (rows.d + 64) > _MOST_ENTRIES:
        return replace(SPECTRAL, width=rows.d, names=names)
    dense = matrix.residence.deliver(rows_at(rows, np.arange(rows.n)).astype(FLOAT64, copy=False))
    return Target(rows=dense[dense.any(axis=1)], width=rows.d, names=names)  # a zero row's value is exact
