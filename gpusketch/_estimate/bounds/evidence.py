"""From what a run has kept to the bound for a target."""

import math
from dataclasses import dataclass

import numpy as np

from ..._backends.algebra import HOST, Algebra
from ..._base.threads import small_algebra
from ..._base.types import Array
from ..._linalg.targets import Target
from ..sums import OneSketch, Sums, Witness, noise_and_bias
from . import collisions, independent_rows
from .laws import HOPELESS, UNKNOWN, Bound, smallest_error
from .measures import measure
from .pooled import Pooled, pool
from .spectral import outlier, replicate, spectral_bound


@dataclass(frozen=True)
class Evidence:
    """A run's sums, and what it takes to read them."""

    sums: Sums | OneSketch
    whitener: Array
    m: int
    ridge: float
    rounding: float
    known_peak: float = math.inf  # as far as the settings tell it, for sums without a witness

    def bound(self, target: Target, confidence: float, algebra: Algebra = HOST) -> Bound:
        if not self.sums.drawn:
            return HOPELESS
        # A failed factor shows in its status.
        with small_algebra(len(self.whitener)), np.errstate(all="ignore"):
            bound = self._without_rounding(self.sums.under(algebra), target, 1 - confidence, algebra)
        return Bound(bound.total + self.rounding, bound.bias + self.rounding)

    def typical_error(self, algebra: Algebra = HOST) -> float:
        """The median of the spectral error, from the witness alone."""
        sums = self.sums.under(algebra)
        if sums.witness is None:
            return math.inf
        with small_algebra(len(self.whitener)), np.errstate(all="ignore"):
            found = replicate(self._pooled(sums, sums.witness, algebra), sums)
            return math.inf if found is None else float(np.expm1(np.median(found.norms)))

    def _pooled(self, sums: Sums | OneSketch, witness: Witness, algebra: Algebra) -> Pooled:
        return pool(sums, witness, self.whitener, self.m, self.ridge, algebra)

    def _without_rounding(self, sums: Sums | OneSketch, target: Target, risk: float, algebra: Algebra) -> Bound:
        if target.rows is not None and not len(target.rows):
            return Bound(0.0)
        if sums.witness is None or not len(sums.witness.rows):
            return self._from_spread(sums, risk, algebra) if isinstance(sums, Sums) else UNKNOWN
        pooled = self._pooled(sums, sums.witness, algebra)
        if target.spectral:
            found = replicate(pooled, sums)
            return HOPELESS if found is None else spectral_bound(pooled, found, risk)
        if (measures := measure(pooled, sums, target)) is None:
            return HOPELESS
        model = independent_rows if sums.witness.tails.heaviest_entry is None else collisions
        risk_of, bias = model.value_risk(pooled, measures, risk)
        total = smallest_error(risk_of, risk)
        return Bound(total, min(bias, total))

    def _from_spread(self, sums: Sums, risk: float, algebra: Algebra) -> Bound:
        """For sums without a witness. Their spread gives the noise's size, and the family limits its shape."""
        from scipy.special import ndtri, stdtrit

        kept, noise, bias = noise_and_bias(sums, algebra)
        if kept < 2:
            return UNKNOWN if kept else HOPELESS
        d = len(sums.grams)
        tail = min(risk, 0.5) / 2
        level = math.sqrt(max(float(sums.variance_by(algebra)), 0.0) / (kept - 1) / kept)
        # No single direction varies more than the whole, which few sketches give only roughly, or than its peak allows.
        by_peak = math.sqrt((2 + self.known_peak) / (kept * max(self.m - d, 1)))
        single = min(level * stdtrit(kept - 1, tail) / ndtri(tail), by_peak)
        # The measured bias holds noise of second order, which more sketches would remove.
        bias = math.log1p(max(bias - noise * min(math.sqrt(d / self.m), 0.5) * (1 - d**-0.5), 0.0))
        # The norm is a Wigner matrix's, with Gaussian concentration, unless one of d directions stands out.
        bulk = bias + 2 * level - ndtri(tail) * single
        total = max(bulk, outlier(-ndtri(tail / d) * single, level, bias))
        return Bound.from_logarithms(total, bias)
