"""The main job: from a matrix and the caller's request to an `Estimate`."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, TypeAlias

from .._averaging.bounds import Bound
from .._averaging.choice import drawing_pays, sketching_pays
from .._averaging.cluster import runner_for
from .._averaging.loop import average, report_rejections, report_shortfall
from .._averaging.moments import Moments, Sums
from .._averaging.plan import Plan, make_plan
from .._averaging.sizes import check_sketch_size
from .._averaging.witness import Witnessing
from .._base.checks import check_choice
from .._base.errors import warn
from .._base.types import HostArray
from .._factor.exact import Exact
from .._families.base import Family
from .._families.registry import FAMILIES, family_from
from .._families.sampled import LESS
from .._matrix.checked import CheckedMatrix
from .._matrix.fingerprint import Fingerprints
from .._results.estimate import Estimate
from .._results.record import EXACT, Record, Run, Settings, extended, problem_of
from .request import Request
from .stages import Stages

Method: TypeAlias = Literal["exact", "auto", "sketch"]


def check_method(method: object) -> tuple[Method, Family]:
    """The way to the answer, and the family that any sketches come from."""
    if isinstance(method, str) and check_choice("method", method, (*FAMILIES, "exact", "auto")) == "auto":
        return "auto", LESS()
    family = family_from(method)
    return ("exact", LESS()) if family is None else ("sketch", family)


def estimate(stages: Stages, method: Method, request: Request) -> Estimate:
    matrix, checkpoint = stages.matrix, request.checkpoint
    request.target.require_fit(matrix.rows.d, matrix.labels.columns)
    if method == "exact" and checkpoint is not None:
        raise ValueError("method='exact' draws no sketches, so it has nothing to checkpoint; use save() on the result")
    if method == "sketch":
        return Estimate(_Averaging(stages, request).run(), matrix.residence)
    sketching = (
        method == "auto" and not (checkpoint and checkpoint.is_exact) and sketching_pays(matrix.rows, request.wish)
    )
    if sketching and not stages.prepared.exact and (record := _Averaging(stages, request).run_while_it_pays()):
        return Estimate(record, matrix.residence)
    exact = (
        Exact(stages.prepared.factor, stages.prepared.fingerprints)
        if sketching and stages.prepared.exact
        else stages.exact
    )
    record = _exact_record(matrix, exact)
    if checkpoint is not None:
        checkpoint.conclude(record)
    if method == "auto" and (goal := request.wish.goal) and record.rounding > goal.tol:
        warn(f"tol={goal.tol:g} was not reached: rounding alone leaves an error of about {record.rounding:.2g}")
    return Estimate(record, matrix.residence)


def _record_of(
    matrix: CheckedMatrix, fingerprints: Fingerprints, whitener: HostArray, rounding: float, method: Settings
) -> Record:
    """With no sketches."""
    rows, centre = matrix.rows, matrix.centre
    settings = problem_of((rows.n, rows.d), rows.dtype, fingerprints, matrix.ridge, centre is not None) | method
    return Record(
        whitener, None, settings, (), rows.backend.name, matrix.labels.columns, rounding,
        None if centre is None else centre.mean, matrix.total_weight, rows.backend.for_size(rows.d).algebra,
    )  # fmt: skip


def _exact_record(matrix: CheckedMatrix, exact: Exact) -> Record:
    exact.factor.require_full_rank(matrix.labels, matrix.ridge)
    exact.factor.require_representable()
    return _record_of(matrix, exact.fingerprints, exact.factor.whitener, exact.factor.rounding, EXACT)


def _planned(stages: Stages, request: Request) -> Plan:
    matrix, wish = stages.matrix, request.wish
    if wish.m is not None and not matrix.ridge:  # before the costly preparation
        check_sketch_size(wish.m, wish.correction, matrix.ridge, matrix.rows.d)
    source, prepared = stages.source, stages.prepared
    if wish.goal and request.checkpoint:  # what was left open has been chosen, perhaps by another release
        stored = request.checkpoint.sizes([matrix.rows.n, matrix.rows.d], source.settings(1)["method"])
        if stored is not None:
            wish, source = replace(wish, m=wish.m or stored[0]), source.with_nonzeros(stored[1] or matrix.rows.d)
    plan = make_plan(prepared, source, wish)
    witnessing = Witnessing(request.start, plan.inverter.source.peak(prepared, plan.inverter.m))
    return replace(plan, inverter=replace(plan.inverter, witnessing=witnessing))


class _Averaging:
    """One run of a plan, from its checkpoint if it has one."""

    def __init__(self, stages: Stages, request: Request) -> None:
        self._matrix, self._request, self._plan = stages.matrix, request, _planned(stages, request)
        matrix, prepared, inverter = stages.matrix, stages.prepared, self._plan.inverter
        method = inverter.source.settings(inverter.m) | {"m": inverter.m, "correction": request.wish.correction}
        rounding = prepared.factor.rounding + inverter.whitening.rounding
        blank = replace(
            _record_of(matrix, prepared.fingerprints, inverter.whitener, rounding, method),
            moments=Moments.empty(matrix.rows.d),
            runs=(Run(stages.seeding.seed, request.start, request.start, stages.seeding.key),),
            backend="",
        )
        self._first = blank if request.checkpoint is None else request.checkpoint.resume(blank, self._plan.limit)
        self._sums: Sums = self._first.moments or Moments.empty(matrix.rows.d)
        self._bound = Bound(math.inf)

    def run(self) -> Record:
        self._draw(lambda: True)
        report_rejections(self._sums.drawn, self._sums.on_host().kept, self._plan.inverter.m)
        if goal := self._request.wish.goal:
            report_shortfall(goal, self._bound, self._sums.drawn, self._plan.inverter.m)
        return self._record()

    def run_while_it_pays(self) -> Record | None:
        """None if the exact product turns out the faster way to the goal, or the only one."""
        goal, inverter = self._request.wish.goal, self._plan.inverter
        if goal is None or not drawing_pays(inverter, next(self._plan.stages()) - self._sums.drawn):
            return None
        self._draw(lambda: drawing_pays(inverter, self._sums.drawn * ((self._bound.total / goal.tol) ** 2 - 1)))
        return self._record() if goal.is_met(self._bound) and self._sums.on_host().kept == self._sums.drawn else None

    def _record(self) -> Record:
        runs, backend = extended(self._first.runs, self._sums.drawn), "+".join(sorted(self._sums.backends))
        return replace(self._first, moments=self._sums.on_host(), runs=runs, backend=backend)

    def _note(self, sums: Sums, force: bool = False) -> None:
        self._sums = sums
        if self._request.checkpoint is not None:
            self._request.checkpoint.save(sums.drawn, self._record, force=force)

    def _draw(self, is_worth_more: Callable[[], bool]) -> None:
        request, goal = self._request, self._request.wish.goal

        def is_enough(sums: Sums) -> bool:
            if goal is None:
                return True
            self._bound = self._first.bound(sums, goal.target, goal.confidence)
            return goal.is_met(self._bound) or goal.is_futile(self._bound) or not is_worth_more()

        try:
            with runner_for(self._matrix, request.client) as runner:
                average(
                    self._plan, runner, start=request.start, sums=self._sums, progress=request.progress,
                    watch=self._note, is_enough=is_enough,
                )  # fmt: skip
        finally:  # also after Ctrl-C
            self._note(self._sums, force=True)
