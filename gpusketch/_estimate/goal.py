"""The rule by which a run with `tol` stops."""

import math
from dataclasses import dataclass
from statistics import NormalDist

from .._linalg.targets import Target
from .._linalg.widths import Allowance
from .bounds.laws import HOPELESS, Bound

# Margins in rows, by which the bounds ask for more than these formulas do (benchmark section `calibration`).
_MARGIN = 1.1  # for the rounding and the rare collisions that the bound also counts
_SPECTRAL_MARGIN, _LOGARITHMIC_MARGIN, _VALUES_MARGIN = 1.3, 1.15, 1.2


@dataclass(frozen=True)
class StoppingRule:
    """Stop once the error of `target` is at most `tol`, with this confidence."""

    tol: float
    target: Target
    confidence: float

    @property
    def risk(self) -> float:
        return 1 - self.confidence

    def is_met(self, bound: Bound) -> bool:
        return bound.total <= self.tol

    def allowance(self, key: int, share: float = 1.0) -> Allowance:
        """For rounding at random, with that share of the tolerance."""
        return Allowance(key, share * self.tol, self.target, self.risk)

    def is_futile(self, bound: Bound) -> bool:
        """Whether more sketches cannot help, because the noise is already far below the bias."""
        if bound == HOPELESS:
            return True
        is_mostly_bias = bound.noise < self.tol / 4
        bias_alone_is_too_large = bound.noise < self.tol and bound.bias > self.tol + bound.noise
        return is_mostly_bias or bias_alone_is_too_large

    def rows_needed(self, dimension: float, d: int, variance: float = 2.0) -> float:
        """The q·(m - d) at which a run can hope to stop. `variance` is that of a sketch row's square, along a value."""
        if self.target.spectral:
            # The bound works on a logarithmic scale, which shows at a large tol.
            plain = _SPECTRAL_MARGIN * spectral_rows(dimension, self.tol)
            return max(plain, _LOGARITHMIC_MARGIN * spectral_rows(dimension, math.log1p(self.tol)))
        # A Gram matrix that is too small by tol / (1 + tol) gives an inverse that is too large by tol.
        z = self.normal_quantile(d)
        deviations = z + z / self.tol
        return _VALUES_MARGIN * variance * deviations * deviations

    def normal_quantile(self, d: int, values: int | None = None) -> float:
        """The standard deviations that each of the target's values must be allowed, for all to hold at once."""
        return -NormalDist().inv_cdf(self.risk / (2 * max(values or self.target.count(d), 1)))

    def gaussian_rows_needed(self, d: int) -> float:
        """The m - d at which one sketch with a Gaussian's noise reaches the tolerance."""
        reach = math.sqrt(2) * self.normal_quantile(d)
        if self.target.spectral:  # the norm of a Wigner matrix, and its Tracy-Widom fluctuation
            reach = 2 * math.sqrt(d) - math.log(self.risk / 2) * d ** (-1 / 6)
        ratio = reach / math.log1p(self.tol)
        return _MARGIN * ratio * ratio


def spectral_rows(dimension: float, tol: float) -> float:
    """The q·(m - d) at which the noise 2·sqrt(d / (q·(m - d))) equals tol."""
    return 4 * max(dimension, 1.0) / tol / tol
