"""The routes from a checked matrix to an estimate: exact or rounded, one sketch, or an average of many.

Sketches are drawn plan after plan, with a look at the error bound after each stage, until the bound is within `tol` or
more of them cannot help. An automatic job gives up as soon as the exact product would be the cheaper way on.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, TypeAlias, cast

from .._base.checks import check_choice
from .._base.device import later
from .._base.errors import warn
from .._base.types import Count
from .._linalg.factor import Factor
from .._sketch.families.base import Family
from .._sketch.families.registry import FAMILIES, family_from
from .._sketch.families.sampled import LESS
from .._sketch.families.spread import LESSIC
from .._sketch.leverage.preparation import prepare_under
from .bounds.laws import UNKNOWN, Bound
from .cluster import runner_for
from .costs import automatic_family, drawing_pays
from .goal import StoppingRule
from .inversion import Inverter, checked_inverter, inverter_under, within_tolerance
from .job import Job, Stages, exact_record
from .loop import average, report_rejections
from .one_sketch import one_sketch
from .plan import Plan, first_plan, rounded_up
from .results.estimate import Estimate
from .results.record import Record, StoredRule
from .shortfall import Change, change_after, changed_plan, report_shortfall, shortfall
from .sums import HostSums, OneSketch, Sums

_ROOM_FOR_COLLISIONS = 1.3  # in rows: at 8 collisions a direction, a quantile at 10⁻⁵ lies about 8% further out

Method: TypeAlias = Literal["exact", "auto", "sketch"]


def check_method(method: object) -> tuple[Method, Family]:
    """The way to the answer, and the family that any sketches come from."""
    if isinstance(method, str) and check_choice("method", method, (*FAMILIES, "exact", "auto")) == "auto":
        return "auto", LESS()
    family = family_from(method)
    return ("exact", LESS()) if family is None else ("sketch", family)


def estimate(stages: Stages, method: Method, job: Job) -> Estimate:
    matrix = stages.matrix
    job.target.require_fit(matrix.rows.d, matrix.labels.columns)
    if method == "exact" and job.checkpoint is not None:
        raise ValueError("method='exact' draws no sketches, so it has nothing to checkpoint; use save() on the result")
    matrix.queue_for_a_record()
    if method == "sketch":
        record = _sketched_record(stages, job)
    elif method == "exact":
        record = stages.exact
    else:
        record = fastest_record(stages, job)
    matrix.rows.backend.wait()
    # The result for a host matrix holds no device memory, and so also serves after a fork.
    return Estimate(record if matrix.residence.device else record.on_host(), matrix.residence)


def fastest_record(stages: Stages, job: Job) -> Record:
    rule = job.rule
    if not stages.matrix.threshold and (family := automatic_family(stages.matrix.rows, job)):
        if stages.matrix.damp:
            stages = replace(stages, matrix=stages.matrix.damped())
        found = _by_sketches(stages.with_family(family), replace(job, automatic=True))
        if found and rule and rule.is_met(found.bound) and found.record.kept == found.record.drawn:
            return found.record
    record = stages.exact if rule is None else exact_record(stages.matrix, rule.allowance(stages.seeding.key))
    if rule is not None:
        record = replace(record, aim=StoredRule(rule.tol, rule.target.name, rule.confidence, automatic=True))
    if job.checkpoint is not None:
        job.checkpoint.conclude(record)
    if rule is not None and record.rounding > rule.tol:
        warn(f"tol={rule.tol:g} was not reached: rounding alone leaves an error of about {record.rounding:.2g}")
    return record


class _Sketched(NamedTuple):
    record: Record
    bound: Bound


def _sketched_record(stages: Stages, job: Job) -> Record:
    """With a warning if the tolerance is out of reach."""
    record, bound = cast(_Sketched, _by_sketches(stages, job))  # Only an automatic job gives up.
    report_rejections(record.drawn, record.kept, record.settings["m"])
    if job.rule is not None and not job.rule.is_met(bound):
        report_shortfall(stages.family, job, job.rule, record, bound)
    return record


def _by_sketches(stages: Stages, job: Job) -> _Sketched | None:
    plan = first_plan(stages, job)
    if job.rule is None:
        return _averaged(stages, job, plan, lambda _: False)
    if finished := _finished_checkpoint(stages, job, job.rule, plan):
        return finished
    if plan.prepared is None:
        return _every_row_once(stages, job, job.rule, plan)
    return _plan_after_plan(stages, job, job.rule, plan)


def _every_row_once(stages: Stages, job: Job, rule: StoppingRule, plan: Plan) -> _Sketched | None:
    """LESS-IC without scores. Where heavy rows have collided, the factor of that sketch gives scores for the next."""
    factor, record = one_sketch(stages, job, plan, rule)
    was_rescored = job.stored and job.stored.aim and job.stored.aim.rescored
    if record and not was_rescored and rule.is_met(bound := record.bound(rule.target, rule.confidence)):
        return _Sketched(_resumed(record, job, plan), bound)
    del record

    m = _scored_m(job, plan)
    if not drawing_pays(job, replace(plan, m=m), 1):
        return None
    prepared = stages.prepared if factor is None else prepare_under(stages.matrix, factor, stages.seeding.key)
    scored = Plan(stages.source_under(prepared), prepared, m, first_check=1, rescored=True)
    return _plan_after_plan(stages, job, rule, scored)


def _scored_m(job: Job, unscored: Plan) -> int:
    d = unscored.source.rows.d
    return job.m or d + rounded_up(_ROOM_FOR_COLLISIONS * (unscored.m - d))


def _plan_after_plan(stages: Stages, job: Job, rule: StoppingRule, plan: Plan) -> _Sketched | None:
    changes: list[Change] = []

    def is_final(found: _Sketched) -> bool:
        """Whether no further sketch is called for, by this plan or another."""
        if rule.is_met(found.bound) or found.record.rounding >= rule.tol:
            return True
        return not drawing_pays(job, plan, found.record.drawn * (shortfall(rule, found.bound) - 1))

    def change_for(found: _Sketched) -> Change | None:
        # Sketches that a caller stored under sizes of their own choice are not thrown away.
        if is_final(found) or (job.stored and job.stored.aim is None and found.bound.bias < rule.tol):
            return None
        rounding = found.record.rounding
        sampling = Bound(found.bound.total - rounding, found.bound.bias - rounding)
        return change_after(plan, job, rule, sampling, found.record.drawn, stages.family, changes)

    def ends_plan(found: _Sketched) -> bool:
        return is_final(found) or change_for(found) is not None or rule.is_futile(found.bound)

    while True:
        # Only a plan with a density has a cost that the choice of the route did not yet know.
        still_to_draw = (plan.first_check or 0) - (job.stored.drawn if job.stored else 0)
        if plan.nonzeros and not drawing_pays(job, plan, still_to_draw):
            return None
        found = _from_one_sketch(stages, job, rule, plan, ends_plan) if plan.first_check == 1 else None
        if found is None and plan.first_check == 1:
            if job.automatic:
                return None
            # A single sketch may be singular. The ordinary preparation tells whether A is, and several can be averaged.
            source = stages.source_under(stages.prepared) if isinstance(stages.family, LESSIC) else plan.source
            plan = replace(plan, source=source, prepared=stages.prepared, first_check=2)
        found = found or _averaged(stages, job, plan, ends_plan)

        # Exact scores would cost an automatic job more than the exact answer does.
        change = change_for(found)
        if change is None or (job.automatic and change.rescores):
            return found
        del found
        plan = changed_plan(stages, job, plan, change)
        changes.append(change)
        if job.checkpoint is not None:
            job.checkpoint.start_over()


def _from_one_sketch(
    stages: Stages, job: Job, rule: StoppingRule, plan: Plan, is_enough: Callable[[_Sketched], bool]
) -> _Sketched | None:
    """And from more in its coordinates, if it is not enough. None if it may be singular."""
    factor, first = one_sketch(stages, job, plan, rule)
    if factor is None or first is None:
        return None
    gamma = cast(OneSketch, first.sums).gamma
    bound = first.bound(rule.target, rule.confidence)
    first = _resumed(first, job, plan)
    is_alone = isinstance(first.sums, OneSketch)
    if is_alone and (is_enough(_Sketched(first, bound)) or plan.limit(job) == 1):
        return _Sketched(first, bound)

    inverter = _tuned(inverter_under(factor, stages.matrix, plan.source, plan.m, gamma), factor, job, plan)
    if is_alone:  # Its rounding does not yet count that of inversions.
        first = replace(first, rounding=first.rounding + inverter.whitening.rounding)
    return _continued(stages, job, plan, first, inverter, is_enough)


def _averaged(stages: Stages, job: Job, plan: Plan, is_enough: Callable[[_Sketched], bool]) -> _Sketched:
    """In the coordinates of the preparation's whitener."""
    prepared = plan.prepared or stages.prepared
    inverter = _tuned(checked_inverter(prepared, plan.source, plan.m, job.correction), prepared.factor, job, plan)
    rounding = prepared.factor.rounding + inverter.whitening.rounding
    nothing = HostSums.empty(prepared.factor.rank)
    blank = plan.record(stages, job, prepared.fingerprints, inverter.whitener, rounding, nothing)
    return _continued(stages, job, plan, _resumed(blank, job, plan), inverter, is_enough)


