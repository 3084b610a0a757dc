"""The plans of one call: the first, and a better one after each that falls short.

A plan rests on rough scores and a small sample, and the sketches may show a bias or a variance that it did not
foresee. The next one has larger or denser sketches, or better scores, and starts afresh.
"""

import math
from dataclasses import dataclass, replace

from .._backends.costs import one_sketch_fits
from .._linalg.factor import Factor
from .._sketch.families.base import Source, family_name, make_source, scoring_of, size_range
from .._sketch.families.drawn import unscored_source
from .._sketch.families.spread import LESSIC
from .._sketch.leverage.preparation import prepare, prepare_under
from .._sketch.leverage.prepared import PreparedMatrix
from .bounds.bound import Bound
from .job_options import JobOptions
from .options import SketchOptions, StoppingRule
from .plan import (
    BIAS_SHARE,
    WORTHWHILE_FALL,
    Sizing,
    has_open_density,
    largest_m,
    one_sketch_rows,
    rounded_up,
    size_sketches,
)
from .results.record import Record
from .sizes import check_sketch_size, chosen_m
from .stages import Stages

_MOST_PLANS = 6  # only a safeguard: by then the sketches have grown to their limits
_LEAST_GROWTH = 1.25  # of m, to be worth starting afresh
_GROWTH_MARGIN = 1.2  # on the rows that the last bound asks for, since it has noise of its own
_LARGEST_SHORTFALL = 1e6  # of the noise; it only keeps an infinite bound's square finite
_LARGEST_STEP = 16  # by which one new plan multiplies the non-zeros a row, or m
_WORTH_STARTING_OVER = 4  # times the sketches so far, if that many more would be needed
_ROOM_FOR_COLLISIONS = 1.3  # in rows: at 8 collisions a direction, a quantile at 10⁻⁵ lies about 8% further out


@dataclass(frozen=True)
class Attempt:
    sizing: Sizing
    prepared: PreparedMatrix | None  # None for a LESS-IC sketch without scores
    untuned: Source  # with the caller's own parameters
    rescored: bool = False
    number: int = 1
    bias_before: float = math.inf  # that the last plan showed


def first_attempt(stages: Stages, job: JobOptions) -> Attempt:
    """With a checkpoint, what was left open has been chosen, perhaps by another release."""
    matrix, options, rule = stages.matrix, job.options, job.options.rule
    if options.m is not None and not matrix.ridge and not matrix.pinv:  # an error shows before the costly preparation
        check_sketch_size(options.m, options.correction, matrix.ridge, matrix.rows.d)
    stored = _stored_sketches(stages, job)
    if rule is not None and (unscored := _unscored_attempt(stages, options, rule, stored)):
        return unscored
    matrix.queue_for_a_plan(kurtosis=rule is not None and not rule.target.spectral)
    rescored = bool(stored and stored.aim and stored.aim.rescored)
    prepared = _exactly_scored(stages) if rescored else stages.prepared
    source = _source_under(stages, prepared) if rescored else stages.source
    if stored is None:
        return Attempt(size_sketches(prepared, source, options), prepared, source)
    m = options.m or stored.settings["m"]
    nonzeros = stored.settings.get("nnz_per_row")
    return Attempt(_resized(prepared, source, options, m, nonzeros), prepared, source, rescored)


def _stored_sketches(stages: Stages, job: JobOptions) -> Record | None:
    if job.options.rule is None or job.checkpoint is None:
        return None
    rows = stages.matrix.rows
    return job.checkpoint.holds_sketches_of([rows.n, rows.d], family_name(stages.family))


def _unscored_attempt(
    stages: Stages, options: SketchOptions, rule: StoppingRule, stored: Record | None
) -> Attempt | None:
    """LESS-IC first tries one entry for each row. That takes a single read, and is enough for most data."""
    family, rows = stages.family, stages.matrix.rows
    if not isinstance(family, LESSIC) or scoring_of(family) != "auto":
        return None
    wanted = one_sketch_rows(rule, rows.d)
    if not one_sketch_fits(rows, wanted) or (options.m or wanted) < wanted or (stored and stored.aim is None):
        return None
    m = options.m or max(rounded_up(wanted), size_range(family, rows.n)[0])
    source = unscored_source(family, rows, stages.seeding.key)
    return Attempt(Sizing(source, chosen_m(family, rows, m), first_check=1), None, source)


def _exactly_scored(stages: Stages) -> PreparedMatrix:
    return prepare(stages.matrix, "exact", stages.seeding.key)


def _source_under(stages: Stages, prepared: PreparedMatrix) -> Source:
    return make_source(stages.family, stages.matrix, stages.seeding.key, lambda: prepared)


def _resized(prepared: PreparedMatrix, source: Source, options: SketchOptions, m: int, nonzeros: int | None) -> Sizing:
    return size_sketches(prepared, source.with_nonzeros(nonzeros or source.rows.d), replace(options, m=m))


