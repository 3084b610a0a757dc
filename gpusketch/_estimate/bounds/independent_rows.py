"""The risks of a sketch whose rows are independent, such as LESS.

Along a value, the pooled Gram matrix is a mean of independent terms T, so the witness gives its moments. One row of A
can add as much as `peak` to T, and may be drawn too seldom for the witness to have met it.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._base.types import HostArray
from .laws import centred_laws
from .measures import Measures
from .pooled import Pooled

_TINY = 1e-300  # keeps the ratios defined for a value without noise
_GAUSSIAN_JUMP = 4  # the third cumulant of a normal's square, over its variance


def unseen_hits(risk: float) -> float:
    """How many terms of the largest size to allow for, beyond those that the witness met.

    It misses c of them with chance exp(-c). At half of log(1 / risk), a normal tail with their variance reaches as
    far as the Poisson tail of a row that was never drawn.
    """
    return -math.log(risk) / 2


def unseen_variance(peak: float, count: int, n_rows: int, shares: HostArray | float, risk: float) -> HostArray:
    """What those hits add to Var[T]. They hold at most the share that was seen, and what every row has missed."""
    held: HostArray = np.minimum(peak / count, shares - math.log(risk) * peak / n_rows)
    return unseen_hits(risk) * peak * held


def value_risk(pooled: Pooled, measures: Measures, risk: float) -> tuple[Callable[[float], float], float]:
    """The chance that some value's error passes a limit, and the largest bias."""
    n_rows, count, shares = pooled.n_rows, measures.count, measures.shares
    peak = pooled.witness.tails.peak * measures.reach
    missed = measures.missed

    # Each moment is scaled by share / first, which is exact for a direction that is made of equal hits alone.
    second = shares * measures.second / measures.first + missed * peak
    third = shares * measures.third / measures.first + missed * peak**2
    variance = np.maximum(second - shares * measures.first, 0.0)
    # A third cumulant beyond a Gaussian's is put down to rare terms of this size.
    skewed = np.maximum(third - 3 * shares * second + 2 * shares**3, 0.0)
    jump = np.maximum(skewed / (variance + _TINY) - _GAUSSIAN_JUMP * shares, 0.0).clip(0, max(peak, count))
    # The shifts are weighted means of the witness's leverage, with noise of their own.
    shift_variance = measures.leverage.variance * shares**2 * measures.second / measures.first / measures.first / count
    total = variance / n_rows + shift_variance.clip(0, 1) * (1 - count / n_rows)
    seen = replace(centred_laws(measures.known, shares, measures.shifts, pooled.gamma, total), jump=jump / n_rows)

    # Where many values hide heavy terms, the witness meets some, and overrates those. So the doubt is charged once, to
    # the value that it harms most: the unseen hits, and Student's allowance for a variance that is itself estimated.
    unseen = unseen_variance(peak, count, n_rows, shares, risk)
    variance_noise = third**2 / (second + _TINY) / count
    student = np.minimum((1 - 2 * math.log(risk)) * variance_noise / (4 * variance + _TINY), variance)
    doubted = replace(
        seen,
        variance=seen.variance + (unseen + student) / n_rows * seen.mean**2 / (1 - measures.shifts),
        jump=np.maximum(seen.jump, peak / n_rows * unseen / (unseen + variance + _TINY) / 3),
    )

    def risk_of(error: float) -> float:
        risks = seen.risks(error)
        return float(risks.sum() + max((doubted.risks(error) - risks).max(), 0.0))

    return risk_of, seen.bias


def spike(pooled: Pooled, risk: float) -> float:
    """The relative change of the pooled Gram matrix along one direction whose heavy terms the witness has not met."""
    peak, n_rows = pooled.witness.tails.peak, pooled.n_rows
    variance = unseen_variance(peak, len(pooled.witness.rows), n_rows, 1.0, risk) / n_rows
    return math.sqrt(-2 * math.log(risk) * variance)
