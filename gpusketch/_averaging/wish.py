"""What the caller asks of a run."""

import math
from dataclasses import dataclass
from statistics import NormalDist

from .bounds.bound import HOPELESS, Bound
from .targets import Target

DEFAULT_Q = 100
_MARGIN = 1.1  # in rows, for the rounding and the rare collisions that the bound also counts


@dataclass(frozen=True)
class Goal:
    tol: float
    target: Target
    confidence: float

    @property
    def risk(self) -> float:
        return 1 - self.confidence

    def is_met(self, bound: Bound) -> bool:
        return bound.total <= self.tol

    def is_futile(self, bound: Bound) -> bool:
        """Whether more sketches cannot help, because the noise is already far below the bias."""
        return (
            bound == HOPELESS
            or bound.noise < self.tol / 4
            or (bound.noise < self.tol and bound.bias > self.tol + bound.noise)
        )

    def rows_needed(self, dimension: float, d: int, variance: float = 2.0) -> float:
        """The q·(m - d) at which a run can hope to stop. `variance` is that of a sketch row's square, along a value."""
        if self.target.spectral:
            # The margins are the bound's. It works on a logarithmic scale, which shows at a large tol.
            return max(1.3 * spectral_rows(dimension, self.tol), 1.15 * spectral_rows(dimension, math.log1p(self.tol)))
        z = self.normal_quantile(d)
        return 1.2 * variance * (z + z / self.tol) * (z + z / self.tol)

    def normal_quantile(self, d: int, values: int | None = None) -> float:
        """The standard deviations that each of the target's values must be allowed, for all to hold at once."""
        return -NormalDist().inv_cdf(self.risk / (2 * max(values or self.target.count(d), 1)))

    def gaussian_rows_needed(self, d: int) -> float:
        """The m - d at which one sketch with a Gaussian's noise meets the goal."""
        reach = math.sqrt(2) * self.normal_quantile(d)
        if self.target.spectral:  # the norm of a Wigner matrix, and its Tracy-Widom fluctuation
            reach = 2 * math.sqrt(d) - math.log(self.risk / 2) * d ** (-1 / 6)
        ratio = reach / math.log1p(self.tol)
        return _MARGIN * ratio * ratio


def spectral_rows(dimension: float, tol: float) -> float:
    """The q·(m - d) at which the noise 2·sqrt(d / (q·(m - d))) equals tol."""
    return 4 * max(dimension, 1.0) / tol / tol


@dataclass(frozen=True)
class Wish:
    """None leaves it open."""

    m: int | None
    q: int | None
    goal: Goal | None
    correction: str | float