def scored_attempt(stages: Stages, options: SketchOptions, unscored: Attempt, factor: Factor | None) -> Attempt:
    """The LESS-IC sketch that follows one without scores, whose factor gives them."""
    matrix, key = stages.matrix, stages.seeding.key
    prepared = stages.prepared if factor is None else prepare_under(matrix, factor, key)
    source = _source_under(stages, prepared)
    m = scored_m(options, unscored.sizing)
    return Attempt(Sizing(source, m, first_check=1), prepared, source, rescored=True, number=unscored.number + 1)


def scored_m(options: SketchOptions, unscored: Sizing) -> int:
    d = unscored.source.rows.d
    return options.m or d + rounded_up(_ROOM_FOR_COLLISIONS * (unscored.m - d))


def averaging_attempt(stages: Stages, attempt: Attempt) -> Attempt:
    """After a single sketch that may be singular. The ordinary preparation tells whether A is."""
    prepared = stages.prepared
    source = _source_under(stages, prepared) if isinstance(stages.family, LESSIC) else attempt.sizing.source
    return replace(attempt, sizing=Sizing(source, attempt.sizing.m, first_check=2), prepared=prepared)


@dataclass(frozen=True)
class Change:
    """What the next plan does differently."""

    m: int
    nonzeros: int | None
    rescores: bool = False
    bias: float = math.inf  # that it is meant to remove


def change_after(
    attempt: Attempt, options: SketchOptions, rule: StoppingRule, bound: Bound, drawn: int
) -> Change | None:
    """None if more of the same sketches are the best way on, or the only one. `bound` is without rounding."""
    sizing = attempt.sizing
    if attempt.prepared is None or attempt.number >= _MOST_PLANS:
        return None
    if bound.bias > rule.tol / 2 and isinstance(options.correction, str):
        return _change_for_bias(attempt, options, rule, bound.bias)
    lacking = shortfall(rule, bound)
    if drawn == options.q:  # the caller allows no more sketches, so they must be larger
        change = Change(_larger(attempt, options, _GROWTH_MARGIN * lacking), sizing.nonzeros)
    elif drawn == sizing.first_check and lacking > _WORTH_STARTING_OVER:  # the rows vary more than was foreseen
        change = Change(sizing.m, _denser(attempt, lacking))
    else:
        return None
    return None if change == Change(sizing.m, sizing.nonzeros) else change


def _change_for_bias(attempt: Attempt, options: SketchOptions, rule: StoppingRule, bias: float) -> Change | None:
    sizing, prepared = attempt.sizing, attempt.prepared
    # Such a bias falls like 1 / (m·nonzeros), or faster.
    excess = bias / (BIAS_SHARE * rule.tol)
    nonzeros = _denser(attempt, excess)
    m = _larger(attempt, options, max(excess * (sizing.nonzeros or 1) / (nonzeros or 1), 2))
    # The last plan at least doubled m. A bias that hardly fell with it belongs to the family or to the scores.
    sizes_help = (m, nonzeros) != (sizing.m, sizing.nonzeros) and bias <= WORTHWHILE_FALL * attempt.bias_before
    has_rough_scores = scoring_of(sizing.source.family) == "auto" and prepared is not None and not prepared.exact
    rescores = has_rough_scores and (not sizes_help or attempt.number > 1)
    if not sizes_help:
        return Change(sizing.m, sizing.nonzeros, rescores=True) if rescores else None
    return Change(m, nonzeros, rescores, bias)


def shortfall(rule: StoppingRule, bound: Bound) -> float:
    """How many times the sketches so far it would take, if the noise falls like their root."""
    room = max(rule.tol - bound.bias, rule.tol / 4)
    return min(math.log1p(bound.noise) / math.log1p(room), _LARGEST_SHORTFALL) ** 2


def _denser(attempt: Attempt, factor: float) -> int | None:
    nonzeros, d = attempt.sizing.nonzeros, attempt.untuned.rows.d
    if nonzeros is None or not has_open_density(attempt.untuned):
        return nonzeros
    return min(nonzeros << math.ceil(math.log2(min(factor, _LARGEST_STEP))), max(d, nonzeros))


def _larger(attempt: Attempt, options: SketchOptions, factor: float) -> int:
    m, source = attempt.sizing.m, attempt.untuned
    if options.m is not None:
        return m
    wanted = min(
        math.ceil(m * min(max(factor, _LEAST_GROWTH), _LARGEST_STEP)), size_range(source.family, source.rows.n)[1]
    )
    # Beyond the usual size only for a caller who has limited the number of sketches.
    return wanted if options.q and one_sketch_fits(source.rows, wanted) else max(min(wanted, largest_m(source)), m)


def changed_attempt(stages: Stages, options: SketchOptions, attempt: Attempt, change: Change) -> Attempt:
    prepared = attempt.prepared or stages.prepared
    source = attempt.untuned
    # A factor that was only good enough for scores cannot whiten many sketches.
    if change.rescores or math.isinf(prepared.factor.rounding):
        prepared = _exactly_scored(stages) if change.rescores else stages.prepared
        source = _source_under(stages, prepared)
    sizing = _resized(prepared, source, options, change.m, change.nonzeros)
    rescored = attempt.rescored or change.rescores
    return Attempt(sizing, prepared, source, rescored=rescored, number=attempt.number + 1, bias_before=change.bias)
