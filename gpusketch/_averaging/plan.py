"""Choosing what the caller left open: the sketches' size and density, and when to look at the error."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from .._families.base import Source, scoring_of, size_range
from .._families.sampled import FEWEST_NONZEROS
from .._leverage.prepared import PreparedMatrix
from .._leverage.subsample import spikiness
from .costs import row_work
from .inversion import Inverter, checked_inverter, coarsened
from .sizes import chosen_m
from .wish import DEFAULT_Q, Goal, Wish, spectral_rows
from .witness import witness_size

_BIAS_SHARE = 0.2  # of tol
_FEWEST_SKETCHES = 16  # fewer give no reliable spread, unless the matrices are large
_MANY_COLUMNS = 256  # from here on, d×d work costs as much as drawing
_LARGEST_SKETCH = 2**22  # entries
_HOPELESS_WORK = 1e18
_HIGHEST_PEAK = 64  # d / nnz_per_row; above it the witness would meet a rare level too seldom


def tuned_to_noise(prepared: PreparedMatrix, source: Source, m: int, q: int) -> Source:
    """The cheapest form of the family whose bias stays well below the noise of q sketches."""
    return source.tuned(prepared, m, math.sqrt(max(prepared.dimension, 1.0) / (q * m)) / 2)


@dataclass(frozen=True)
class Plan:
    inverter: Inverter
    limit: int  # the most sketches to draw
    first_check: int | None = None

    def stages(self) -> Iterator[int]:
        """The counts at which to stop and look. They are fixed, so that batching cannot change the result."""
        count, parts = self.first_check or self.limit, 20 if self.inverter.rows.d < _MANY_COLUMNS else 10
        while count < self.limit:
            yield count
            count += 2 * -(-count // parts)
        yield self.limit


def make_plan(prepared: PreparedMatrix, source: Source, wish: Wish) -> Plan:
    rows, goal = prepared.rows, wish.goal
    if goal is None:
        m = chosen_m(source.family, rows, wish.m)
        return Plan(checked_inverter(prepared, source, m, wish.correction), wish.q or DEFAULT_Q)
    needed = goal.rows_needed(prepared.dimension, rows.d)
    if not needed * rows.d**2 < _HOPELESS_WORK:
        raise ValueError(f"tol={goal.tol:g} would take {needed:.0e} sketched rows; raise tol, or use method='exact'")
    sizing = _for_spectrum if goal.target.spectral else _for_values
    source, m, first_check = sizing(prepared, source, wish, goal)
    inverter = coarsened(checked_inverter(prepared, source, m, wish.correction), prepared, goal.tol)
    return Plan(inverter, wish.q or 100 * max(first_check, _FEWEST_SKETCHES), first_check)


def _largest_m(source: Source) -> int:
    d = source.rows.d
    return min(max(_LARGEST_SKETCH // d, 16 * d), size_range(source.family, source.rows.n)[1])


def _open_m(source: Source, wanted: float) -> int:
    """Few large sketches cost the fewest inversions and have the least bias."""
    return min(max(chosen_m(source.family, source.rows, None), math.ceil(wanted)), _largest_m(source))


def _unbiased_m(prepared: PreparedMatrix, source: Source, m: int, allowed: float) -> int:
    while m < _largest_m(source) and source.tuned(prepared, m, allowed).bias(prepared, m) > allowed:
        m = min(2 * m, _largest_m(source))
    return m


def fewest_sketches(goal: Goal, d: int) -> int:
    if goal.target.spectral:
        return _FEWEST_SKETCHES if d < _MANY_COLUMNS else 4
    return 8 if d < _MANY_COLUMNS // 2 else 4 if d < 2 * _MANY_COLUMNS else 2


def _for_spectrum(prepared: PreparedMatrix, source: Source, wish: Wish, goal: Goal) -> tuple[Source, int, int]:
    d, allowed = prepared.rows.d, _BIAS_SHARE * goal.tol
    if wish.m is None:
        wanted = 2 * spectral_rows(prepared.dimension, goal.tol) / min(wish.q or math.inf, 2 * _FEWEST_SKETCHES)
        m = _unbiased_m(prepared, source, _open_m(source, wanted), allowed)
    else:
        m = chosen_m(source.family, prepared.rows, wish.m)
    count = 2 * math.ceil(goal.rows_needed(prepared.dimension, d) / max(m - prepared.dimension, 1) / 2)
    return source.tuned(prepared, m, allowed), m, max(fewest_sketches(goal, d), count)


def fewest_nonzeros(d: int) -> int:
    return min(d, max(FEWEST_NONZEROS, -(-d // _HIGHEST_PEAK)))


def _for_values(prepared: PreparedMatrix, source: Source, wish: Wish, goal: Goal) -> tuple[Source, int, int]:
    """Denser rows cost more to draw, and vary less along columns that few rows carry.

    The choice rests on A and the request alone, so that runs with other seeds, on other devices, can be merged.
    """
    rows, allowed = prepared.rows, _BIAS_SHARE * goal.tol
    d, excess = rows.d, max(spikiness(rows) - 3, 0.0)

    def variance(nnz: int) -> float:
        return 2 + excess / nnz + (d / nnz) ** 2 / (2 * witness_size(d / nnz))

    options = sorted({min(fewest_nonzeros(d) << doublings, d) for doublings in range(d.bit_length())})
    nnz = min(options, key=lambda nnz: variance(nnz) * row_work(rows, nnz))
    adjustable = scoring_of(source.family) is not None and source.with_nonzeros(nnz).family != source.family
    fewest = fewest_sketches(goal, d)
    needed = goal.rows_needed(d, d, variance(nnz) if adjustable else 2.0)
    if wish.m is None:
        m = _open_m(source, 64 * math.ceil((needed / min(wish.q or fewest, fewest) + d) / 64))
        m = m if adjustable else _unbiased_m(prepared, source, m, allowed)
    else:
        m = chosen_m(source.family, rows, wish.m)
    if adjustable:
        # Rough scores leave a bias along such columns, and along all of them in a sketch that is barely tall.
        enough = (s for s in options if s >= nnz and (2 * excess / m + (d / m) ** 2) / s <= allowed)
        source = source.with_nonzeros(next(enough, d))
    count = 2 * math.ceil(needed / max(m - prepared.dimension, 1) / 2)
    return source.tuned(prepared, m, allowed), m, max(2, count)
