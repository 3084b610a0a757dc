"""The warning for a `tol` that was not reached."""

import math

from .._base.errors import warn
from .._sketch.families.base import Family
from .bounds.bound import Bound
from .options import SketchOptions, StoppingRule
from .results.record import Record


def report_shortfall(family: Family, options: SketchOptions, rule: StoppingRule, record: Record, bound: Bound) -> None:
    sketches = f"q={record.drawn} sketches of m={record.settings['m']} rows"
    warn(f"tol={rule.tol:g} was not reached with {sketches}: {_cause(family, options, rule, record, bound)}")


def _cause(family: Family, options: SketchOptions, rule: StoppingRule, record: Record, bound: Bound) -> str:
    """Which of the caller's own choices stands in the way, or that rounding does."""
    if record.rounding > rule.tol / 2:
        return f"rounding alone leaves an error of about {record.rounding:.2g}; pass ridge=, or raise tol"
    other_family = f"{family!r} does not suit this matrix; use method='auto'"
    if rule.is_futile(bound) or bound.bias > rule.tol:
        size = f"the bias, about {bound.bias:.2g}," if math.isfinite(bound.bias) else "the bias"
        if options.correction != "auto":
            return (
                f"{size} does not fall with q, and correction={options.correction!r} leaves it; use correction='auto'"
            )
        return f"{size} does not fall with q; " + ("raise m, or leave it out" if options.m else other_family)
    size = f"the error may be {bound.total:.2g}" if math.isfinite(bound.total) else "the error has no bound yet"
    if options.q is not None:
        return f"{size}; raise q{' or m' if options.m else ''}, or leave {'them' if options.m else 'it'} out"
    return f"{size}; " + ("raise m, or leave it out" if options.m else other_family)
