"""Choosing what the caller left open, and deciding when enough sketches have been drawn."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from .._families.base import Family, Source, size_range, sketch_work
from .._leverage.prepared import PreparedMatrix
from .._matrix.rows import RowSet
from .inversion import Inverter, checked_inverter
from .moments import Moments
from .sizes import chosen_m

DEFAULT_Q = 100
_BIAS_SHARE = 0.2  # of tol
_FEWEST_SKETCHES = 16  # fewer give no reliable spread
_LARGEST_SKETCH = 2**22  # entries
_HOPELESS_WORK = 1e18


@dataclass(frozen=True)
class Wish:
    """What the caller asked for; None leaves it open."""

    m: int | None
    q: int | None
    tol: float | None
    correction: str | float

    def rough_work(self, family: Family, rows: RowSet[object]) -> float:
        """The multiply-adds for drawing, as far as the shape tells."""
        m = chosen_m(family, rows, self.m)
        count = self.q or (DEFAULT_Q if self.tol is None else rows_needed(rows.d, self.tol) / m)
        return count * sketch_work(family, rows, m)


def rows_needed(dimension: float, tol: float) -> float:
    """The q·(m - d) at which the noise 2·sqrt(d / (q·(m - d))) equals tol."""
    return 4 * max(dimension, 1.0) / tol / tol


def tuned_to_noise(prepared: PreparedMatrix, source: Source, m: int, q: int) -> Source:
    """The cheapest form of the family whose bias stays well below the noise of q sketches."""
    return source.tuned(prepared, m, math.sqrt(max(prepared.dimension, 1.0) / (q * m)) / 2)


@dataclass(frozen=True)
class Plan:
    inverter: Inverter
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


def make_plan(prepared: PreparedMatrix, source: Source, wish: Wish) -> Plan:
    rows, q, tol = prepared.rows, wish.q, wish.tol
    m = chosen_m(source.family, rows, wish.m)
    if tol is None:
        return Plan(checked_inverter(prepared, source, m, wish.correction), q or DEFAULT_Q)

    needed, allowed = rows_needed(prepared.dimension, tol), _BIAS_SHARE * tol
    if not needed * rows.d**2 < _HOPELESS_WORK:
        raise ValueError(f"tol={tol:g} would take {needed:.0e} sketched rows; raise tol, or use method='exact'")
    if wish.m is None:
        # Few large sketches cost the fewest inversions and have the least bias.
        largest = min(max(_LARGEST_SKETCH // rows.d, 16 * rows.d), size_range(source.family, rows.n)[1])
        wanted = 2 * needed / min(q or math.inf, 2 * _FEWEST_SKETCHES)
        m = min(max(m, math.ceil(wanted)), largest)
        while m < largest and source.tuned(prepared, m, allowed).bias(prepared, m) > allowed:
            m = min(2 * m, largest)
    # The margins mean that no run stops before about 1.3 times the rows that the noise alone needs.
    first_check = max(_FEWEST_SKETCHES, 2 * math.ceil(0.65 * needed / max(m - prepared.dimension, 1)))
    inverter = checked_inverter(prepared, source.tuned(prepared, m, allowed), m, wish.correction)
    return Plan(inverter, q or 100 * first_check, tol, first_check)
