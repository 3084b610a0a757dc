"""Choosing what the caller left open: the sketches' size and density, and when to look at the error.

A fixed share of `tol` is allowed for bias, which sets the least m and the non-zeros a row. The rest is for noise, which
sets the total number of sketched rows. Those are shared among as few sketches as the error bound can work with, since
each sketch costs an inversion. See "The plan" in docs/method.md.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from .._backends.costs import one_sketch_fits, sampled_row_work
from .._base.tails import Tails
from .._sketch.families.base import Source, scoring_of, size_range
from .._sketch.families.sampled import FEWEST_NONZEROS
from .._sketch.leverage.prepared import PreparedMatrix
from .bounds.independent_rows import unseen_hits
from .inversion import Inverter
from .options import DEFAULT_Q, SketchOptions, StoppingRule, spectral_rows
from .sizes import chosen_m
from .witness import witness_size

BIAS_SHARE = 0.2  # of tol; the noise gets the rest, which then takes about 1.5 times the rows
WORTHWHILE_FALL = 0.75  # of a bias when m doubles: half way between falling like 1/m and not at all
_FEWEST_SKETCHES = 16  # fewer give no reliable spread, unless the matrices are large
_MANY_COLUMNS = 256  # from here on, d×d work costs as much as drawing
_LARGEST_SKETCH = 2**22  # entries: 32 MB, of which each thread holds one
_TALL_ENOUGH = 16  # times d; inverting such a sketch costs less than its Gram matrix
_WELL_CONDITIONED = 4  # times d; the singular values of such a whitened sketch lie within a ratio of 3
_FEWEST_ROWS = 1024  # a single sketch is its own witness, which needs that many
_PATIENCE = 100  # times the planned sketches, after which a run without q gives up
_HOPELESS_WORK = 1e18  # multiply-adds: months on a CPU
_ROW_STEP = 64  # sizes are rounded up to a multiple of this, so that rounding in the plan does not change them
_HIGHEST_PEAK = 64  # d / nnz_per_row; above it the witness would meet a rare level too seldom


def tuned_to_noise(prepared: PreparedMatrix, source: Source, m: int, q: int) -> Source:
    """The cheapest form of the family whose bias stays well below the noise of q sketches."""
    return source.tuned(prepared, m, math.sqrt(max(prepared.dimension, 1.0) / (q * m)) / 2)


@dataclass(frozen=True)
class Sizing:
    """The sketches to draw."""

    source: Source
    m: int
    first_check: int | None = None  # how many, before the first look at the error; None without `tol`

    @property
    def nonzeros(self) -> int | None:
        """In a row of S, for the families that have that parameter."""
        nnz = self.source.settings(self.m).get("nnz_per_row")
        return nnz if isinstance(nnz, int) else None

    def limit(self, options: SketchOptions) -> int:
        """The most sketches to draw."""
        if options.q is not None:
            return options.q
        return DEFAULT_Q if self.first_check is None else _PATIENCE * max(self.first_check, _FEWEST_SKETCHES)


@dataclass(frozen=True)
class Plan:
    inverter: Inverter
    limit: int  # the most sketches to draw
    first_check: int | None = None

    def stages(self) -> Iterator[int]:
        """The counts at which to stop and look. They are fixed, so that batching cannot change the result."""
        count = self.first_check or self.limit
        # Each stage adds a tenth, or a fifth where a look is costly. An even number shares out well among threads.
        parts = 20 if self.inverter.rows.d < _MANY_COLUMNS else 10
        while count < self.limit:
            yield count
            count += 1 if count == 1 else 2 * -(-count // parts)
        yield self.limit


def require_reachable(rule: StoppingRule, dimension: float, d: int) -> None:
    needed = rule.rows_needed(dimension, d)
    if not needed * d**2 < _HOPELESS_WORK:
        raise ValueError(f"tol={rule.tol:g} would take {needed:.0e} sketched rows; raise tol, or use method='exact'")


def size_sketches(prepared: PreparedMatrix, source: Source, options: SketchOptions) -> Sizing:
    rows, rule = prepared.rows, options.rule
    if rule is None:
        return Sizing(source, chosen_m(source.family, rows, options.m))
    require_reachable(rule, prepared.dimension, rows.d)
    return (_for_spectrum if rule.target.spectral else _for_values)(prepared, source, options, rule)


def one_sketch_rows(rule: StoppingRule, d: int) -> float:
    """The m at which a single sketch with a Gaussian's noise reaches the tolerance, and is still well-conditioned."""
    return max(rule.gaussian_rows_needed(d) + d, _WELL_CONDITIONED * d, _FEWEST_ROWS)


