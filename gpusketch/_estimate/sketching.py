"""Drawing sketches, plan after plan, until the tolerance is reached or cannot be.

An attempt draws the sketches of one plan, and looks at the error bound after each stage. It ends when the bound is
within `tol`, when it shows that another plan is needed, or when more sketches cannot help. `attempts.py` makes the next
plan. Under method="auto", the job also gives up as soon as the exact product would be the cheaper way on.
"""

from dataclasses import dataclass, replace
from typing import SupportsInt

from .._base.device import later
from .._linalg.factor import Factor
from .attempts import (
    Change,
    averaging_attempt,
    change_after,
    changed_attempt,
    first_attempt,
    scored_attempt,
    scored_m,
    shortfall,
)
from .bounds.bound import UNKNOWN, Bound
from .cluster import runner_for
from .inversion import Inverter
from .job_options import JobOptions
from .loop import average, report_rejections
from .opening import Opener
from .options import StoppingRule
from .plan import Plan
from .results.record import Record, extended
from .routes import drawing_pays
from .shortfall import report_shortfall
from .stages import Stages
from .sums import OneSketch, Sums


@dataclass(frozen=True)
class Outcome:
    """Of one attempt."""

    record: Record | None  # None if it has no sketch to show
    bound: Bound = UNKNOWN
    factor: Factor | None = None  # of a single sketch that fell short
    change: Change | None = None  # that the sketches ask for


def sketch_to_the_end(stages: Stages, job: JobOptions) -> Record:
    """With a warning if the tolerance is out of reach."""
    outcome = _last_outcome(stages, job, automatic=False)
    record, rule = outcome.record, job.options.rule
    if record is None or record.sums is None:
        raise RuntimeError("a run that may not turn exact has ended without sketches")
    report_rejections(record.drawn, int(record.sums.kept), record.settings["m"])
    if rule is not None and not rule.is_met(outcome.bound):
        report_shortfall(stages.family, job.options, rule, record, outcome.bound)
    return record


def sketch_if_it_pays(stages: Stages, job: JobOptions) -> Record | None:
    """None if the exact product turns out the faster way to the tolerance, or the only one."""
    outcome = _last_outcome(stages, job, automatic=True)
    record, rule = outcome.record, job.options.rule
    if record is None or record.sums is None or record.sums.kept < record.drawn:
        return None
    return record if rule is not None and rule.is_met(outcome.bound) else None


def _last_outcome(stages: Stages, job: JobOptions, *, automatic: bool) -> Outcome:
    options = job.options
    rule = options.rule
    checkpoint = job.checkpoint
    attempt = first_attempt(stages, job)
    if finished := _finished_checkpoint(Opener(stages, job, attempt, automatic)):
        return finished
    while True:
        outcome = _Run(Opener(stages, job, attempt, automatic)).outcome()
        if rule is None or rule.is_met(outcome.bound):
            return outcome
        if outcome.record is None and attempt.prepared is None:
            # A sketch without scores has fallen short. The next one has them, if reading A again still pays.
            scored = replace(attempt.sizing, m=scored_m(options, attempt.sizing))
            if automatic and not drawing_pays(scored, rule, 1, witness_rows=0):
                return outcome
            attempt = scored_attempt(stages, options, attempt, outcome.factor)
        elif outcome.record is None and not automatic:
            # A single sketch may be singular. Several can be averaged without the singular ones.
            attempt = averaging_attempt(stages, attempt)
        elif outcome.change is not None and not (automatic and outcome.change.rescores):
            # The sketches ask for another plan. Exact scores would cost more than the exact answer does.
            attempt = changed_attempt(stages, options, attempt, outcome.change)
            if checkpoint is not None:
                checkpoint.start_over()
        else:
            return outcome


def _finished_checkpoint(opener: Opener) -> Outcome | None:
    """A single sketch would have to be drawn again to go on from it, which a finished run is spared.

    A LESS-IC run that is short of its tolerance and will not come to the same sketches again starts over.
    """
    job, matrix, attempt = opener.job, opener.stages.matrix, opener.attempt
    rule, checkpoint = job.options.rule, job.checkpoint
    stored = checkpoint.stored if checkpoint else None
    if not (rule and checkpoint and stored and stored.aim and stored.sums and attempt.sizing.first_check == 1):
        return None
    stored_sizing = replace(attempt.sizing, m=job.options.m or stored.settings["m"] or attempt.sizing.m)
    settings = replace(opener, attempt=replace(attempt, sizing=stored_sizing)).settings(matrix.fingerprints)
    checkpoint.require_fit(settings, opener.run(0), attempt.sizing.limit(job.options))
    bound = stored.bound(stored.sums, rule.target, rule.confidence)
    if rule.is_met(bound):
        return Outcome(replace(stored, columns=matrix.labels.columns), bound)
    comes_again = stored.aim.rescored and stored_sizing.m == scored_m(job.options, attempt.sizing)
    if attempt.prepared is None and not comes_again:
        checkpoint.start_over()
    return None


