"""The warning for a `tol` that was not reached."""

import math

from .._averaging.bounds.bound import Bound
from .._averaging.wish import Goal, Wish
from .._base.errors import warn
from .._families.base import Family
from .._results.record import Record


def report_shortfall(family: Family, wish: Wish, goal: Goal, record: Record, bound: Bound) -> None:
    sketches = f"q={record.drawn} sketches of m={record.settings['m']} rows"
    warn(f"tol={goal.tol:g} was not reached with {sketches}: {_cause(family, wish, goal, record, bound)}")


def _cause(family: Family, wish: Wish, goal: Goal, record: Record, bound: Bound) -> str:
    """Which of the caller's own choices stands in the way, or that rounding does."""
    if record.rounding > goal.tol / 2:
        return f"rounding alone leaves an error of about {record.rounding:.2g}; pass ridge=, or raise tol"
    other_family = f"{family!r} does not suit this matrix; use method='auto'"
    if goal.is_futile(bound) or bound.bias > goal.tol:
        size = f"the bias, about {bound.bias:.2g}," if math.isfinite(bound.bias) else "the bias"
        if wish.correction != "auto":
            return f"{size} does not fall with q, and correction={wish.correction!r} leaves it; use correction='auto'"
        return f"{size} does not fall with q; " + ("raise m, or leave it out" if wish.m else other_family)
    size = f"the error may be {bound.total:.2g}" if math.isfinite(bound.total) else "the error has no bound yet"
    if wish.q is not None:
        return f"{size}; raise q{' or m' if wish.m else ''}, or leave {'them' if wish.m else 'it'} out"
    return f"{size}; " + ("raise m, or leave it out" if wish.m else other_family)
