"""The passes over A that least squares makes."""

from typing import NamedTuple

import numpy as np

from ..._base.compensated import Compensated
from ..._base.device import fetch, to_host
from ..._base.types import Array, HostArray
from ..._data.passes import product_rows, weighted_targets
from ..._data.rows import Rows, RowSet, Targets, reads_no_entries

_MODEST_EXPONENT = 30  # targets within 2 to this power of 1 need no scaling, which would copy them


class ScaledTargets(NamedTuple):
    rows: RowSet[Targets]  # with a matrix of targets
    units: HostArray  # that they have been divided by


def scaled_targets(rows: RowSet[Targets]) -> ScaledTargets:
    """Powers of two scale exactly, and keep the squares within range."""
    exponents = np.frexp(np.max(rows.each(_target_peaks), axis=0))[1] - 1
    units = np.ldexp(1.0, np.where(np.abs(exponents) > _MODEST_EXPONENT, exponents, 0))
    return ScaledTargets(rows.map(_with_scaled_targets, units), units)


@reads_no_entries
def _target_peaks(rows: Rows[Targets]) -> HostArray:
    values = rows.facts.values.reshape(rows.n, -1)
    return to_host(rows.backend.xp.maximum(values.max(axis=0), -values.min(axis=0)))


@reads_no_entries
def _with_scaled_targets(rows: Rows[Targets], units: HostArray) -> Rows[Targets]:
    values = rows.facts.values.reshape(rows.n, -1)
    return rows.knowing(Targets(values if (units == 1).all() else values / rows.backend.asarray(units)))


def gradient_of(rows: Rows[Targets], x: Array, with_target: bool) -> Compensated:
    """Aᵀ·diag(w)·(b - A·x), with the squared residuals as a last row, on the rows' algebra."""
    backend = rows.backend
    x = backend.asarray(x)
    target = rows.facts.values if with_target else None

    def work(span: range) -> Compensated:
        # With a large residual, the rounding of this sum is what limits the forward error.
        return Compensated(rows.residual_gradient(span, x, None if target is None else target[span.start : span.stop]))

    size = max(backend.residual_rows(rows.stored, x.shape[1]), product_rows(rows, x.shape[1]))
    total = backend.sum(work, range(rows.n), size)
    return total if rows.algebra.on_device else Compensated(*fetch(total.high, total.low))


def squared_residuals_of(rows: Rows[Targets], x: Array) -> Array:
    x = rows.backend.asarray(x)

    def work(span: range) -> Array:
        residuals = rows.times(span, x)
        residuals -= weighted_targets(rows, span)
        return rows.backend.squared_norms(residuals.T)

    return rows.algebra.put(rows.backend.sum(work, range(rows.n), product_rows(rows, x.shape[1])))
