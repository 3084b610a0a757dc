"""Drawing sketches, plan after plan, until the goal is met or cannot be."""

from dataclasses import dataclass, replace
from typing import SupportsInt

from .._averaging.bounds.bound import UNKNOWN, Bound
from .._averaging.cluster import runner_for
from .._averaging.inversion import Inverter
from .._averaging.loop import average, report_rejections
from .._averaging.moments import OneSketch, Sums
from .._averaging.plan import Plan
from .._base.device import later
from .._factor.factor import Factor
from .._results.record import Record, extended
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
from .opening import Opener
from .request import Request
from .routes import drawing_pays
from .shortfall import report_shortfall
from .stages import Stages


@dataclass(frozen=True)
class Outcome:
    """Of one attempt."""

    record: Record | None  # None if it has no sketch to show
    bound: Bound = UNKNOWN
    factor: Factor | None = None  # of a single sketch that fell short
    change: Change | None = None  # that the sketches ask for


def sketch_to_the_end(stages: Stages, request: Request) -> Record:
    """With a warning if the goal is out of reach."""
    outcome = _last_outcome(stages, request, automatic=False)
    record, goal = outcome.record, request.wish.goal
    if record is None or record.sums is None:
        raise RuntimeError("a run that may not turn exact has ended without sketches")
    report_rejections(record.drawn, record.sums.kept, record.settings["m"])
    if goal is not None and not goal.is_met(outcome.bound):
        report_shortfall(stages.family, request.wish, goal, record, outcome.bound)
    return record


def sketch_if_it_pays(stages: Stages, request: Request) -> Record | None:
    """None if the exact product turns out the faster way to the goal, or the only one."""
    outcome, goal = _last_outcome(stages, request, automatic=True), request.wish.goal
    record = outcome.record
    if record is None or record.sums is None or record.sums.kept < record.drawn:
        return None
    return record if goal is not None and goal.is_met(outcome.bound) else None


def _last_outcome(stages: Stages, request: Request, *, automatic: bool) -> Outcome:
    wish, goal, checkpoint = request.wish, request.wish.goal, request.checkpoint
    attempt = first_attempt(stages, request)
    if finished := _finished_checkpoint(Opener(stages, request, attempt, automatic)):
        return finished
    while True:
        outcome = _Run(Opener(stages, request, attempt, automatic)).outcome()
        if goal is None or goal.is_met(outcome.bound):
            return outcome
        if outcome.record is None and attempt.prepared is None:
            # Reading A again for its scores is part of what is weighed.
            scored = replace(attempt.sizing, m=scored_m(wish, attempt.sizing))
            if automatic and not drawing_pays(scored, goal, 1, witness_rows=0):
                return outcome
            attempt = scored_attempt(stages, wish, attempt, outcome.factor)
        elif outcome.record is None and not automatic:
            attempt = averaging_attempt(stages, attempt)
        elif outcome.change is not None and not (automatic and outcome.change.rescores):
            attempt = changed_attempt(stages, wish, attempt, outcome.change)
            if checkpoint is not None:
                checkpoint.start_over()
        else:
            return outcome


def _finished_checkpoint(opener: Opener) -> Outcome | None:
    """A single sketch would have to be drawn again to go on from it, which a finished run is spared.

    A LESS-IC run that is short of the goal and will not come to the same sketches again starts over.
    """
    request, matrix, attempt = opener.request, opener.stages.matrix, opener.attempt
    goal, checkpoint = request.wish.goal, request.checkpoint
    stored = checkpoint.stored if checkpoint else None
    if not (goal and checkpoint and stored and stored.aim and stored.sums and attempt.sizing.first_check == 1):
        return None
    stored_sizing = replace(attempt.sizing, m=request.wish.m or stored.settings["m"] or attempt.sizing.m)
    settings = replace(opener, attempt=replace(attempt, sizing=stored_sizing)).settings(matrix.fingerprints)
    checkpoint.require_fit(settings, opener.run(0), attempt.sizing.limit(request.wish))
    bound = stored.bound(stored.sums, goal.target, goal.confidence)
    if goal.is_met(bound):
        return Outcome(replace(stored, columns=matrix.labels.columns), bound)
    comes_again = stored.aim.rescored and stored_sizing.m == scored_m(request.wish, attempt.sizing)
    if attempt.prepared is None and not comes_again:
        checkpoint.start_over()
    return None


