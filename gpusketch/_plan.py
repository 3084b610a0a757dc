"""Choosing what the caller left open, and deciding when enough sketches have been drawn."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ._families import Family
from ._moments import Moments
from ._problem import Problem

DEFAULT_Q = 100
_BIAS_SHARE = 0.2  # of tol
_FEWEST_SKETCHES = 16  # fewer give no reliable spread
_LARGEST_SKETCH = 2**22  # entries
_HOPELESS_WORK = 1e18


def default_m(family: Family, n: int, d: int) -> int:
    smallest, largest = family._size_range(n)
    return min(max(8 * d, 64, smallest), largest)


def rows_needed(dimension: float, tol: float) -> float:
    """The q·(m - d) at which the noise 2·sqrt(d / (q·(m - d))) equals tol."""
    return 4 * max(dimension, 1.0) / tol / tol


def tuned_to_noise(problem: Problem, family: Family, m: int, q: int) -> Family:
    """The cheapest form of the family whose bias stays well below the noise of q sketches."""
    return family._tuned(problem, m, math.sqrt(max(problem.dimension, 1.0) / (q * m)) / 2)


@dataclass(frozen=True)
class Plan:
    family: Family
    m: int
    limit: int  # the most sketches to draw
    tol: float | None = None
    first_check: int = 0

    def stages(self) -> Iterator[int]:
        """The counts at which to stop and look. They are fixed, so that batching cannot change the result."""
        count = self.first_check
        while self.tol is not None and count < self.limit:
            yield count
            count += 2 * -(-count // 20)
        yield self.limit

    def is_met(self, moments: Moments) -> bool:
        if self.tol is None or moments.kept < 2:
            return False
        # The norm of a small random matrix strays further above its typical value than a large one's.
        margin = 1 + (0.9 + 2 / math.sqrt(moments.kept)) * len(moments.inverses) ** (-2 / 3)
        return margin * moments.noise < self.tol and margin * moments.noise + moments.bias <= self.tol

    def is_futile(self, moments: Moments) -> bool:
        """Whether more sketches cannot help: none is kept, or the noise is already far below the bias."""
        if self.tol is None or not moments.kept:
            return not moments.kept
        return moments.noise < self.tol / 4 or (moments.noise < self.tol and moments.bias > self.tol + moments.noise)


def make_plan(problem: Problem, family: Family, m: int | None, q: int | None, tol: float | None) -> Plan:
    rows = problem.rows
    if tol is None:
        return Plan(family, m or default_m(family, rows.n, rows.d), q or DEFAULT_Q)

    needed, allowed = rows_needed(problem.dimension, tol), _BIAS_SHARE * tol
    if not needed * rows.d**2 < _HOPELESS_WORK:
        raise ValueError(f"tol={tol:g} would take {needed:.0e} sketched rows; raise tol, or use method='exact'")
    if m is None:
        # Few large sketches cost the fewest inversions and have the least bias.
        largest = min(max(_LARGEST_SKETCH // rows.d, 16 * rows.d), family._size_range(rows.n)[1])
        wanted = 2 * needed / min(q or math.inf, 2 * _FEWEST_SKETCHES)
        m = min(max(default_m(family, rows.n, rows.d), math.ceil(wanted)), largest)
        while m < largest and family._tuned(problem, m, allowed)._bias(problem, m) > allowed:
            m = min(2 * m, largest)
    # The margins mean that no run stops before about 1.3 times the rows that the noise alone needs.
    first_check = max(_FEWEST_SKETCHES, 2 * math.ceil(0.65 * needed / max(m - problem.dimension, 1)))
    return Plan(family._tuned(problem, m, allowed), m, q or 100 * first_check, tol, first_check)
