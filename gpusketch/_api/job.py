"""The main job: from a matrix and the caller's request to an `Estimate`."""

from collections.abc import Callable
from dataclasses import replace

from .._averaging.cluster import runner_for
from .._averaging.loop import average, report_rejections, report_shortfall
from .._averaging.moments import Moments
from .._averaging.plan import make_plan
from .._averaging.sizes import check_sketch_size
from .._leverage.factor import Factor
from .._matrix.checked import CheckedMatrix
from .._results.estimate import Estimate
from .._results.record import Record, Run, settings_of
from .request import Request
from .stages import Stages


def exact_estimate(matrix: CheckedMatrix, factor: Callable[[], Factor], request: Request) -> Estimate:
    if request.checkpoint is not None:
        raise ValueError("method='exact' draws no sketches, so it has nothing to checkpoint; use save() on the result")
    found, settings = factor(), settings_of(matrix, {"method": "exact"}, 0, "none")
    found.require_representable()
    record = Record(found.whitener, None, settings, (), matrix.rows.backend.name, matrix.labels.columns, found.rounding)
    return Estimate(record, matrix.residence)


def averaged_estimate(stages: Stages, request: Request) -> Estimate:
    matrix, wish, checkpoint = stages.matrix, request.wish, request.checkpoint
    if wish.m is not None and not matrix.ridge:  # before the costly preparation
        check_sketch_size(wish.m, wish.correction, matrix, matrix.rows.d)
    source, prepared = stages.source, stages.prepared
    plan = make_plan(prepared, source, wish)
    inverter = plan.inverter
    settings = settings_of(matrix, inverter.source.settings(inverter.m), inverter.m, wish.correction)
    run = Run(stages.seeding.seed, request.start, request.start, stages.seeding.key)

    def recorded(sums: Moments) -> Record:
        runs, backend = (replace(run, stop=run.start + sums.drawn),), "+".join(sorted(sums.backends))
        return Record(inverter.whitener, sums, settings, runs, backend, matrix.labels.columns, prepared.factor.rounding)

    latest = Moments.empty(matrix.rows.d)
    if checkpoint is not None:
        latest = checkpoint.resume(recorded(latest), plan.limit) or latest

    def note(sums: Moments, force: bool = False) -> None:
        nonlocal latest
        latest = sums
        if checkpoint is not None:
            checkpoint.save(sums.drawn, lambda: recorded(sums), force=force)

    try:
        with runner_for(matrix, request.client) as runner:
            average(plan, runner, start=request.start, moments=latest, progress=request.progress, watch=note)
    finally:  # also after Ctrl-C
        note(latest, force=True)
    report_rejections(latest.drawn, latest.kept, inverter.m)
    report_shortfall(plan, latest)
    return Estimate(recorded(latest), matrix.residence)
