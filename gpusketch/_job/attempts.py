"""The plans of one call: the first, and a better one after each that falls short.

A plan rests on rough scores and a small sample, and the sketches may show a bias or a variance that it did not
foresee. The next one has larger or denser sketches, or better scores, and starts afresh.
"""

import math
from dataclasses import dataclass, replace

from .._averaging.bounds.bound import Bound
from .._averaging.plan import (
    BIAS_SHARE,
    WORTHWHILE_FALL,
    Sizing,
    has_open_density,
    largest_m,
    one_sketch_rows,
    size_sketches,
)
from .._averaging.sizes import check_sketch_size, chosen_m
from .._averaging.wish import Goal, Wish
from .._costs.estimates import one_sketch_fits
from .._factor.factor import Factor
from .._families.base import Source, family_name, make_source, scoring_of, size_range
from .._families.drawn import unscored_source
from .._families.spread import LESSIC
from .._leverage.preparation import prepare, prepare_under
from .._leverage.prepared import PreparedMatrix
from .._results.record import Record
from .request import Request
from .stages import Stages

_MOST_PLANS = 6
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


def first_attempt(stages: Stages, request: Request) -> Attempt:
    """With a checkpoint, what was left open has been chosen, perhaps by another release."""
    matrix, wish, goal = stages.matrix, request.wish, request.wish.goal
    if wish.m is not None and not matrix.ridge and not matrix.pinv:  # before the costly preparation
        check_sketch_size(wish.m, wish.correction, matrix.ridge, matrix.rows.d)
    stored = _stored_sketches(stages, request)
    if goal is not None and (unscored := _unscored_attempt(stages, wish, goal, stored)):
        return unscored
    matrix.queue_for_a_plan(spikiness=goal is not None and not goal.target.spectral)
    rescored = bool(stored and stored.aim and stored.aim.rescored)
    prepared = _exactly_scored(stages) if rescored else stages.prepared
    source = _source_under(stages, prepared) if rescored else stages.source
    if stored is None:
        return Attempt(size_sketches(prepared, source, wish), prepared, source)
    m, nonzeros = wish.m or stored.settings["m"], stored.settings.get("nnz_per_row")
    return Attempt(_resized(prepared, source, wish, m, nonzeros), prepared, source, rescored)


def _stored_sketches(stages: Stages, request: Request) -> Record | None:
    if request.wish.goal is None or request.checkpoint is None:
        return None
    rows = stages.matrix.rows
    return request.checkpoint.holds_sketches_of([rows.n, rows.d], family_name(stages.family))


def _unscored_attempt(stages: Stages, wish: Wish, goal: Goal, stored: Record | None) -> Attempt | None:
    """LESS-IC first tries one entry for each row. That takes a single read, and is enough for most data."""
    family, rows = stages.family, stages.matrix.rows
    if not isinstance(family, LESSIC) or scoring_of(family) != "auto":
        return None
    wanted = one_sketch_rows(goal, rows.d)
    if not one_sketch_fits(rows, wanted) or (wish.m or wanted) < wanted or (stored and stored.aim is None):
        return None
    m = wish.m or max(64 * math.ceil(wanted / 64), size_range(family, rows.n)[0])
    source = unscored_source(family, rows, stages.seeding.key)
    return Attempt(Sizing(source, chosen_m(family, rows, m), first_check=1), None, source)


def _exactly_scored(stages: Stages) -> PreparedMatrix:
    return prepare(stages.matrix, "exact", stages.seeding.key)


def _source_under(stages: Stages, prepared: PreparedMatrix) -> Source:
    return make_source(stages.family, stages.matrix, stages.seeding.key, lambda: prepared)


def _resized(prepared: PreparedMatrix, source: Source, wish: Wish, m: int, nonzeros: int | None) -> Sizing:
    return size_sketches(prepared, source.with_nonzeros(nonzeros or source.rows.d), replace(wish, m=m))


def scored_attempt(stages: Stages, wish: Wish, unscored: Attempt, factor: Factor | None) -> Attempt:
    """The LESS-IC sketch that follows one without scores, whose factor gives them."""
    matrix, key = stages.matrix, stages.seeding.key
    prepared = stages.prepared if factor is None else prepare_under(matrix, factor, key)
    source, m = _source_under(stages, prepared), scored_m(wish, unscored.sizing)
    return Attempt(Sizing(source, m, first_check=1), prepared, source, rescored=True, number=unscored.number + 1)


