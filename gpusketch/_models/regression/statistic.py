"""A value with its bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.checks import check_number
from ..._base.types import HostArray, Values


@dataclass(frozen=True)
class Statistic:
    """A value, and how far the sketch may have moved it.

    Attributes
    ----------
    value
        A float, an array, or a pandas object if the input had labels.
    error : float
        A bound on the relative error of all its entries at once, at the function's `confidence`.
        For an interval, that of the width.
    bounds : tuple
        Two values between which the exact one lies, if `error` holds. For intervals, the narrowest and widest.
    """

    __module__ = "gpusketch.stats"  # its public name, which pickles hold

    value: Values
    error: float
    bounds: tuple[Values, Values]


class Bounded(NamedTuple):
    """`low` and `high` are by size, and have the value's sign."""

    value: HostArray
    low: HostArray
    high: HostArray

    @classmethod
    def within(cls, value: HostArray, error: float) -> "Bounded":
        return cls(value, value / (1 + error), value * (1 + error))

    def times(self, other: "Bounded") -> "Bounded":
        return Bounded(self.value * other.value, self.low * other.low, self.high * other.high)

    def statistic(self, wrap: Callable[[HostArray], Values]) -> Statistic:
        """Entries that are NaN do not count in the error, which is infinite if there are no others."""
        with np.errstate(all="ignore"):
            error = np.fmax.reduce(np.fmax(self.value / self.low, self.high / self.value), None, initial=1.0) - 1
        error = np.inf if self.value.size and np.isnan(self.value).all() else error
        ends = np.minimum(self.low, self.high), np.maximum(self.low, self.high)
        return Statistic(wrap(self.value), float(error), (wrap(ends[0]), wrap(ends[1])))


def two_sided_quantile(level: object, df: float | None) -> float:
    """Of Student's t, or without `df` of the normal law."""
    from scipy.special import ndtri, stdtrit

    if (share := check_number("level", level)) >= 1:
        raise ValueError(f"level must be between 0 and 1, got level={level}")
    return float(ndtri((1 + share) / 2) if df is None else stdtrit(df, (1 + share) / 2))
