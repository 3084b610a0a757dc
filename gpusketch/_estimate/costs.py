"""The choice among the routes to an inverse: the exact product, one sketch of every row, or many LESS sketches."""

import math

from .._backends.costs import (
    Shaped,
    eigenbasis_cost,
    exact_cost,
    factor_cost,
    gram_cost,
    one_sketch_fits,
    preparation_cost,
    read_cost,
    rounded_cost,
    sampled_sketch_cost,
    spectral_bound_cost,
    spread_sketch_cost,
    survey_cost,
    values_bound_cost,
)
from .._backends.protocol import PROBE_GROUP
from .._base.tails import Tails
from .._data.rows import RowSet
from .._linalg.widths import possible_widths
from .._sketch.families.base import Family, family_name, sketch_work
from .._sketch.families.sampled import FEWEST_NONZEROS, LESS
from .._sketch.families.spread import LESSIC, default_nonzeros
from .bounds.spectral import bootstrap_products
from .goal import StoppingRule
from .inversion import DEFAULT_Q, chosen_m
from .job import Job
from .plan import Plan, fewest_nonzeros, fewest_sketches, one_sketch_rows, usual_largest_m
from .sums import witness_size

_DOUBT = 1.4  # a product's cost is sure, and a sketch's rests on data that have not been read
_CHEAP_GRAM = 2  # in reads of A; any sketch takes one, and has work of its own
_TOLERATED_LOSS = 1.1  # against the exact product, on the hardest data

_HOPELESS_ROWS = 1e18  # near the largest 64-bit integer


def automatic_family(rows: RowSet[object], job: Job) -> Family | None:
    """None for the exact product. It is chosen before A is read, and a checkpoint goes on as it began."""
    rule, stored, d = job.rule, job.stored, rows.d
    if rule is None or (stored and stored.sums is None):
        return None
    for family in (LESS(), LESSIC()):
        if stored and (stored.settings["method"], stored.settings.get("leverage")) == (family_name(family), "auto"):
            return family

    # The rows of all sketches together, were they Gaussian.
    pooled = one_sketch_rows(rule, d)
    if not pooled < _HOPELESS_ROWS or (job.m and job.q and job.q * job.m < pooled):
        return None
    if gram_cost(rows, rows.dtype) <= _CHEAP_GRAM * read_cost(rows):
        return None
    if job.m:
        count = max(math.ceil(pooled / max(job.m - d, 1)), 1)
        pooled = count * job.m
    else:
        count = max(fewest_sketches(rule, d), math.ceil(pooled / usual_largest_m(d)))
    look = _bound_cost(rows, rule, witness_size(Tails(heaviest_entry=1.0), d, int(pooled), rule.risk))
    costs: dict[Family | None, float] = {None: exact_cost(rows, rows.dtype)}

    # One sketch is tried only where even a second one, with scores, would lose little.
    takes_one_sketch = (not job.m or count == 1) and one_sketch_fits(rows, pooled)
    first = spread_sketch_cost(rows, pooled, 0) + look
    if takes_one_sketch and first + _respread_cost(rows, int(pooled)) + look < _TOLERATED_LOSS * costs[None]:
        # Under a ridge, a spectral bound also takes an eigendecomposition (benchmark section `accuracy`).
        costs[LESSIC()] = _DOUBT * first if rule.target.spectral else first

    # On the same hard data LESS would lose still more. It gains only where workers each send a whole sketch.
    if not takes_one_sketch or rows.senders > 1:
        nonzeros = 2 * FEWEST_NONZEROS if rule.target.spectral else fewest_nonzeros(d)
        # The first look at a spectral error usually asks for a few more sketches.
        looks = 2 * (look + eigenbasis_cost(rows)) if rule.target.spectral else look
        drawing = count * sampled_sketch_cost(rows, pooled / count, nonzeros)
        costs[LESS()] = _DOUBT * (preparation_cost(rows) + drawing + looks)
    costs[None] = _unsketched_cost(rows, rule)
    return min(costs, key=costs.__getitem__)


def drawing_pays(job: Job, plan: Plan, count: float) -> bool:
    """Whether that many further sketches, and a look at their error, cost less than the exact product would."""
    if not job.automatic or job.rule is None or count <= 0:
        return True
    rows = plan.source.rows
    each = _respread_cost(rows, plan.m) if plan.nonzeros is None else sampled_sketch_cost(rows, plan.m, plan.nonzeros)
    look = _bound_cost(rows, job.rule, 0 if plan.prepared is None else plan.witness_sampler(job).size)
    return count * each + look < _unsketched_cost(rows, job.rule)


def _unsketched_cost(rows: RowSet[object], rule: StoppingRule) -> float:
    """Of the exact product, or of the narrowest rounding that may do."""
    widths = possible_widths(rows, rule.allowance(key=0))
    if not widths:
        return exact_cost(rows, rows.dtype)
    return read_cost(rows) + rounded_cost(rows, widths[0].bits) + factor_cost(rows)


def _respread_cost(rows: Shaped, m: int) -> float:
    """Scores from a first sketch that fell short, and a second that spreads the heavy rows."""
    return survey_cost(rows, 2 * PROBE_GROUP) + spread_sketch_cost(rows, m, rows.d * default_nonzeros(m))


def _bound_cost(rows: RowSet[object], rule: StoppingRule, witness_rows: int) -> float:
    if rule.target.spectral:
        return spectral_bound_cost(rows, bootstrap_products(rows.d), witness_rows)
    values = rows.d if rule.target.rows is None else len(rule.target.rows)
    return values_bound_cost(rows, values, witness_rows)


def drawing_work(family: Family, rows: RowSet[object], job: Job) -> float:
    """Of all the sketches that a call with a given family will draw, as far as the shape tells."""
    m = chosen_m(family, rows, job.m)
    count = job.q or (DEFAULT_Q if job.rule is None else job.rule.rows_needed(rows.d, rows.d) / m)
    return count * sketch_work(family, rows, m)
