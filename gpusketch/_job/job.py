"""The main job: from a matrix and the caller's request to an `Estimate`."""

from dataclasses import replace
from typing import Literal, TypeAlias

from .._base.checks import check_choice
from .._base.errors import warn
from .._factor.exact import Exact, solve_within
from .._factor.pseudo_inverse import invertible
from .._families.base import Family
from .._families.registry import FAMILIES, family_from
from .._families.sampled import LESS
from .._results.estimate import Estimate
from .._results.record import EXACT, Aim, Record
from .records import record_without_sketches, settings_of
from .request import Request
from .routes import automatic_family
from .sketching import sketch_if_it_pays, sketch_to_the_end
from .stages import Stages

Method: TypeAlias = Literal["exact", "auto", "sketch"]

_EXACT_ROUNDING_SHARE = 0.1  # of tol


def check_method(method: object) -> tuple[Method, Family]:
    """The way to the answer, and the family that any sketches come from."""
    if isinstance(method, str) and check_choice("method", method, (*FAMILIES, "exact", "auto")) == "auto":
        return "auto", LESS()
    family = family_from(method)
    return ("exact", LESS()) if family is None else ("sketch", family)


def estimate(stages: Stages, method: Method, request: Request) -> Estimate:
    matrix = stages.matrix
    request.target.require_fit(matrix.rows.d, matrix.labels.columns)
    if method == "exact" and request.checkpoint is not None:
        raise ValueError("method='exact' draws no sketches, so it has nothing to checkpoint; use save() on the result")
    matrix.queue_for_a_record()
    if method == "sketch":
        record = sketch_to_the_end(stages, request)
    elif method == "exact":
        record = _exact_record(stages, stages.exact)
    else:
        record = fastest_record(stages, request)
    matrix.rows.backend.wait()
    # The result for a host matrix holds no device memory, and so also serves after a fork.
    return Estimate(record if matrix.residence.device else record.on_host(), matrix.residence)


def fastest_record(stages: Stages, request: Request) -> Record:
    goal, family = request.wish.goal, automatic_family(stages.matrix.rows, request)
    if family is not None and (record := sketch_if_it_pays(stages.with_family(family), request)):
        return record
    exact = stages.exact if goal is None else solve_within(stages.matrix, _EXACT_ROUNDING_SHARE * goal.tol)
    record = _exact_record(stages, exact)
    if goal is not None:
        record = replace(record, aim=Aim(goal.tol, goal.target.name, goal.confidence, automatic=True))
    if request.checkpoint is not None:
        request.checkpoint.conclude(record)
    if goal is not None and record.rounding > goal.tol:
        warn(f"tol={goal.tol:g} was not reached: rounding alone leaves an error of about {record.rounding:.2g}")
    return record


def _exact_record(stages: Stages, exact: Exact) -> Record:
    matrix = stages.matrix
    factor = invertible(exact.factor, matrix.labels, matrix.ridge, matrix.pinv)
    settings = settings_of(matrix, exact.fingerprints, EXACT)
    return record_without_sketches(matrix, settings, factor.whitener, factor.rounding)
