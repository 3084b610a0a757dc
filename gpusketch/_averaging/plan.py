"""Choosing what the caller left open: the sketches' size and density, and when to look at the error."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from .._base.tails import Tails
from .._costs.estimates import one_sketch_fits
from .._costs.work import sampled_row_work
from .._families.base import Source, scoring_of, size_range
from .._families.sampled import FEWEST_NONZEROS
from .._leverage.prepared import PreparedMatrix
from .bounds.independent_rows import unseen_hits
from .inversion import Inverter
from .sizes import chosen_m
from .wish import DEFAULT_Q, Goal, Wish, spectral_rows
from .witness import witness_size

BIAS_SHARE = 0.2  # of tol
WORTHWHILE_FALL = 0.75  # of a bias when m doubles: half way between falling like 1/m and not at all
_FEWEST_SKETCHES = 16  # fewer give no reliable spread, unless the matrices are large
_MANY_COLUMNS = 256  # from here on, d×d work costs as much as drawing
_LARGEST_SKETCH = 2**22  # entries
_HOPELESS_WORK = 1e18
_HIGHEST_PEAK = 64  # d / nnz_per_row; above it the witness would meet a rare level too seldom


def tuned_to_noise(prepared: PreparedMatrix, source: Source, m: int, q: int) -> Source:
    """The cheapest form of the family whose bias stays well below the noise of q sketches."""
    return source.tuned(prepared, m, math.sqrt(max(prepared.dimension, 1.0) / (q * m)) / 2)


@dataclass(frozen=True)
class Sizing:
    """The sketches to draw."""

    source: Source
    m: int
    first_check: int | None = None  # how many, before the first look at the error; None if there is no goal

    @property
    def nonzeros(self) -> int | None:
        """In a row of S, for the families that have that parameter."""
        nnz = self.source.settings(self.m).get("nnz_per_row")
        return nnz if isinstance(nnz, int) else None

    def limit(self, wish: Wish) -> int:
        """The most sketches to draw."""
        return wish.q or (DEFAULT_Q if self.first_check is None else 100 * max(self.first_check, _FEWEST_SKETCHES))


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
            count += 1 if count == 1 else 2 * -(-count // parts)
        yield self.limit


def require_reachable(goal: Goal, dimension: float, d: int) -> None:
    needed = goal.rows_needed(dimension, d)
    if not needed * d**2 < _HOPELESS_WORK:
        raise ValueError(f"tol={goal.tol:g} would take {needed:.0e} sketched rows; raise tol, or use method='exact'")


def size_sketches(prepared: PreparedMatrix, source: Source, wish: Wish) -> Sizing:
    rows, goal = prepared.rows, wish.goal
    if goal is None:
        return Sizing(source, chosen_m(source.family, rows, wish.m))
    require_reachable(goal, prepared.dimension, rows.d)
    return (_for_spectrum if goal.target.spectral else _for_values)(prepared, source, wish, goal)


def one_sketch_rows(goal: Goal, d: int) -> float:
    """The m at which a single sketch with a Gaussian's noise meets the goal, and is still well-conditioned."""
    return max(goal.gaussian_rows_needed(d) + d, 4 * d, 1024)


