"""The risks of a sketch whose columns have length 1: CountSketch, the sparse sign sketch and LESS-IC.

Every row of A counts exactly once, so the noise comes only from pairs of entries that collide in a row of S. Its
variance is at most a Gaussian sketch's, for any A. But where k entries each hold a share τ of a value, it is made of
jumps of ±2τ/q, at a rate of q·k²/2m, and its tails are heavier. The witness shows k and τ.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..._base.types import HostArray
from .laws import Laws, centred_laws, smallest_error
from .measures import Measures, WitnessLeverage
from .pooled import HIGHEST_LEVERAGE, Pooled

_NEARLY_NORMAL = 0.01  # an excess kurtosis that moves a quantile at 10⁻⁶ by less than 1%
_HIGHEST_RATE = 16.0  # more jumps are merged into this many, with the same fourth cumulant
_MOST_JUMPS = 24  # net; at the highest rate, more have a chance below 10⁻⁸
_TINY = 1e-100  # keeps a share of zero from being divided by
_HUGE = 1e6  # counts beyond it have no chance at all, and would only overflow SciPy's functions
_LEAST_MEAN = 1e-9  # of a value that a jump has taken all of, which no bound then covers
_NEGLIGIBLE = 1e-4  # of the risk: what the parts that are left out of the mixtures may add up to


class Entries(NamedTuple):
    """Entries of S that each carry the same share: of a value, or of some direction."""

    number: HostArray
    share: HostArray


class Jumps(NamedTuple):
    rate: HostArray
    size: HostArray

    @property
    def variance(self) -> HostArray:
        return self.rate * self.size**2

    def matter_beside(self, variance: HostArray) -> HostArray:
        return self.rate * self.size**4 > _NEARLY_NORMAL * variance**2


def _with_jumps(laws: Laws, jumps: Jumps, least_weight: float, *, with_none: bool) -> Laws:
    """Each law, whose variance includes the jumps', as a mixture over their net number. That is Skellam's law."""
    from scipy.special import ive

    if not len(laws.mean):
        return laws
    rate = np.minimum(jumps.rate, _HIGHEST_RATE)
    size = jumps.size * np.maximum(jumps.rate / _HIGHEST_RATE, 1.0) ** 0.25
    nets = np.arange(-_MOST_JUMPS, _MOST_JUMPS + 1)
    weights = laws.weight[:, None] * ive(np.arange(_MOST_JUMPS + 1), rate[:, None])[:, np.abs(nets)]
    owner, place = np.nonzero((weights > least_weight) & (with_none | (nets != 0)))
    # Jumps come in many sizes, so a tenth of the variance always stays smooth.
    smooth = np.maximum(laws.variance - rate * size**2, laws.variance / 10)
    mean = np.maximum(laws.mean[owner] + nets[place] * size[owner], _LEAST_MEAN)
    variance = smooth[owner] * np.minimum(mean / laws.mean[owner], 1.0) ** 2
    return replace(laws[owner], mean=mean, variance=variance, weight=weights[owner, place])


def _heaviest(pooled: Pooled) -> float:
    return pooled.witness.tails.heaviest_entry or 0.0


def _seen_share(pooled: Pooled) -> float:
    """How much of one sketch the witness is."""
    return len(pooled.witness.rows) / pooled.m


def _unseen_counts(pooled: Pooled) -> HostArray:
    """Numbers of heavy entries, doubling up to where the witness misses them all 1 time in 3,000."""
    return 2.0 ** np.arange(1, max(math.log2(8 / _seen_share(pooled)), 1) + 1)


def _leverage_unit(pooled: Pooled, mean_leverage: float) -> float:
    """The leverage of an entry that raises a witness row's own by 1, among all sketched rows."""
    return pooled.q / max(1 - mean_leverage, 1 - HIGHEST_LEVERAGE)


def _heavy_entries(pooled: Pooled, measures: Measures) -> list[Entries]:
    """Those along each value, from how far T's moments exceed a Gaussian's: few and large, many and small, or between.

    The third moment points to the first. But a collision in the witness looks like one large entry, and inflates it.
    """
    excess = (measures.second - measures.first**2 * (1 + 2 * measures.concentration)).clip(0) / pooled.m
    largest = np.minimum(measures.third / measures.second / pooled.m, measures.shares) + _TINY
    smallest = np.clip(excess / (measures.shares + _TINY), _TINY, largest)
    shares = largest, np.sqrt(largest * smallest), smallest
    return [Entries(np.minimum(excess / share**2, measures.shares / share), share) for share in shares]


def _partner_jumps(pooled: Pooled, leverage: WitnessLeverage, entries: Entries) -> Jumps:
    """An entry that meets a row of high leverage is partly taken for that row. This is of second order in 1/q."""
    unit = _leverage_unit(pooled, leverage.mean)
    heaviest = max(min(unit * (leverage.largest - leverage.mean), _heaviest(pooled)), _TINY)
    partners = pooled.m * unit**2 * leverage.variance / heaviest**2
    return Jumps(pooled.q * entries.number * partners / pooled.m, entries.share * heaviest / pooled.q**2)


