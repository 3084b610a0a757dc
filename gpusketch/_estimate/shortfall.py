"""What follows a plan that falls short: a better one, or a warning that names the cause.

A plan rests on rough scores and a small sample, and the sketches may show a bias or a variance that it did not
foresee. The next one has larger or denser sketches, or better scores, and starts afresh.
"""

import math
from dataclasses import dataclass, replace

from .._backends.costs import one_sketch_fits
from .._base.errors import warn
from .._sketch.families.base import Family, Source, scoring_of, size_range
from .bounds.laws import Bound
from .goal import StoppingRule
from .job import Job, Stages
from .plan import BIAS_SHARE, WORTHWHILE_FALL, Plan, has_open_density, largest_m, resized
from .results.record import Record

_MOST_PLANS = 6  # only a safeguard: by then the sketches have grown to their limits
_LEAST_GROWTH = 1.25  # of m, to be worth starting afresh
_GROWTH_MARGIN = 1.2  # on the rows that the last bound asks for, since it has noise of its own
_LARGEST_SHORTFALL = 1e6  # of the noise; it only keeps an infinite bound's square finite
_LARGEST_STEP = 16  # by which one new plan multiplies the non-zeros a row, or m
_WORTH_STARTING_OVER = 4  # times the sketches so far, if that many more would be needed


@dataclass(frozen=True)
class Change:
    """What the next plan does differently."""

    m: int
    nonzeros: int | None
    rescores: bool = False
    bias: float = math.inf  # that it is meant to remove


def change_after(
    plan: Plan, job: Job, rule: StoppingRule, bound: Bound, drawn: int, family: Family, earlier: list[Change]
) -> Change | None:
    """None if more of the same sketches are the best way on, or the only one.

    `bound` is without rounding, `family` has the caller's own parameters, and `earlier` led to this plan.
    """
    if len(earlier) + 1 >= _MOST_PLANS:
        return None
    source = plan.source.with_family(family)
    if bound.bias > rule.tol / 2 and isinstance(job.correction, str):
        return _change_for_bias(plan, source, job, bound.bias / (BIAS_SHARE * rule.tol), bound.bias, earlier)
    lacking = shortfall(rule, bound)
    if drawn == job.q:  # The caller allows no more sketches, so they must be larger.
        change = Change(_larger(plan, job, _GROWTH_MARGIN * lacking), plan.nonzeros)
    elif drawn == plan.first_check and lacking > _WORTH_STARTING_OVER:  # The rows vary more than was foreseen.
        change = Change(plan.m, _denser(plan, source, lacking))
    else:
        return None
    return None if change == Change(plan.m, plan.nonzeros) else change


def _change_for_bias(
    plan: Plan, source: Source, job: Job, excess: float, bias: float, earlier: list[Change]
) -> Change | None:
    """Such a bias falls like 1 / (m·nonzeros), or faster. It is `excess` times what it may be."""
    nonzeros = _denser(plan, source, excess)
    m = _larger(plan, job, max(excess * (plan.nonzeros or 1) / (nonzeros or 1), 2))

    # The last plan at least doubled m. A bias that hardly fell with it belongs to the family or to the scores.
    has_fallen = not earlier or bias <= WORTHWHILE_FALL * earlier[-1].bias
    sizes_help = (m, nonzeros) != (plan.m, plan.nonzeros) and has_fallen
    has_rough_scores = scoring_of(source.family) == "auto" and plan.prepared is not None and not plan.prepared.exact
    if not sizes_help:
        return Change(plan.m, plan.nonzeros, rescores=True) if has_rough_scores else None
    return Change(m, nonzeros, has_rough_scores and (plan.rescored or bool(earlier)), bias)


def shortfall(rule: StoppingRule, bound: Bound) -> float:
    """How many times the sketches so far it would take, if the noise falls like their root."""
    room = max(rule.tol - bound.bias, rule.tol / 4)
    return min(math.log1p(bound.noise) / math.log1p(room), _LARGEST_SHORTFALL) ** 2


def _denser(plan: Plan, source: Source, factor: float) -> int | None:
    if plan.nonzeros is None or not has_open_density(source):
        return plan.nonzeros
    return min(plan.nonzeros << math.ceil(math.log2(min(factor, _LARGEST_STEP))), max(source.rows.d, plan.nonzeros))


def _larger(plan: Plan, job: Job, factor: float) -> int:
    if job.m is not None:
        return plan.m
    source = plan.source
    growth = min(max(factor, _LEAST_GROWTH), _LARGEST_STEP)
    wanted = min(math.ceil(plan.m * growth), size_range(source.family, source.rows.n)[1])
    # Beyond the usual size only for a caller who has limited the number of sketches.
    return wanted if job.q and one_sketch_fits(source.rows, wanted) else max(min(wanted, largest_m(source)), plan.m)


def changed_plan(stages: Stages, job: Job, plan: Plan, change: Change) -> Plan:
    prepared = plan.prepared or stages.prepared
    source = plan.source.with_family(stages.family)
    # A factor that was only good enough for scores cannot whiten many sketches.
    if change.rescores or math.isinf(prepared.factor.rounding):
        prepared = stages.exactly_scored() if change.rescores else stages.prepared
        source = stages.source_under(prepared)
    following = resized(prepared, source, job, change.m, change.nonzeros)
    return replace(following, rescored=plan.rescored or change.rescores)


def report_shortfall(family: Family, job: Job, rule: StoppingRule, record: Record, bound: Bound) -> None:
    sketches = f"q={record.drawn} sketches of m={record.settings['m']} rows"
    warn(f"tol={rule.tol:g} was not reached with {sketches}: {_cause(family, job, rule, record, bound)}")


def _cause(family: Family, job: Job, rule: StoppingRule, record: Record, bound: Bound) -> str:
    """Which of the caller's own choices stands in the way, or that rounding does."""
    if record.rounding > rule.tol / 2:
        return f"rounding alone leaves an error of about {record.rounding:.2g}; pass ridge=, or raise tol"
    other_family = f"{family!r} does not suit this matrix; use method='auto'"
    if rule.is_futile(bound) or bound.bias > rule.tol:
        size = f"the bias, about {bound.bias:.2g}," if math.isfinite(bound.bias) else "the bias"
        if job.correction != "auto":
            return f"{size} does not fall with q, and correction={job.correction!r} leaves it; use correction='auto'"
        return f"{size} does not fall with q; " + ("raise m, or leave it out" if job.m else other_family)
    size = f"the error may be {bound.total:.2g}" if math.isfinite(bound.total) else "the error has no bound yet"
    if job.q is not None:
        return f"{size}; raise q{' or m' if job.m else ''}, or leave {'them' if job.m else 'it'} out"
    return f"{size}; " + ("raise m, or leave it out" if job.m else other_family)