def scored_m(wish: Wish, unscored: Sizing) -> int:
    d = unscored.source.rows.d
    return wish.m or d + 64 * math.ceil(_ROOM_FOR_COLLISIONS * (unscored.m - d) / 64)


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


def change_after(attempt: Attempt, wish: Wish, goal: Goal, bound: Bound, drawn: int) -> Change | None:
    """None if more of the same sketches are the best way on, or the only one. `bound` is without rounding."""
    sizing = attempt.sizing
    if attempt.prepared is None or attempt.number >= _MOST_PLANS:
        return None
    same = Change(sizing.m, sizing.nonzeros)
    if bound.bias > goal.tol / 2 and isinstance(wish.correction, str):
        return _change_for_bias(attempt, wish, goal, bound.bias)
    if drawn == wish.q:
        change = Change(_larger(attempt, wish, 1.2 * shortfall(goal, bound)), same.nonzeros)
    elif drawn == sizing.first_check and shortfall(goal, bound) > _WORTH_STARTING_OVER:
        change = Change(sizing.m, _denser(attempt, shortfall(goal, bound)))
    else:
        return None
    return None if change == same else change


def _change_for_bias(attempt: Attempt, wish: Wish, goal: Goal, bias: float) -> Change | None:
    sizing, prepared = attempt.sizing, attempt.prepared
    # Such a bias falls like 1 / (m·nonzeros), or faster.
    excess = bias / (BIAS_SHARE * goal.tol)
    nonzeros = _denser(attempt, excess)
    m = _larger(attempt, wish, max(excess * (sizing.nonzeros or 1) / (nonzeros or 1), 2))
    # The last plan at least doubled m. A bias that hardly fell with it belongs to the family or to the scores.
    sizes_help = (m, nonzeros) != (sizing.m, sizing.nonzeros) and bias <= WORTHWHILE_FALL * attempt.bias_before
    has_rough_scores = scoring_of(sizing.source.family) == "auto" and prepared is not None and not prepared.exact
    rescores = has_rough_scores and (not sizes_help or attempt.number > 1)
    if not sizes_help:
        return Change(sizing.m, sizing.nonzeros, rescores=True) if rescores else None
    return Change(m, nonzeros, rescores, bias)


def shortfall(goal: Goal, bound: Bound) -> float:
    """How many times the sketches so far it would take, if the noise falls like their root."""
    room = max(goal.tol - bound.bias, goal.tol / 4)
    return min(math.log1p(bound.noise) / math.log1p(room), 1e6) ** 2


def _denser(attempt: Attempt, factor: float) -> int | None:
    nonzeros, d = attempt.sizing.nonzeros, attempt.untuned.rows.d
    if nonzeros is None or not has_open_density(attempt.untuned):
        return nonzeros
    return min(nonzeros << math.ceil(math.log2(min(factor, _LARGEST_STEP))), max(d, nonzeros))


def _larger(attempt: Attempt, wish: Wish, factor: float) -> int:
    m, source = attempt.sizing.m, attempt.untuned
    if wish.m is not None:
        return m
    wanted = min(math.ceil(m * min(max(factor, 1.25), _LARGEST_STEP)), size_range(source.family, source.rows.n)[1])
    # Beyond the usual size only for a caller who has limited the number of sketches.
    return wanted if wish.q and one_sketch_fits(source.rows, wanted) else max(min(wanted, largest_m(source)), m)


def changed_attempt(stages: Stages, wish: Wish, attempt: Attempt, change: Change) -> Attempt:
    prepared, source = attempt.prepared or stages.prepared, attempt.untuned
    # A factor that was only good enough for scores cannot whiten many sketches.
    if change.rescores or math.isinf(prepared.factor.rounding):
        prepared = _exactly_scored(stages) if change.rescores else stages.prepared
        source = _source_under(stages, prepared)
    sizing = _resized(prepared, source, wish, change.m, change.nonzeros)
    return Attempt(sizing, prepared, source, attempt.rescored or change.rescores, attempt.number + 1, change.bias)