def largest_m(source: Source) -> int:
    """For one of many sketches."""
    d = source.rows.d
    return min(max(_LARGEST_SKETCH // d, 16 * d), size_range(source.family, source.rows.n)[1])


def _open_m(source: Source, wanted: float) -> int:
    """Few large sketches cost the fewest inversions and have the least bias."""
    return min(max(chosen_m(source.family, source.rows, None), math.ceil(wanted)), largest_m(source))


def _falls(bias: float, next_bias: float, allowed: float) -> bool:
    return next_bias <= max(allowed, WORTHWHILE_FALL * bias)


def _unbiased_m(prepared: PreparedMatrix, source: Source, m: int, allowed: float) -> int:
    def bias_at(m: int) -> float:
        return source.tuned(prepared, m, allowed).bias(prepared, m)

    # In some families a part of the bias stays, however large m is.
    while m < largest_m(source) and allowed < (bias := bias_at(m)) and _falls(bias, bias_at(2 * m), allowed):
        m = min(2 * m, largest_m(source))
    return m


def fewest_sketches(goal: Goal, d: int) -> int:
    if goal.target.spectral:
        return _FEWEST_SKETCHES if d < _MANY_COLUMNS else 4
    return 8 if d < _MANY_COLUMNS // 2 else 4 if d < 2 * _MANY_COLUMNS else 1


def _for_spectrum(prepared: PreparedMatrix, source: Source, wish: Wish, goal: Goal) -> Sizing:
    d, allowed = prepared.rows.d, BIAS_SHARE * goal.tol
    if wish.m is None:
        wanted = 2 * spectral_rows(prepared.dimension, goal.tol) / min(wish.q or math.inf, 2 * _FEWEST_SKETCHES)
        m = _unbiased_m(prepared, source, _open_m(source, wanted), allowed)
    else:
        m = chosen_m(source.family, prepared.rows, wish.m)
    count = 2 * math.ceil(goal.rows_needed(prepared.dimension, d) / max(m - prepared.dimension, 1) / 2)
    return Sizing(source.tuned(prepared, m, allowed), m, max(fewest_sketches(goal, d), count))


def fewest_nonzeros(d: int) -> int:
    return min(d, max(FEWEST_NONZEROS, -(-d // _HIGHEST_PEAK)))


def has_open_density(source: Source) -> bool:
    return source.with_nonzeros(1).family != source.family


def _row_variance(goal: Goal, d: int, excess: float, nnz: int) -> float:
    """What the bound will charge for a LESS row's square, along columns with this excess kurtosis."""
    peak = d / nnz
    unseen = unseen_hits(goal.risk) * peak**2 / witness_size(Tails(peak))
    # Unseen hits are charged to one value alone, and so at a lower quantile than all values share.
    return 2 + excess / nnz + unseen * (goal.normal_quantile(d, values=1) / goal.normal_quantile(d)) ** 2


def _for_values(prepared: PreparedMatrix, source: Source, wish: Wish, goal: Goal) -> Sizing:
    """Denser rows cost more to draw, and vary less along columns that few rows carry."""
    rows, allowed = prepared.rows, BIAS_SHARE * goal.tol
    d, excess = rows.d, max(float(prepared.matrix.spikiness) - 3, 0.0)
    options = sorted({min(fewest_nonzeros(d) << doublings, d) for doublings in range(d.bit_length())})
    nnz = min(options, key=lambda nnz: _row_variance(goal, d, excess, nnz) * sampled_row_work(rows, nnz))
    adjustable = scoring_of(source.family) is not None and has_open_density(source)
    needed = goal.rows_needed(d, d, _row_variance(goal, d, excess, nnz) if adjustable else 2.0)

    fewest = fewest_sketches(goal, d)
    share = 64 * math.ceil((needed / min(wish.q or fewest, fewest) + d) / 64)
    if wish.m is not None:
        m = chosen_m(source.family, rows, wish.m)
    elif fewest == 1 and adjustable and one_sketch_fits(rows, share):
        m = max(share, 4 * d)
    else:
        m = _open_m(source, share)
        m = m if adjustable else _unbiased_m(prepared, source, m, allowed)
    if adjustable:
        # Rough scores leave a bias along such columns, and along all of them in a sketch that is barely tall.
        enough = (s for s in options if s >= nnz and (2 * excess / m + (d / m) ** 2) / s <= allowed)
        source = source.with_nonzeros(next(enough, d))
    count = needed / max(m - prepared.dimension, 1)
    # An even count shares out well among threads.
    first_check = 1 if count <= fewest == 1 else 2 * math.ceil(count / 2)
    return Sizing(source.tuned(prepared, m, allowed), m, first_check)