def _tuned(inverter: Inverter, factor: Factor, job: Job, plan: Plan) -> Inverter:
    if job.rule is not None:
        inverter = within_tolerance(inverter, factor, job.rule.tol)
    return replace(inverter, witness_sampler=plan.witness_sampler(job))


def _continued(
    stages: Stages, job: Job, plan: Plan, first: Record, inverter: Inverter, is_enough: Callable[[_Sketched], bool]
) -> _Sketched:
    """The plan's sketches after those that `first` holds, with a checkpoint kept up to date."""
    rule = job.rule
    looked_at = 1 if isinstance(first.sums, OneSketch) else 0
    sums = first.sums_under(inverter.whitener, inverter.algebra)
    first = replace(first, whitener=inverter.whitener, sums=None)
    bound = UNKNOWN

    def note(total: Sums, force: bool = False) -> None:
        nonlocal sums
        sums = total
        if job.checkpoint is not None:
            job.checkpoint.save(total.drawn, partial(first.continued, total), force=force)

    def look(total: Sums) -> bool:
        nonlocal bound, sums
        if rule is None or total.drawn <= looked_at:
            return False
        kept: Count = later(total.kept) if inverter.algebra.on_device else total.kept  # It comes with the bound.
        record = replace(first, sums=total)
        bound = record.bound(rule.target, rule.confidence)
        sums = replace(total, kept=int(kept)) if inverter.algebra.on_device else total
        return is_enough(_Sketched(record, bound))

    try:
        with runner_for(stages.matrix, job.client) as runner:
            checks = plan.checks(job)
            average(
                inverter, checks, runner, start=job.start, sums=sums, progress=job.progress, watch=note, is_enough=look
            )
    finally:  # also after Ctrl-C
        note(sums, force=True)
    return _Sketched(first.continued(sums), bound)


def _resumed(first: Record, job: Job, plan: Plan) -> Record:
    return first if job.checkpoint is None else job.checkpoint.resume(first, plan.limit(job))


def _finished_checkpoint(stages: Stages, job: Job, rule: StoppingRule, plan: Plan) -> _Sketched | None:
    """A single sketch would have to be drawn again to go on from it, which a finished run is spared.

    A LESS-IC run that is short of its tolerance and will not come to the same sketches again starts over.
    """
    matrix, checkpoint, stored = stages.matrix, job.checkpoint, job.stored
    if not (checkpoint and stored and stored.aim and stored.sums and plan.first_check == 1):
        return None
    m = job.m or stored.settings["m"] or plan.m
    settings = replace(plan, m=m).settings(matrix, job, matrix.fingerprints)
    checkpoint.require_fit(settings, stages.run(job.start, 0), plan.limit(job))
    bound = stored.bound(rule.target, rule.confidence)
    if rule.is_met(bound):
        return _Sketched(replace(stored, columns=matrix.labels.columns), bound)
    if plan.prepared is None and not (stored.aim.rescored and m == _scored_m(job, plan)):
        checkpoint.start_over()
    return None
