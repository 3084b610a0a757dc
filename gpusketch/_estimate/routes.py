"""A call in the terms of the cost model: before A has been read, and between sketches."""

import math

from .._backends.costs import eigenbasis_cost, sampled_sketch_cost, spectral_bound_cost, values_bound_cost
from .._base.tails import Tails
from .._data.rows import RowSet
from .._sketch.families.base import Family, family_name, sketch_work
from .._sketch.families.sampled import FEWEST_NONZEROS, LESS
from .._sketch.families.spread import LESSIC, default_nonzeros
from .bounds.spectral import bootstrap_products
from .costs import Route, Workload, beats_exact, choose_route, respread_cost
from .job_options import JobOptions
from .options import DEFAULT_Q, SketchOptions, StoppingRule
from .plan import Sizing, fewest_nonzeros, fewest_sketches, one_sketch_rows, usual_largest_m
from .sizes import chosen_m
from .witness import witness_size

_FAMILIES: dict[Route, Family | None] = {Route.EXACT: None, Route.SPREAD: LESSIC(), Route.SAMPLED: LESS()}
_HOPELESS_ROWS = 1e18  # near the largest 64-bit integer


def automatic_family(rows: RowSet[object], job: JobOptions) -> Family | None:
    """None for the exact product. A checkpoint goes on by the route that it began with."""
    options = job.options
    stored = job.checkpoint and job.checkpoint.stored
    if options.rule is None or (stored and stored.sums is None):
        return None
    for family in (LESS(), LESSIC()):
        if stored and (stored.settings["method"], stored.settings.get("leverage")) == (family_name(family), "auto"):
            return family
    return _FAMILIES[route_for(rows, options, options.rule)]


def route_for(rows: RowSet[object], options: SketchOptions, rule: StoppingRule) -> Route:
    d = rows.d
    pooled = one_sketch_rows(rule, d)
    if not pooled < _HOPELESS_ROWS or (options.m and options.q and options.q * options.m < pooled):
        return Route.EXACT
    if options.m:
        count = max(math.ceil(pooled / max(options.m - d, 1)), 1)
        pooled = count * options.m
    else:
        count = max(fewest_sketches(rule, d), math.ceil(pooled / usual_largest_m(d)))
    look = _bound_cost(rows, rule, witness_size(Tails(heaviest_entry=1.0), d, int(pooled), rule.risk))
    workload = Workload(
        pooled_rows=pooled,
        bound_cost=look,
        # The first look at a spectral error usually asks for a few more sketches.
        sampled_bound_cost=2 * (look + eigenbasis_cost(rows)) if rule.target.spectral else look,
        spread_entries=d * default_nonzeros(int(pooled)),
        sampled_count=count,
        sampled_nonzeros=2 * FEWEST_NONZEROS if rule.target.spectral else fewest_nonzeros(d),
        allows_one_sketch=not options.m or count == 1,
    )
    return choose_route(rows, workload)


def _bound_cost(rows: RowSet[object], rule: StoppingRule, witness_rows: int) -> float:
    if rule.target.spectral:
        return spectral_bound_cost(rows, bootstrap_products(rows.d), witness_rows)
    values = rows.d if rule.target.rows is None else len(rule.target.rows)
    return values_bound_cost(rows, values, witness_rows)


def drawing_pays(sizing: Sizing, rule: StoppingRule, count: float, witness_rows: int) -> bool:
    """Whether that many further sketches, and a look at their error, cost less than the exact product."""
    rows, m = sizing.source.rows, sizing.m
    if sizing.nonzeros is None:
        each = respread_cost(rows, m, rows.d * default_nonzeros(m))
    else:
        each = sampled_sketch_cost(rows, m, sizing.nonzeros)
    return count <= 0 or beats_exact(rows, count * each + _bound_cost(rows, rule, witness_rows))


def drawing_work(family: Family, rows: RowSet[object], options: SketchOptions) -> float:
    """Of all the sketches that a call with a given family will draw, as far as the shape tells."""
    m = chosen_m(family, rows, options.m)
    count = options.q or (DEFAULT_Q if options.rule is None else options.rule.rows_needed(rows.d, rows.d) / m)
    return count * sketch_work(family, rows, m)
