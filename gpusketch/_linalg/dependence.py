"""Leaving out each column that depends on earlier ones, as R does."""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import FLOAT64, HostArray
from .factor import Factor
from .roots import InverseRoot

_ROUNDINGS = 100  # that a null vector's entries may be off by, each magnified by the amplification
_LEAST_PART = 1e-8  # a smaller part in a unit null vector is its rounding, however well-conditioned the rest is


class Independent(NamedTuple):
    root: InverseRoot  # of the inverse for the columns that stay, with zeros in the others' rows
    dropped: HostArray


def without_dependent_columns(factor: Factor, epsilon: float) -> Independent:
    """`epsilon` is the precision of A's entries."""
    algebra = factor.algebra
    whitener = factor.whitener.astype(FLOAT64, copy=False)
    if not factor.null.size:
        return Independent(InverseRoot(algebra, whitener), np.empty(0, np.int64))
    unit_null = factor.null * factor.scale[:, None]
    rounding = max(_ROUNDINGS * epsilon * factor.amplification, factor.null_error, _LEAST_PART)
    # Some row of an orthonormal basis is at least 1/√d long, so a tenth of that always finds enough.
    threshold = min(rounding, 0.1 / math.sqrt(len(unit_null)))
    dropped = _last_independent_rows(unit_null, threshold)
    # Adding null vectors changes no prediction. These bring the dropped columns' coefficients to zero.
    exchange = np.linalg.solve(unit_null[dropped].T, unit_null.T).T
    exchange = exchange * factor.scale[dropped] / factor.scale[:, None]
    places = algebra.put(dropped)
    root = whitener - algebra.plain_product(algebra.put(exchange), whitener[places])
    root[places] = 0
    return Independent(InverseRoot(algebra, root), dropped)


def _last_independent_rows(null: HostArray, threshold: float) -> HostArray:
    """A column depends on earlier ones just if its row of the null basis is independent of the rows after it."""
    basis = np.empty((null.shape[1],) * 2)
    found: list[int] = []
    for place in np.flatnonzero(np.linalg.norm(null, axis=1) > threshold)[::-1].tolist():
        rest = null[place]
        known = basis[: len(found)]
        for _ in range(2):  # Gram-Schmidt is accurate when it is done twice
            rest = rest - (known @ rest) @ known
        if (length := np.linalg.norm(rest)) > threshold and len(found) < len(basis):
            basis[len(found)] = rest / length
            found.append(place)
    return np.array(found[::-1], np.int64)