def value_risk(pooled: Pooled, measures: Measures, risk: float) -> tuple[Callable[[float], float], float]:
    """The chance that some value's error passes a limit, and the largest bias."""
    m, q, shares = pooled.m, pooled.q, measures.shares
    least_weight = _NEGLIGIBLE * risk / (len(shares) * _MOST_JUMPS)
    shift = np.minimum(np.maximum(measures.dimension - shares, 0.0) / pooled.n_rows, HIGHEST_LEVERAGE)
    # This is the variance of a Gaussian sketch, to second order.
    variance = 2 * measures.concentration * shares * (shares * (1 - shift) + shift) / pooled.n_rows

    # Heavy entries are those that the witness has met, and at least one for each value that it has clearly missed.
    seen, *other_readings = _heavy_entries(pooled, measures)
    missed = measures.missed
    lone = Entries(np.where(missed > 0, 1.0, 0.0), np.minimum(missed, _heaviest(pooled)))
    partners = [_partner_jumps(pooled, measures.leverage, entries) for entries in (seen, lone)]
    laws = centred_laws(measures.known, shares, shift, pooled.gamma, variance + sum(x.variance for x in partners))

    # Where collisions make a value's law far from normal, it becomes a mixture over their number.
    def with_collisions(entries: Entries) -> Laws | None:
        own = Jumps(q * entries.number**2 / (2 * m), 2 * entries.share / q)
        if not (jumping := own.matter_beside(laws.variance)).any():
            return None
        return Laws.joined(
            [laws[~jumping], _with_jumps(laws[jumping], _chosen(own, jumping), least_weight, with_none=True)]
        )

    readings = [with_collisions(seen) or laws, *filter(None, map(with_collisions, other_readings))]
    parts = []
    for jumps in partners:  # they all have one sign, which twice the rate of both signs covers
        chosen = jumps.matter_beside(laws.variance)
        both_ways = _chosen(jumps._replace(rate=2 * jumps.rate), chosen)
        parts.append(_with_jumps(laws[chosen], both_ways, least_weight, with_none=False))
    parts += _unseen_parts(pooled, measures, laws, risk, least_weight)
    mixtures = [Laws.joined([reading, *parts]) for reading in readings]
    return lambda error: max(float(mixture.risks(error).sum()) for mixture in mixtures), laws.bias


def _chosen(jumps: Jumps, chosen: HostArray) -> Jumps:
    return Jumps(jumps.rate[chosen], jumps.size[chosen])


def _unseen_parts(pooled: Pooled, measures: Measures, laws: Laws, risk: float, least_weight: float) -> list[Laws]:
    """Collisions of entries that the witness has not met, each weighted by the chance of missing them all.

    They are charged to every value with a part clearly missed, and to the one other that could hide the most. Where
    many values hide some, the witness meets a few and overrates those.
    """
    margin = -NormalDist().inv_cdf(min(risk, 0.05)) * measures.standard_errors
    hidden = np.clip(measures.shares - measures.first + margin, 0.0, measures.shares)
    suspects = np.union1d(np.flatnonzero(measures.missed), [hidden.argmax()])
    counts = _unseen_counts(pooled)
    count = np.repeat(counts, len(suspects))
    each = np.tile(suspects, len(counts))
    rate = pooled.q * count * (count - 1) / (2 * pooled.m)
    size = 2 * np.minimum(hidden[each] / count, _heaviest(pooled)) / pooled.q
    weighted = replace(laws[each], weight=np.exp(-count * _seen_share(pooled)))
    missed = _with_jumps(weighted, Jumps(rate, size), least_weight, with_none=False)
    # Two entries that cancel in the witness's sketch leave no trace at all.
    cancelled = Jumps(np.array([1 / pooled.m]), np.array([2 * min(0.5, _heaviest(pooled)) / pooled.q]))
    return [missed, _with_jumps(laws[suspects[:1]], cancelled, least_weight, with_none=False)]


def spike(pooled: Pooled, leverage: HostArray, dimension: float, risk: float) -> float:
    """The largest relative change of the pooled Gram matrix that collisions of heavy entries make in one direction."""
    mean = float(leverage.mean())
    heaviest = _heaviest(pooled)
    excess = _leverage_unit(pooled, mean) * (np.sort(leverage)[::-1] - mean)
    # The witness's heaviest row stands for others like it, and so do its next 2, 4, and so on.
    ranks = 2 ** np.arange(max(len(excess).bit_length() - 2, 1))
    shares = excess[ranks - 1].clip(_TINY, max(heaviest, _TINY))
    seen = Entries(np.minimum(2 * ranks / _seen_share(pooled), dimension / shares), shares)
    counts = _unseen_counts(pooled)
    unseen = Entries(counts, np.minimum(dimension / counts, heaviest) + _TINY)
    chances = np.exp(-counts * _seen_share(pooled))

    def risk_of(change: float) -> float:
        return float(_pair_risks(pooled, seen, change).sum() + (chances * _pair_risks(pooled, unseen, change)).max())

    return smallest_error(risk_of, risk)


def _pair_risks(pooled: Pooled, entries: Entries, change: float) -> HostArray:
    """The entries' directions are not known, so both extremes count: all apart, and packed into as few as can be."""
    from scipy.special import chndtr, pdtrc

    steps = np.minimum(change * pooled.q / entries.share, _HUGE)
    # An entry that meets j others, each in a direction of its own, makes a change of √j steps.
    apart = entries.number / 2 * pdtrc(np.floor(steps**2), pooled.q * entries.number / pooled.m)
    group = np.clip(1 / entries.share, 1, np.maximum(entries.number, 1))
    rate = np.minimum(pooled.q * group * (group - 1) / (2 * pooled.m), _HUGE)
    # A noncentral χ² gives the tail of Skellam's law.
    packed = entries.number / group * 2 * chndtr(rate, 2 * (np.floor(steps / 2) + 1), rate)
    return np.asarray(apart + packed)
