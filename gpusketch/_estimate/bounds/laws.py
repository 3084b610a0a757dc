"""The law of ρ = truth / pooled for each value, and the chance that an estimate's error passes a limit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.types import HostArray
from ..sums import error_of_spectrum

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
