"""The choice among the ways to leverage scores.

What a seed draws rests on `exact_scores_are_cheap` and `has_short_rows`, so those are the same on every backend.
"""

from enum import Enum, auto

from ..._backends.costs import (
    Shaped,
    exact_scores_cost,
    iterated_scores_cost,
    pairs_are_few,
    probed_scores_cost,
    sketched_scores_cost,
)

_CHEAP_WORK = 2e8  # a few milliseconds, or what a pilot's overhead comes to
_SHORT_ROW = 16  # entries; up to here, their pairs cost no more than their products with 8 probes


class ScoreRoute(Enum):
    EXACT = auto()
    PROBED = auto()  # probes of the exact factor
    SKETCHED = auto()  # probes of a sketch's factor


def exact_scores_are_cheap(rows: Shaped) -> bool:
    return rows.n * rows.width * rows.d <= _CHEAP_WORK


def has_short_rows(rows: Shaped) -> bool:
    return pairs_are_few(rows) and rows.width <= _SHORT_ROW


def score_routes(rows: Shaped, m: int, probes_alone: int, probes_after_sketch: int) -> list[ScoreRoute]:
    """The ways to scores of a stated accuracy, the cheapest first."""
    costs = {
        ScoreRoute.EXACT: exact_scores_cost(rows),
        ScoreRoute.PROBED: probed_scores_cost(rows, probes_alone),
        ScoreRoute.SKETCHED: sketched_scores_cost(rows, m, probes_after_sketch),
    }
    return sorted(costs, key=costs.__getitem__)


def iterating_pays(rows: Shaped, probes: int) -> bool:
    """Whether conjugate gradients beat exact scores, for a sparse matrix that has room for either."""
    return iterated_scores_cost(rows, probes) <= exact_scores_cost(rows)


def compiled_scores_work(rows: Shaped) -> float:
    """The work that kernels would speed up. Dense products go to BLAS on every CPU backend."""
    return rows.n * rows.width * rows.d / 16 if rows.sparse else 0.0
