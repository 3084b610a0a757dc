"""The law of ρ = truth / pooled for each value, and the smallest bound that it gives at a risk."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.types import HostArray
from ..sums import error_of_spectrum

_SMALLEST, _LARGEST = 1e-16, 1e3  # errors; beyond the largest, an estimate says nothing
_LARGEST_EXPONENT = 700  # exp overflows just above it
_ROOT_ACCURACY = 1e-5  # relative; far below a bound's own noise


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
    from scipy.optimize import brentq  # Importing it takes longer than a small call.

    def excess(logarithm: float) -> float:
        """On the log scale, on which a tail is nearly straight."""
        return math.log(max(risk_of(math.exp(logarithm)), _TINY * risk) / risk)

    if not risk_of(_LARGEST) <= risk:
        return math.inf
    if risk_of(_SMALLEST) <= risk:
        return _SMALLEST
    return math.exp(brentq(excess, math.log(_SMALLEST), math.log(_LARGEST), xtol=_ROOT_ACCURACY))


_TINY = 1e-32  # keeps the tails of a value without noise defined


@dataclass(frozen=True)
class Laws:
    """Each entry is one law, or one part of a mixture. The estimate's error is that of known / ρ."""

    known: HostArray
    mean: HostArray
    variance: HostArray
    jump: HostArray  # the size of the rare terms in ρ, beyond what a mean of Gaussian squares has
    weight: HostArray  # in its mixture

    @property
    def _arrays(self) -> tuple[HostArray, ...]:
        return self.known, self.mean, self.variance, self.jump, self.weight

    def __getitem__(self, chosen: Any) -> "Laws":
        return Laws(*(array[chosen] for array in self._arrays))

    @staticmethod
    def joined(parts: "list[Laws]") -> "Laws":
        return Laws(*map(np.concatenate, zip(*(part._arrays for part in parts), strict=True)))

    @property
    def bias(self) -> float:
        """The largest error that is left without any noise."""
        return error_of_spectrum(self.known / self.mean)

    def risks(self, error: float) -> HostArray:
        """The weighted chance, for each, that the error is above this one."""
        from scipy.special import ndtr

        below = self._normal_score(self.known / (1 + error))
        above = self._normal_score(self.known * (1 + error))
        return self.weight * (ndtr(below) + ndtr(-above))

    def _normal_score(self, limit: HostArray) -> HostArray:
        # A gap made of jumps brings its own variance, as in Wilson's interval for a count.
        variance = self.variance + self.jump * np.abs(limit - self.mean)
        # The cube root of a mean of squares is nearly normal (Wilson and Hilferty).
        ninth = variance / self.mean**2 / 9 + _TINY
        return (np.cbrt(limit / self.mean) - 1 + ninth) / np.sqrt(ninth)


def centred_laws(
    known: HostArray, shares: HostArray, shifts: HostArray | float, gamma: float, variance: HostArray
) -> Laws:
    """`shifts` is the bias of an uncorrected pooled inverse, and `variance` that of the mean Gram matrix."""
    # Each row counts for 1 - its leverage in an inverse, and γ times in the Gram matrix.
    gain = gamma * (1 - shifts)
    mean = 1 / (1 - shares * (1 - 1 / gain))
    return Laws(known, mean, variance * mean**2 / (1 - shifts), np.zeros_like(mean), np.ones_like(mean))
