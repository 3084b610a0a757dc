"""Whether sketching or the exact product is the faster way to a goal. No timing goes into it."""

import math
from typing import cast

from .._families.sampled import FEWEST_NONZEROS
from .._matrix.rows import RowSet
from .costs import exact_cost, preparation_cost, sketch_cost
from .inversion import Inverter
from .plan import fewest_nonzeros, fewest_sketches
from .sizes import default_m
from .wish import Wish

_DOUBT = 1.4  # the exact product's cost is sure, and sketching's is not


def sketching_pays(rows: RowSet[object], wish: Wish) -> bool:
    """Before anything has been read, and so for data that are as easy as can be."""
    goal, d = wish.goal, rows.d
    if goal is None:
        return False
    m = wish.m or default_m(d)
    nnz = 2 * FEWEST_NONZEROS if goal.target.spectral else fewest_nonzeros(d)
    pooled = max(goal.rows_needed(d, d, 2.5) * m / max(m - d, 1), fewest_sketches(goal, d) * m)
    if wish.q is not None and wish.m is not None and wish.q * m < pooled:
        return False
    count = pooled / m if wish.m else max(fewest_sketches(goal, d), pooled / max(16 * d, 2**22 / d))
    drawing = count * sketch_cost(rows, math.ceil(min(pooled / count, 1e18)), nnz) if pooled < 1e18 else math.inf
    return _DOUBT * (preparation_cost(rows) + drawing) < exact_cost(rows)


def drawing_pays(inverter: Inverter, count: float) -> bool:
    """Whether that many further sketches cost less than the exact product."""
    nnz = cast(int, inverter.source.settings(inverter.m)["nnz_per_row"])
    return count * sketch_cost(inverter.rows, inverter.m, nnz) < exact_cost(inverter.rows)
