"""A value with its bounds."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import check_number
from ..._base.device import to_host
from ..._base.types import HostArray, Values
from ..._data.foreign import pandas_index


def _on_the_value(operation: Callable[[Any, Any], Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """An operator's method, and its reflection."""

    def operand(self: "Statistic", other: Any) -> Any:
        other = other.value if isinstance(other, Statistic) else other
        shapes = np.shape(self.value), np.shape(other)
        if len(shapes[0]) == len(shapes[1]) == 1 and shapes[0] != shapes[1] and pandas_index(self.value) is None:
            raise ValueError(
                f"this statistic has {shapes[0][0]} entries, and the other side {shapes[1][0]}; "
                "after focus=, pick the same coefficients, or use summary()"
            )
        return other

    return (
        lambda self, other: operation(self.value, operand(self, other)),
        lambda self, other: operation(operand(self, other), self.value),
    )


@dataclass(frozen=True)
class Statistic:
    """A value, and how far the sketch may have moved it. In arithmetic it stands for its value.

    Attributes
    ----------
    value
        A float, an array, or a pandas object if the input had labels.
    error : float
        A bound on the relative error of all its entries at once, at the function's `confidence`.
        For an interval, that of the width.
    bounds : tuple
        Two values between which the exact one lies, if `error` holds. For intervals, the narrowest and widest.

    Examples
    --------
    >>> import gpusketch as gs
    >>> errors = gs.stats.standard_errors(gs.inverse_gram([[1, 0], [0, 2]]), 1.0)
    >>> (2 * errors).tolist(), errors.error < 1e-9
    ([2.0, 1.0], True)
    """

    __module__ = "gpusketch.stats"  # its public name, which pickles hold

    value: Values
    error: float
    bounds: tuple[Values, Values]

    # These make arrays and pandas objects leave an operation to the methods below.
    __array_priority__ = 1000
    __pandas_priority__ = 5000

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> HostArray:
        return np.array(to_host(self.value), dtype, copy=copy)

    __add__, __radd__ = _on_the_value(operator.add)
    __sub__, __rsub__ = _on_the_value(operator.sub)
    __mul__, __rmul__ = _on_the_value(operator.mul)
    __truediv__, __rtruediv__ = _on_the_value(operator.truediv)
    __pow__, __rpow__ = _on_the_value(operator.pow)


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

    def without(self, unknown: HostArray) -> "Bounded":
        """With NaN for those entries."""
        return Bounded(*(np.where(unknown, np.nan, x) for x in self))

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