def usual_largest_m(d: int) -> float:
    """For one of many sketches."""
    return max(_LARGEST_SKETCH / d, _TALL_ENOUGH * d)


def largest_m(source: Source) -> int:
    """The same, as far as the family allows it."""
    return min(int(usual_largest_m(source.rows.d)), size_range(source.family, source.rows.n)[1])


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


def fewest_sketches(rule: StoppingRule, d: int) -> int:
    """The more columns there are, the more each inversion costs beside the drawing."""
    if rule.target.spectral:
        return _FEWEST_SKETCHES if d < _MANY_COLUMNS else 4
    if d < _MANY_COLUMNS // 2:
        return 8
    return 4 if d < 2 * _MANY_COLUMNS else 1


def _for_spectrum(prepared: PreparedMatrix, source: Source, options: SketchOptions, rule: StoppingRule) -> Sizing:
    d = prepared.rows.d
    allowed = BIAS_SHARE * rule.tol
    if options.m is None:
        wanted = 2 * spectral_rows(prepared.dimension, rule.tol) / min(options.q or math.inf, 2 * _FEWEST_SKETCHES)
        m = _unbiased_m(prepared, source, _open_m(source, wanted), allowed)
    else:
        m = chosen_m(source.family, prepared.rows, options.m)
    count = 2 * math.ceil(rule.rows_needed(prepared.dimension, d) / max(m - prepared.dimension, 1) / 2)
    return Sizing(source.tuned(prepared, m, allowed), m, max(fewest_sketches(rule, d), count))


def fewest_nonzeros(d: int) -> int:
    return min(d, max(FEWEST_NONZEROS, -(-d // _HIGHEST_PEAK)))


def has_open_density(source: Source) -> bool:
    return source.with_nonzeros(1).family != source.family


def _row_variance(rule: StoppingRule, d: int, excess: float, nnz: int) -> float:
    """What the bound will charge for a LESS row's square, along columns with this excess kurtosis."""
    peak = d / nnz
    unseen = unseen_hits(rule.risk) * peak**2 / witness_size(Tails(peak))
    # Unseen hits are charged to one value alone, and so at a lower quantile than all values share.
    return 2 + excess / nnz + unseen * (rule.normal_quantile(d, values=1) / rule.normal_quantile(d)) ** 2


def _for_values(prepared: PreparedMatrix, source: Source, options: SketchOptions, rule: StoppingRule) -> Sizing:
    """Denser rows cost more to draw, and vary less along columns that few rows carry."""
    rows, d = prepared.rows, prepared.rows.d
    allowed_bias = BIAS_SHARE * rule.tol
    excess_kurtosis = max(float(prepared.matrix.kurtosis) - 3, 0.0)
    is_adjustable = scoring_of(source.family) is not None and has_open_density(source)

    # The cheapest density has the least product of a row's variance and its cost.
    densities = sorted({min(fewest_nonzeros(d) << doublings, d) for doublings in range(d.bit_length())})
    variances = {nnz: _row_variance(rule, d, excess_kurtosis, nnz) for nnz in densities}
    cheapest = min(densities, key=lambda nnz: variances[nnz] * sampled_row_work(rows, nnz))
    needed_rows = rule.rows_needed(d, d, variances[cheapest] if is_adjustable else 2.0)

    # Those rows are shared among as few sketches as will do.
    fewest = fewest_sketches(rule, d)
    rows_each = rounded_up(needed_rows / min(options.q or fewest, fewest) + d)
    if options.m is not None:
        m = chosen_m(source.family, rows, options.m)
    elif fewest == 1 and is_adjustable and one_sketch_fits(rows, rows_each):
        m = max(rows_each, _WELL_CONDITIONED * d)
    elif is_adjustable:
        m = _open_m(source, rows_each)
    else:
        m = _unbiased_m(prepared, source, _open_m(source, rows_each), allowed_bias)

    if is_adjustable:
        # Rough scores leave a bias along such columns, and along all of them in a sketch that is barely tall.
        bias_times_nnz = 2 * excess_kurtosis / m + (d / m) ** 2
        dense_enough = (nnz for nnz in densities if nnz >= cheapest and bias_times_nnz / nnz <= allowed_bias)
        source = source.with_nonzeros(next(dense_enough, d))

    # An even count shares out well among threads.
    count = needed_rows / max(m - prepared.dimension, 1)
    first_check = 1 if count <= fewest == 1 else 2 * math.ceil(count / 2)
    return Sizing(source.tuned(prepared, m, allowed_bias), m, first_check)


def rounded_up(m: float) -> int:
    return _ROW_STEP * math.ceil(m / _ROW_STEP)
