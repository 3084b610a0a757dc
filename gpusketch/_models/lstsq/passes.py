"""The passes over A that least squares makes."""

from dataclasses import dataclass

from ..._base.compensated import Compensated
from ..._base.device import fetch
from ..._base.types import FLOAT64, Array
from ..._data.passes import gram_block_sum, product_rows
from ..._data.rows import Rows, Targets
from ..._data.zeros import part_without_zeros


@dataclass(frozen=True)
class NormalEquations:
    gram: Array  # AᵀA
    right: Array  # Aᵀb
    longest_sum: int  # the terms that were added one after another

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        longest = max(self.longest_sum, other.longest_sum)
        return NormalEquations(self.gram + other.gram, self.right + other.right, longest)


def weighted_targets(rows: Rows[Targets], span: range) -> Array:
    targets = rows.facts.values[span.start : span.stop]
    roots = rows.weights_in(span)
    return targets if roots is None else targets * roots[:, None]


def normal_equations_of(rows: Rows[Targets]) -> NormalEquations:
    """Both sides from one read, on the rows' algebra."""
    rows = part_without_zeros(rows)

    def work(span: range) -> NormalEquations:
        gram, right = rows.gram_and_product(span, weighted_targets(rows, span), fastest=True)
        return NormalEquations(gram, right, rows.backend.longest_sum(len(span)))

    total = gram_block_sum(rows, work, FLOAT64)
    put = rows.algebra.put
    return NormalEquations(put(total.gram), put(total.right), total.longest_sum)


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
