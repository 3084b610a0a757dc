"""The main job: from a prepared matrix and the caller's request to an `Estimate`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._averaging import average, report_rejections, report_shortfall
from ._checkpoint import Checkpoint
from ._checks import check_client, check_flag, check_integer, check_number
from ._cluster import runner_for
from ._estimate import Estimate
from ._factor import ONE_PASS_LIMIT, Factor
from ._families import Family
from ._files import as_path
from ._inversion import check_correction, checked_inverter, require_representable
from ._moments import Moments
from ._plan import make_plan
from ._problem import Problem
from ._record import Record, Run, settings_of
from ._rows import RowSet


@dataclass(frozen=True)
class Request:
    m: int | None
    q: int | None
    start: int
    tol: float | None
    correction: str | float
    progress: bool | None
    checkpoint: Checkpoint | None
    client: Any

    def reseeded(self, problem: Problem) -> Problem:
        return problem if self.checkpoint is None else self.checkpoint.reseeded(problem)


def check_request(
    m: object,
    q: object,
    start: object,
    tol: object,
    correction: object,
    progress: object,
    checkpoint: object,
    client: Any,
) -> Request:
    return Request(
        None if m is None else check_integer("m", m),
        None if q is None else check_integer("q", q),
        check_integer("start", start, minimum=0),
        None if tol is None else check_number("tol", tol),
        check_correction(correction),
        check_flag("progress", progress),
        None if checkpoint is None else Checkpoint(as_path(checkpoint, "checkpoint")),
        check_client(client),
    )


def _rounding(factor: Factor) -> float:
    passes_square_it = factor.amplification <= ONE_PASS_LIMIT
    return float(np.finfo(float).eps) * factor.amplification ** (2 if passes_square_it else 1)


def exact_estimate(problem: Problem, request: Request) -> Estimate:
    if request.checkpoint is not None:
        raise ValueError("method='exact' draws no sketches, so it has nothing to checkpoint; use save() on the result")
    factor, settings = problem.exact_factor, settings_of(problem, None, 0, "none")
    require_representable(factor.whitener)
    record = Record(
        factor.whitener, None, settings, (), problem.rows.backend.name, problem.labels.columns, _rounding(factor)
    )
    return Estimate(record, problem.residence)


def averaged_estimate(problem: Problem, family: Family, rows: RowSet, request: Request) -> Estimate:
    plan = make_plan(problem, family, request.m, request.q, request.tol)
    inverter = checked_inverter(problem, plan.family, rows, plan.m, request.correction)
    settings, checkpoint = settings_of(problem, plan.family, plan.m, request.correction), request.checkpoint
    run, rounding = (
        Run(problem.seeding.seed, request.start, request.start, problem.key),
        _rounding(problem.geometry.factor),
    )

    def record_of(sums: Moments) -> Record:
        runs, backend = (replace(run, stop=run.start + sums.drawn),), "+".join(sorted(sums.backends))
        return Record(inverter.whitener, sums, settings, runs, backend, problem.labels.columns, rounding)

    latest = Moments.empty(rows.d)
    if checkpoint is not None:
        latest = checkpoint.resume(record_of(latest), plan.limit)

    def note(sums: Moments, force: bool = False) -> None:
        nonlocal latest
        latest = sums
        if checkpoint is not None:
            checkpoint.save(sums.drawn, lambda: record_of(sums), force=force)

    try:
        with runner_for(problem, request.client) as runner:
            average(inverter, plan, runner, start=request.start, moments=latest, progress=request.progress, watch=note)
    finally:  # also after Ctrl-C
        note(latest, force=True)
    report_rejections(latest.drawn, latest.kept, plan.m)
    report_shortfall(plan, latest)
    return Estimate(record_of(latest), problem.residence)
