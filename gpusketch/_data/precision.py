"""How finely the entries of A were rounded before they came, which limits the rank that they can show."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base.device import is_sparse, to_host
from .._base.types import Array, HostArray, lazy
from .rows import Rows, RowSet

_GLANCE_ROWS = 32  # that rule out nearly every column that does not hold whole numbers


@dataclass(frozen=True)
class InputPrecision:
    epsilons: HostArray  # of the input's own dtype: one, or one for each column
    find_whole_columns: Callable[[], HostArray]
    mean_lengths: HostArray | float = 0.0  # of what centring has taken from each column

    @lazy
    def whole_columns(self) -> HostArray:
        """Which columns hold only whole numbers. Counts and dummies carry no rounding. It may take a pass."""
        return self.find_whole_columns()

    def centred(self, mean: HostArray, weight: float) -> "InputPrecision":
        return replace(self, mean_lengths=np.abs(mean) * np.sqrt(weight))

    def of_columns(self, chosen: HostArray) -> "InputPrecision":
        def picked(values: HostArray | float) -> HostArray:
            return np.asarray(values)[chosen] if np.ndim(values) else np.asarray(values)

        return InputPrecision(picked(self.epsilons), lambda: picked(self.whole_columns), picked(self.mean_lengths))


EXACT_ENTRIES = InputPrecision(np.array(0.0), partial(np.array, True))


def whole_columns_in(rows: RowSet[object], candidates: HostArray | None = None) -> HostArray:
    chosen = np.ones(rows.d, bool) if candidates is None else candidates
    return np.all(rows.each(_whole_columns_of, chosen), axis=0) if chosen.any() else chosen


def _whole_columns_of(rows: Rows[object], candidates: HostArray) -> HostArray:
    rows, xp = replace(rows, root_weights=None, shift=None, rest=None), rows.backend.xp

    def fractions_in(span: range) -> Array:
        block = rows.block(span, rows.dtype)
        if is_sparse(block):
            block = to_host(block)
            return np.bincount(block.indices[block.data != np.rint(block.data)], minlength=rows.d)
        return (block != xp.rint(block)).sum(axis=0)

    whole = candidates & (to_host(fractions_in(range(min(rows.n, _GLANCE_ROWS)))) == 0)
    if not whole.any() or rows.n <= _GLANCE_ROWS:
        return whole
    return whole & (to_host(rows.backend.sum(fractions_in, range(rows.n), rows.block_rows())) == 0)
