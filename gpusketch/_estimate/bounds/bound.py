"""A bound, and the search for the smallest one at a given risk."""

import math
from collections.abc import Callable
from dataclasses import dataclass

_SMALLEST, _LARGEST = 1e-16, 1e3  # errors; beyond the largest, an estimate says nothing
_LARGEST_EXPONENT = 700  # exp overflows just above it
_HALVINGS = 14  # of that range's logarithm, which leaves 0.3% to the last, linear step


@dataclass(frozen=True)
class Bound:
    total: float
    bias: float = 0.0  # the part that more sketches would not remove

    @classmethod
    def from_logarithms(cls, total: float, bias: float) -> "Bound":
        """From those of 1 + each error."""
        error = math.expm1(total) if total < _LARGEST_EXPONENT else math.inf
        return cls(error, math.expm1(min(bias, _LARGEST_EXPONENT)))

    @property
    def noise(self) -> float:
        return self.total - self.bias if self.total < math.inf else math.inf


UNKNOWN = Bound(math.inf)
HOPELESS = Bound(math.inf, math.inf)  # every sketch was singular


def smallest_error(risk_of: Callable[[float], float], risk: float) -> float:
    """The error at which a falling `risk_of` comes down to `risk`."""
    low, high = _SMALLEST, _LARGEST
    low_risk = math.inf
    high_risk = risk_of(high)
    if not high_risk <= risk:
        return math.inf
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        if (found := risk_of(middle)) > risk:
            low, low_risk = middle, found
        else:
            high, high_risk = middle, found
    return high - (high - low) * (risk - high_risk) / (low_risk - high_risk)
