"""From what a run has kept to the bound for a target."""

import math
from dataclasses import dataclass

import numpy as np

from ..._backends.algebra import HOST, Algebra
from ..._base.threads import small_algebra
from ..._base.types import HostArray
from ..moments import OneSketch, Sums, noise_and_bias
from ..targets import Target
from ..witness import Witness
from . import collisions, independent_rows
from .bound import HOPELESS, UNKNOWN, Bound, smallest_error
from .measures import measure
from .pooled import Pooled, pool
from .spectral import replicate, spectral_bound


@dataclass(frozen=True)
class Evidence:
    """A run's sums, and what it takes to read them."""

    sums: Sums | OneSketch
    whitener: HostArray
    m: int
    ridge: float
    rounding: float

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
            return _from_spread(sums, risk, algebra) if isinstance(sums, Sums) else UNKNOWN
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


def _from_spread(sums: Sums, risk: float, algebra: Algebra) -> Bound:
    """For sums without a witness. Their spread gives the noise's variance but not its shape, so this takes the worst.

    A Gaussian matrix whose variance has the norm σ² exceeds σ·sqrt(2·log(2d / risk)) with at most that risk (Tropp,
    arXiv:1004.4389). Student's factor allows for a σ that comes from few sketches.
    """
    from scipy.special import ndtri, stdtrit

    kept, noise, bias = noise_and_bias(sums, algebra)
    if kept < 2:
        return UNKNOWN if kept else HOPELESS
    deviation = math.sqrt(max(float(sums.variance_by(algebra)), 0.0) / (kept - 1) / kept)
    level = min(risk, 0.5) / 2
    reach = math.sqrt(2 * math.log(len(sums.grams) / level)) * stdtrit(kept - 1, level) / ndtri(level)
    # The measured bias holds a part of the noise, which more sketches would remove.
    return Bound((1 + bias) * math.exp(min(reach * deviation, 700.0)) - 1, max(bias - noise, 0.0))
