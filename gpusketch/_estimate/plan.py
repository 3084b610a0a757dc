"""Choosing what the caller left open: the sketches' size and density, and when to look at the error.

A fixed share of `tol` is allowed for bias, which sets the least m and the non-zeros a row. The rest is for noise, which
sets the total number of sketched rows. Those are shared among as few sketches as the error bound can work with, since
each sketch costs an inversion. See "The plan" in docs/method.md.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from .._backends.costs import one_sketch_fits, sampled_row_work
from .._base.tails import Tails
from .._base.types import Array
from .._data.checked import CheckedMatrix, Fingerprints
from .._data.rows import Rows, reads_no_entries
from .._sketch.families.base import Source, family_name, scoring_of, size_range
from .._sketch.families.sampled import FEWEST_NONZEROS
from .._sketch.families.spread import LESSIC
from .._sketch.leverage.preparation import PreparedMatrix
from .bounds.independent_rows import unseen_hits
from .goal import StoppingRule, spectral_rows
from .inversion import DEFAULT_Q, check_sketch_size, chosen_m
from .job import Job, Stages, record_without_sketches, settings_of
from .results.record import Record, Settings, StoredRule
from .sums import USUAL_RISK, HostSums, OneSketch, WitnessSampler, witness_size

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
class Plan:
    """The sketches to draw."""

    source: Source
    prepared: PreparedMatrix | None  # None for a LESS-IC sketch without scores
    m: int
    first_check: int | None = None  # how many, before the first look at the error; None without `tol`
    rescored: bool = False  # whether the first scores fell short, and were replaced

    @property
    def nonzeros(self) -> int | None:
        """In a row of S, for the families that have that parameter."""
        nnz = self.source.settings(self.m).get("nnz_per_row")
        return nnz if isinstance(nnz, int) else None

    def limit(self, job: Job) -> int:
        """The most sketches to draw."""
        if job.q is not None:
            return job.q
        return DEFAULT_Q if self.first_check is None else _PATIENCE * max(self.first_check, _FEWEST_SKETCHES)

    def checks(self, job: Job) -> Iterator[int]:
        """The counts at which to stop and look. They are fixed, so that batching cannot change the result."""
        limit = self.limit(job)
        count = self.first_check or limit
        # Each adds a tenth, or a fifth where a look is costly. An even number shares out well among threads.
        parts = 20 if self.source.rows.d < _MANY_COLUMNS else 10
        while count < limit:
            yield count
            count += 1 if count == 1 else 2 * -(-count // parts)
        yield limit

    def witness_sampler(self, job: Job) -> WitnessSampler:
        tails = self.source.tails(self.prepared, self.m)
        risk = USUAL_RISK if job.rule is None else job.rule.risk
        return WitnessSampler(job.start, tails, witness_size(tails, self.source.rows.d, self.m, risk))

    def settings(self, matrix: CheckedMatrix, job: Job, fingerprints: Fingerprints) -> Settings:
        method = self.source.settings(self.m) | {"m": self.m, "correction": job.correction}
        return settings_of(matrix, fingerprints, method)

    def record(
        self,
        stages: Stages,
        job: Job,
        fingerprints: Fingerprints,
        whitener: Array,
        rounding: float,
        sums: HostSums | OneSketch,
    ) -> Record:
        """Of a run that has drawn these first sketches, if any."""
        rule, matrix = job.rule, stages.matrix
        blank = record_without_sketches(matrix, self.settings(matrix, job, fingerprints), whitener, rounding)
        aim = None
        if rule is not None:
            aim = StoredRule(rule.tol, rule.target.name, rule.confidence, job.automatic, self.rescored)
        return replace(
            blank, sums=sums, runs=(stages.run(job.start, sums.drawn),), backend="+".join(sums.backends), aim=aim
        )


def first_plan(stages: Stages, job: Job) -> Plan:
    """With a checkpoint, what was left open has been chosen, perhaps by another release."""
    matrix, rule = stages.matrix, job.rule
    if job.m is not None and not matrix.ridge and not matrix.pinv:  # An error shows before the costly preparation.
        check_sketch_size(job.m, job.correction, matrix.ridge, matrix.rows.d)
    stored = None
    if rule is not None and job.checkpoint is not None:
        stored = job.checkpoint.holds_sketches_of([matrix.rows.n, matrix.rows.d], family_name(stages.family))
    if rule is not None and not (stored and stored.aim is None) and (unscored := _unscored_plan(stages, job, rule)):
        return unscored

    matrix.queue_for_a_plan(kurtosis=rule is not None and not rule.target.spectral)
    if stored is None:
        return _sized(stages.prepared, stages.source, job)
    rescored = bool(stored.aim and stored.aim.rescored)
    prepared = stages.exactly_scored() if rescored else stages.prepared
    source = stages.source_under(prepared) if rescored else stages.source
    plan = resized(prepared, source, job, job.m or stored.settings["m"], stored.settings.get("nnz_per_row"))
    return replace(plan, rescored=rescored)


@reads_no_entries
def _without_facts(rows: Rows[object]) -> Rows[None]:
    return rows.knowing(None)


def _unscored_plan(stages: Stages, job: Job, rule: StoppingRule) -> Plan | None:
    """LESS-IC first tries one entry for each row. That takes a single read, and is enough for most data."""
    family, rows = stages.family, stages.matrix.rows
    if not isinstance(family, LESSIC) or scoring_of(family) != "auto":
        return None
    wanted = one_sketch_rows(rule, rows.d)
    if not one_sketch_fits(rows, wanted) or (job.m or wanted) < wanted:
        return None
    m = job.m or max(rounded_up(wanted), size_range(family, rows.n)[0])
    source = Source(family, rows if rows.late_centre else rows.map(_without_facts), stages.seeding.key)
    return Plan(source, None, chosen_m(family, rows, m), first_check=1)


def resized(prepared: PreparedMatrix, source: Source, job: Job, m: int, nonzeros: int | None) -> Plan:
    return _sized(prepared, source.with_nonzeros(nonzeros or source.rows.d), replace(job, m=m))


def require_reachable(rule: StoppingRule, dimension: float, d: int) -> None:
    needed = rule.rows_needed(dimension, d)
    if not needed * d**2 < _HOPELESS_WORK:
        raise ValueError(f"tol={rule.tol:g} would take {needed:.0e} sketched rows; raise tol, or use method='exact'")


def _sized(prepared: PreparedMatrix, source: Source, job: Job) -> Plan:
    rows, rule = prepared.rows, job.rule
    if rule is None:
        return Plan(source, prepared, chosen_m(source.family, rows, job.m))
    require_reachable(rule, prepared.dimension, rows.d)
    return (_for_spectrum if rule.target.spectral else _for_values)(prepared, source, job, rule)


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


def _for_spectrum(prepared: PreparedMatrix, source: Source, job: Job, rule: StoppingRule) -> Plan:
    d = prepared.rows.d
    allowed = BIAS_SHARE * rule.tol
    if job.m is None:
        wanted = 2 * spectral_rows(prepared.dimension, rule.tol) / min(job.q or math.inf, 2 * _FEWEST_SKETCHES)
        m = _unbiased_m(prepared, source, _open_m(source, wanted), allowed)
    else:
        m = chosen_m(source.family, prepared.rows, job.m)
    count = 2 * math.ceil(rule.rows_needed(prepared.dimension, d) / max(m - prepared.dimension, 1) / 2)
    return Plan(source.tuned(prepared, m, allowed), prepared, m, max(fewest_sketches(rule, d), count))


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


def _for_values(prepared: PreparedMatrix, source: Source, job: Job, rule: StoppingRule) -> Plan:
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
    rows_each = rounded_up(needed_rows / min(job.q or fewest, fewest) + d)
    if job.m is not None:
        m = chosen_m(source.family, rows, job.m)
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
    return Plan(source.tuned(prepared, m, allowed_bias), prepared, m, first_check)


def rounded_up(m: float) -> int:
    return _ROW_STEP * math.ceil(m / _ROW_STEP)
