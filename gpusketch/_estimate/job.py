"""The main job: from a matrix and the caller's options to an `Estimate`."""

from dataclasses import replace
from typing import Literal, TypeAlias

from .._base.checks import check_choice
from .._base.errors import warn
from .._sketch.families.base import Family
from .._sketch.families.registry import FAMILIES, family_from
from .._sketch.families.sampled import LESS
from .job_options import JobOptions
from .records import exact_record
from .results.estimate import Estimate
from .results.record import Record, StoredRule
from .routes import automatic_family
from .sketching import sketch_if_it_pays, sketch_to_the_end
from .stages import Stages

Method: TypeAlias = Literal["exact", "auto", "sketch"]


def check_method(method: object) -> tuple[Method, Family]:
    """The way to the answer, and the family that any sketches come from."""
    if isinstance(method, str) and check_choice("method", method, (*FAMILIES, "exact", "auto")) == "auto":
        return "auto", LESS()
    family = family_from(method)
    return ("exact", LESS()) if family is None else ("sketch", family)


def estimate(stages: Stages, method: Method, job: JobOptions) -> Estimate:
    matrix = stages.matrix
    job.target.require_fit(matrix.rows.d, matrix.labels.columns)
    if method == "exact" and job.checkpoint is not None:
        raise ValueError("method='exact' draws no sketches, so it has nothing to checkpoint; use save() on the result")
    matrix.queue_for_a_record()
    if method == "sketch":
        record = sketch_to_the_end(stages, job)
    elif method == "exact":
        record = stages.exact
    else:
        record = fastest_record(stages, job)
    matrix.rows.backend.wait()
    # The result for a host matrix holds no device memory, and so also serves after a fork.
    return Estimate(record if matrix.residence.device else record.on_host(), matrix.residence)


def fastest_record(stages: Stages, job: JobOptions) -> Record:
    rule = job.options.rule
    family = automatic_family(stages.matrix.rows, job)
    if family is not None and (record := sketch_if_it_pays(stages.with_family(family), job)):
        return record
    record = stages.exact if rule is None else exact_record(stages.matrix, rule.tol)
    if rule is not None:
        record = replace(record, aim=StoredRule(rule.tol, rule.target.name, rule.confidence, automatic=True))
    if job.checkpoint is not None:
        job.checkpoint.conclude(record)
    if rule is not None and record.rounding > rule.tol:
        warn(f"tol={rule.tol:g} was not reached: rounding alone leaves an error of about {record.rounding:.2g}")
    return record