class _Run:
    """One attempt, from its checkpoint if it has one."""

    _first: Record  # as it was opened or resumed
    _sums: Sums  # once there is more than a single sketch
    _change: Change | None

    def __init__(self, opener: Opener) -> None:
        self._opener = opener
        self._job = opener.job
        self._attempt = opener.attempt
        self._rule = opener.job.options.rule
        self._sizing = opener.attempt.sizing
        self._limit = self._sizing.limit(opener.job.options)
        self._bound = UNKNOWN
        self._change = None
        self._kept: dict[int, SupportsInt] = {}  # by the sketches drawn; it comes from a device with the bound

    def outcome(self) -> Outcome:
        if self._is_too_dear_to_start():
            return Outcome(None)

        opening = self._opener.open()
        first, rule = opening.record, self._rule
        if first is None or opening.inverter is None:
            return Outcome(None, factor=opening.factor)
        if rule and isinstance(first.sums, OneSketch):
            self._bound = first.bound(first.sums, rule.target, rule.confidence)
            if self._needs_scores(rule):
                return Outcome(None, factor=opening.factor)

        checkpoint = self._job.checkpoint
        self._first = first if checkpoint is None else checkpoint.resume(first, self._limit)
        if isinstance(self._first.sums, OneSketch) and (self._is_enough(1) or self._limit == 1):
            return Outcome(self._first, self._bound, change=self._change)
        self._draw(opening.inverter())
        return Outcome(self._record(), self._bound, change=self._change)

    @property
    def _stored(self) -> Record | None:
        return self._job.checkpoint.stored if self._job.checkpoint else None

    def _is_too_dear_to_start(self) -> bool:
        """Only a plan with scores and a density has a cost that the choice of the route did not yet know."""
        if self._attempt.prepared is None or not self._sizing.nonzeros:
            return False
        drawn = self._stored.drawn if self._stored else 0
        return not self._pays((self._sizing.first_check or 0) - drawn)

    def _needs_scores(self, rule: StoppingRule) -> bool:
        """Further sketches without scores would be just as likely to have heavy rows collide."""
        if self._attempt.prepared is not None:
            return False
        stored = self._stored
        was_rescored = bool(stored and stored.aim and stored.aim.rescored)
        return was_rescored or not rule.is_met(self._bound)

    def _pays(self, count: float) -> bool:
        """Whether to draw that many more. Only method="auto" has the exact product to turn to."""
        if not self._opener.automatic or self._rule is None:
            return True
        return drawing_pays(self._sizing, self._rule, count, self._opener.witness_sampler.size)

    def _is_enough(self, drawn: int) -> bool:
        """After a look at the error: whether this attempt ends here."""
        rule, bound, stored = self._rule, self._bound, self._stored
        if rule is None or rule.is_met(bound) or self._first.rounding >= rule.tol:
            return True
        if not self._pays(drawn * (shortfall(rule, bound) - 1)):
            return True
        rounding = self._first.rounding
        # Sketches that a caller stored under sizes of their own choice are not thrown away.
        keeps_stored_sketches = stored is not None and stored.aim is None and bound.bias < rule.tol
        if not keeps_stored_sketches:
            sampling = Bound(bound.total - rounding, bound.bias - rounding)
            self._change = change_after(self._attempt, self._job.options, rule, sampling, drawn)
        return self._change is not None or rule.is_futile(bound)

    def _draw(self, inverter: Inverter) -> None:
        job, rule, first = self._job, self._rule, self._first
        self._sums = first.sums_under(inverter.whitener, inverter.algebra)
        # A single first sketch has been looked at already, and its rounding does not yet count that of inversions.
        looked_at = 1 if isinstance(first.sums, OneSketch) else 0
        rounding = first.rounding + (inverter.whitening.rounding if looked_at else 0.0)
        self._first = replace(first, whitener=inverter.whitener, sums=None, rounding=rounding)

        def is_enough(sums: Sums) -> bool:
            if rule is not None and sums.drawn > looked_at:
                self._kept = {sums.drawn: later(sums.kept)} if inverter.algebra.on_device else {}
                self._bound = self._first.bound(sums, rule.target, rule.confidence)
            return sums.drawn > looked_at and self._is_enough(sums.drawn)

        plan = Plan(inverter, self._limit, self._sizing.first_check)
        try:
            with runner_for(self._opener.stages.matrix, job.client) as runner:
                average(
                    plan,
                    runner,
                    start=job.start,
                    sums=self._sums,
                    progress=job.progress,
                    watch=self._note,
                    is_enough=is_enough,
                )
        finally:  # also after Ctrl-C
            self._note(self._sums, force=True)

    def _record(self) -> Record:
        sums = self._sums
        runs = extended(self._first.runs, sums.drawn)
        backend = "+".join(sorted(sums.backends))
        if self._first.algebra.on_device:
            kept: SupportsInt = self._kept.get(sums.drawn) or sums.kept
            sums = replace(sums, kept=int(kept))
        return replace(self._first, sums=sums.under(self._first.algebra), runs=runs, backend=backend)

    def _note(self, sums: Sums, force: bool = False) -> None:
        self._sums = sums
        if self._job.checkpoint is not None:
            self._job.checkpoint.save(sums.drawn, self._record, force=force)
