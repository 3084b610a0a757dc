"""What a model knows about each row besides its features."""

from dataclasses import dataclass, replace
from typing import Any

from ..._base.types import Array
from ..._data.rows import Rows, RowSet, Targets, reads_no_entries
from .losses import MULTINOMIAL, Loss


@dataclass(frozen=True)
class Observed:
    targets: Array
    offsets: Array | None
    weights: Array | None

    def within(self, span: range) -> "Observed":
        if len(span) == len(self.targets):
            return self
        at = slice(span.start, span.stop)
        return Observed(self.targets[at], *(None if x is None else x[at] for x in (self.offsets, self.weights)))

    def masked(self, xp: Any, term: Array) -> Array:
        """Zero for rows without weight, which may overflow freely."""
        return term if self.weights is None else xp.where(by_row(self.weights, term) > 0, term, 0.0)

    def weighted(self, xp: Any, term: Array) -> Array:
        return term if self.weights is None else self.masked(xp, by_row(self.weights, term) * term)


def by_row(values: Array, like: Array) -> Array:
    return values if like.ndim == 1 else values[:, None]


@reads_no_entries
def _observed(rows: Rows[Targets]) -> Rows[Observed]:
    return rows.knowing(Observed(rows.facts.values, None, None if rows.root_weights is None else rows.root_weights**2))


@reads_no_entries
def _with_offsets(rows: Rows[tuple[Observed, Targets]]) -> Rows[Observed]:
    return rows.knowing(replace(rows.facts[0], offsets=rows.facts[1].values))


def observed_rows(rows: RowSet[object], y: Any, offset: Any, loss: Loss) -> RowSet[Observed]:
    targets = rows.with_targets(loss.coded(y, "y"), "y", columns=loss is MULTINOMIAL)[0]
    if loss.check_targets:
        loss.check_targets(targets)
    observed = targets.map(_observed)
    return observed if offset is None else observed.beside(rows.with_targets(offset, "offset")[0]).map(_with_offsets)