class _Run:
    """One attempt, from its checkpoint if it has one."""

    _first: Record  # as it was opened or resumed
    _sums: Sums  # once there is more than a single sketch
    _change: Change | None

    def __init__(self, opener: Opener) -> None:
        self._opener, self._request, self._attempt = opener, opener.request, opener.attempt
        self._goal, self._sizing = opener.request.wish.goal, opener.attempt.sizing
        self._limit = self._sizing.limit(opener.request.wish)
        self._bound, self._change = UNKNOWN, None
        self._kept: dict[int, SupportsInt] = {}  # by the sketches drawn; it comes from a device with the bound

    def outcome(self) -> Outcome:
        checkpoint, goal = self._request.checkpoint, self._goal
        stored = checkpoint.stored if checkpoint else None
        to_draw = (self._sizing.first_check or 0) - (stored.drawn if stored else 0)
        if self._attempt.prepared is not None and self._sizing.nonzeros and not self._pays(to_draw):
            return Outcome(None)
        opening = self._opener.open()
        first = opening.record
        if first is None or opening.inverter is None:
            return Outcome(None, factor=opening.factor)
        if goal and isinstance(first.sums, OneSketch):
            self._bound = first.bound(first.sums, goal.target, goal.confidence)
            # Without scores, more sketches would only repeat the same collisions' odds.
            was_rescored = bool(stored and stored.aim and stored.aim.rescored)
            if self._attempt.prepared is None and (was_rescored or not goal.is_met(self._bound)):
                return Outcome(None, factor=opening.factor)
        self._first = first = first if checkpoint is None else checkpoint.resume(first, self._limit)
        if isinstance(first.sums, OneSketch) and (self._is_enough(1) or self._limit == 1):
            return Outcome(first, self._bound, change=self._change)
        self._draw(opening.inverter())
        return Outcome(self._record(), self._bound, change=self._change)

    def _pays(self, count: float) -> bool:
        """Whether to draw that many more. Only method="auto" has the exact product to turn to."""
        if not self._opener.automatic or self._goal is None:
            return True
        return drawing_pays(self._sizing, self._goal, count, self._opener.witnessing.size)

    def _is_enough(self, drawn: int) -> bool:
        """After a look at the error: whether this attempt ends here."""
        goal, bound, checkpoint = self._goal, self._bound, self._request.checkpoint
        if goal is None or goal.is_met(bound) or self._first.rounding >= goal.tol:
            return True
        if not self._pays(drawn * (shortfall(goal, bound) - 1)):
            return True
        rounding = self._first.rounding
        # Sketches that a caller stored under sizes of their own choice are not thrown away.
        if not (checkpoint and checkpoint.stored and checkpoint.stored.aim is None and bound.bias < goal.tol):
            sampling = Bound(bound.total - rounding, bound.bias - rounding)
            self._change = change_after(self._attempt, self._request.wish, goal, sampling, drawn)
        return self._change is not None or goal.is_futile(bound)

    def _draw(self, inverter: Inverter) -> None:
        request, goal, first = self._request, self._goal, self._first
        self._sums = first.sums_under(inverter.whitener, inverter.algebra)
        rounding = first.rounding + isinstance(first.sums, OneSketch) * inverter.whitening.rounding
        self._first = replace(first, whitener=inverter.whitener, sums=None, rounding=rounding)
        looked_at = 1 if isinstance(first.sums, OneSketch) else 0

        def is_enough(sums: Sums) -> bool:
            if goal is not None and sums.drawn > looked_at:
                self._kept = {sums.drawn: later(sums.kept)} if inverter.algebra.on_device else {}
                self._bound = self._first.bound(sums, goal.target, goal.confidence)
            return sums.drawn > looked_at and self._is_enough(sums.drawn)

        plan = Plan(inverter, self._limit, self._sizing.first_check)
        try:
            with runner_for(self._opener.stages.matrix, request.client) as runner:
                average(
                    plan,
                    runner,
                    start=request.start,
                    sums=self._sums,
                    progress=request.progress,
                    watch=self._note,
                    is_enough=is_enough,
                )
        finally:  # also after Ctrl-C
            self._note(self._sums, force=True)

    def _record(self) -> Record:
        runs, backend = extended(self._first.runs, self._sums.drawn), "+".join(sorted(self._sums.backends))
        sums = self._sums
        if self._first.algebra.on_device:
            kept: SupportsInt = self._kept.get(sums.drawn) or sums.kept
            sums = replace(sums, kept=int(kept))
        return replace(self._first, sums=sums.under(self._first.algebra), runs=runs, backend=backend)

    def _note(self, sums: Sums, force: bool = False) -> None:
        self._sums = sums
        if self._request.checkpoint is not None:
            self._request.checkpoint.save(sums.drawn, self._record, force=force)
