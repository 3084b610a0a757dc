"""The passes over A that least squares makes."""

from ..._base.compensated import Compensated
from ..._base.device import fetch
from ..._base.types import Array
from ..._data.passes import product_rows, weighted_targets
from ..._data.rows import Rows, Targets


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
