"""The choice among the routes to an inverse: the exact product, one sketch of every row, or many LESS sketches."""

from dataclasses import dataclass
from enum import Enum, auto

from .._backends.costs import (
    Shaped,
    exact_cost,
    gram_cost,
    one_sketch_fits,
    preparation_cost,
    read_cost,
    sampled_sketch_cost,
    spread_sketch_cost,
    survey_cost,
)
from .._backends.protocol import PROBE_GROUP

_DOUBT = 1.4  # the exact product's cost is sure, and LESS's rests on data that have not been read
_CHEAP_GRAM = 2  # in reads of A; any sketch takes one, and has work of its own
_TOLERATED_LOSS = 1.1  # against the exact product, on the hardest data


class Route(Enum):
    EXACT = auto()
    SPREAD = auto()  # one LESS-IC sketch
    SAMPLED = auto()  # an average of LESS sketches


@dataclass(frozen=True)
class Workload:
    """What a call is expected to take."""

    pooled_rows: float  # of all sketches together, were their rows Gaussian
    bound_cost: float  # of one look at the error of a single sketch
    sampled_bound_cost: float  # of all the looks at an average
    spread_entries: float  # that LESS-IC adds for heavy rows, if the data turn out to need it
    sampled_count: float  # of LESS sketches
    sampled_nonzeros: int
    allows_one_sketch: bool  # as far as the caller's own sizes go


def beats_exact(rows: Shaped, cost: float) -> bool:
    return cost < exact_cost(rows, rows.dtype)


def respread_cost(rows: Shaped, m: float, spread_entries: float) -> float:
    """Scores from a first sketch that fell short, and a second that spreads the heavy rows."""
    return survey_cost(rows, 2 * PROBE_GROUP) + spread_sketch_cost(rows, m, spread_entries)


def choose_route(rows: Shaped, workload: Workload) -> Route:
    """Before anything has been read. One sketch is tried only where even a second one would lose little."""
    pooled = workload.pooled_rows
    costs = {Route.EXACT: exact_cost(rows, rows.dtype)}
    if gram_cost(rows, rows.dtype) <= _CHEAP_GRAM * read_cost(rows):
        return Route.EXACT
    if workload.allows_one_sketch and one_sketch_fits(rows, pooled):
        first = spread_sketch_cost(rows, pooled, 0) + workload.bound_cost
        second = respread_cost(rows, pooled, workload.spread_entries) + workload.bound_cost
        if first + second < _TOLERATED_LOSS * costs[Route.EXACT]:
            costs[Route.SPREAD] = first
        # On the same hard data LESS would lose still more. It gains only where chunks each send a whole sketch.
        if rows.parts == 1:
            return min(costs, key=costs.__getitem__)
    each = sampled_sketch_cost(rows, pooled / workload.sampled_count, workload.sampled_nonzeros)
    sampled = preparation_cost(rows) + workload.sampled_count * each + workload.sampled_bound_cost
    costs[Route.SAMPLED] = _DOUBT * sampled
    return min(costs, key=costs.__getitem__)
