"""Robust and clustered errors, from the wanted columns of the inverse.

Coefficient j is Σ uᵢ·yᵢ with u = A·Q·e_j. Its robust variance is Σ (uᵢ·eᵢ)², and its clustered one the sum of the
squares of Σ uᵢ·eᵢ over each cluster.
"""

import math
from dataclasses import replace

import numpy as np

from ..._backends.costs import gram_cost, product_cost
from ..._base.device import fetch, to_host
from ..._base.threads import small_algebra
from ..._base.types import FLOAT64, Array, HostArray, lazy
from ..._data.rows import Rows, RowSet, Targets, reads_no_entries
from ..._linalg.factor import EPSILON
from ..._linalg.gram import gram_of
from ..._linalg.roots import InverseColumns, InverseRoot
from .statistic import Bounded

_MEAT_ROUNDING = 1e-10  # relative; a variance that the d×d sum would give less well is worked out row by row

_MIDDLE_ROUNDING = 1e-7  # the same for a covariance
_CLUSTER_ENTRIES = 2**24  # in the sums of all clusters at once


def _bounded(columns: InverseColumns, lengths: HostArray, doubt: HostArray | float) -> Bounded:
    """Standard errors, from those of columns with a deviation of 1."""
    ends = np.maximum(lengths - doubt, 0.0), lengths + doubt
    return Bounded(*(columns.deviations * x for x in (lengths, *ends)))


@reads_no_entries
def _reweighted(rows: Rows[Targets], unit: float) -> Rows[Targets]:
    sizes = abs(rows.facts.values) / unit
    return replace(rows, root_weights=sizes if rows.root_weights is None else sizes * rows.root_weights)


@reads_no_entries
def _largest_size(rows: Rows[Targets]) -> float:
    return float(abs(rows.facts.values).max())


def _squared_lengths_of(rows: Rows[object], columns: Array) -> HostArray:
    backend = rows.backend
    right = backend.asarray(columns)

    def work(span: range) -> Array:
        return backend.squared_norms(rows.times(span, right).T)

    return to_host(backend.sum(work, range(rows.n), _rows_for(rows, right.shape[1])))


def _rows_for(rows: Rows[object], columns: int) -> int:
    """A block of the product should stay in cache. With few columns, a taller one spends less time in Python."""
    return max(int(rows.backend.block_bytes / (8 * max(columns, rows.width / 8))), min(columns, 512))


def _scaled_by(rows: RowSet[object], sizes: HostArray | RowSet[Targets]) -> tuple[RowSet[Targets], float]:
    """Each row times its size, over the largest size; and that. The sizes may be facts of the same rows."""
    sized = sizes if isinstance(sizes, RowSet) else rows.with_targets(sizes, "residuals")[0]
    unit = max(sized.each(_largest_size)) or 1.0
    return sized.map(_reweighted, unit), unit


class RobustMeat:
    """Σ size²·a·aᵀ over the rows a, for residuals of these sizes."""

    def __init__(self, rows: RowSet[object], sizes: HostArray | RowSet[Targets]) -> None:
        self._rows = rows
        self._scaled, self.unit = _scaled_by(rows, sizes)

    @lazy
    def _matrix(self) -> Array:
        return self._rows.algebra.put(gram_of(self._scaled).matrix)

    def _is_formed_for(self, count: int) -> bool:
        return gram_cost(self._rows) < product_cost(self._rows, count)

    def errors(self, columns: InverseColumns, largest: float | None = None) -> Bounded:
        """`largest` is what `largest_gain` gives, where that is worth a pass."""
        rows, algebra, unit = self._rows, columns.algebra, self.unit
        count = len(columns.deviations)
        squares = np.zeros(count)
        rounding = np.full(count, math.inf)
        if self._is_formed_for(count):
            meat = algebra.put(self._matrix)
            with small_algebra(rows.d):
                squares = (columns.matrix * algebra.product(meat, columns.matrix)).sum(axis=0)
            # One wild residual fills the sum with its own terms, which then cancel in the other groups' variances.
            terms = (abs(columns.matrix) * algebra.xp.sqrt(abs(meat.diagonal()))[:, None]).sum(axis=0)
            squares, terms = fetch(squares, terms)
            rounding = EPSILON * (rows.cancellation * terms) ** 2
        if len(unsure := np.flatnonzero(~(rounding <= _MEAT_ROUNDING * squares))):
            squares[unsure] = self._scaled.sum(_squared_lengths_of, columns.matrix[:, algebra.put(unsure)])
            rounding[unsure] = 0
        lengths = np.sqrt(squares)
        doubt = rounding / np.where(lengths > 0, lengths, 1.0)
        return _bounded(columns, unit * lengths, unit * doubt + columns.error * (unit if largest is None else largest))

    def in_basis(self, basis: Array) -> HostArray:
        """Over the unit's square."""
        algebra = self._rows.algebra
        if self._is_formed_for(basis.shape[1]):
            with small_algebra(self._rows.d):
                middle = algebra.product(basis.T, algebra.product(self._matrix, basis))
            terms = (abs(basis) * algebra.xp.sqrt(abs(self._matrix.diagonal()))[:, None]).sum(axis=0)
            middle, terms = fetch(middle, terms)
            if (EPSILON * (self._rows.cancellation * terms) ** 2 <= _MIDDLE_ROUNDING * middle.diagonal()).all():
                return middle
        return to_host(gram_of(self._scaled, basis=basis).matrix)


def largest_gain(rows: RowSet[object], root: InverseRoot, sizes: HostArray) -> float:
    """The most that these sizes lengthen a unit vector in the span of A's columns."""
    scaled, unit = _scaled_by(rows, sizes)
    return unit * math.sqrt(max(float(rows.algebra.eigenvalues(gram_of(scaled, basis=root.matrix).matrix)[-1]), 0.0))


def shares_held_by(rows: RowSet[object], columns: InverseColumns, chosen: HostArray) -> HostArray:
    """The part of each coefficient's classical variance that rests on the rows with a true entry in `chosen`."""
    return _scaled_by(rows, chosen.astype(FLOAT64))[0].sum(_squared_lengths_of, columns.matrix)


def _cluster_sums_of(rows: Rows[Targets], count: int, columns: Array | None) -> Array:
    """The rows know their residual and their cluster. Each cluster's sum of residual times row, times `columns`."""
    backend = rows.backend
    right = None if columns is None else backend.asarray(columns)
    out = backend.xp.zeros((count, rows.d if right is None else right.shape[1]))

    def work(span: range) -> tuple[Array, Array]:
        residuals, clusters = rows.facts.values[span.start : span.stop].T
        if right is not None:
            return backend.group_sums(rows.times(span, right), residuals, clusters.astype(np.int64))
        roots = rows.weights_in(span)
        factors = residuals if roots is None else residuals * roots
        return backend.group_sums(rows.block(span, FLOAT64), factors, clusters.astype(np.int64))

    backend.run(work, range(rows.n), _rows_for(rows, out.shape[1]), lambda part: backend.add_at(out, *part))
    return out


class ClusteredMeat:
    """Σ s·sᵀ over the clusters, for each one's sum s of residual times row. `clusters` numbers them from 0."""

    def __init__(self, rows: RowSet[object], residuals: HostArray, clusters: HostArray) -> None:
        self.unit = float(np.abs(residuals).max()) or 1.0
        self._count = int(clusters.max()) + 1
        labels = np.column_stack([residuals / self.unit, clusters])
        self._rows = rows.with_targets(labels, "residuals", columns=True)[0]
        self.longest = math.sqrt(np.bincount(clusters, labels[:, 0] ** 2).max())  # of any cluster's residuals

    @lazy
    def _sums(self) -> Array:
        return self._rows.algebra.put(self._rows.sum(_cluster_sums_of, self._count, None))

    def in_basis(self, basis: Array) -> HostArray:
        """Over the unit's square."""
        rows, algebra, width = self._rows, self._rows.algebra, basis.shape[1]
        if (
            self._count * rows.d <= _CLUSTER_ENTRIES
            and self._count * rows.d < rows.n * rows.width
            and width > max(rows.width / 2, 1)
        ):
            with small_algebra(rows.d):
                return to_host(algebra.outer(algebra.plain_product(self._sums, algebra.put(basis)).T))
        step = max(_CLUSTER_ENTRIES // width, 1)
        spans = (range(at, min(at + step, self._count)) for at in range(0, self._count, step))
        parts = (to_host(rows.sum(_sums_of_some, span, basis, len(span) < self._count)) for span in spans)
        return sum((part.T @ part for part in parts), np.zeros((width, width)))


def _sums_of_some(rows: Rows[Targets], clusters: range, basis: Array, has_others: bool) -> Array:
    if has_others:
        residuals, numbers = rows.facts.values.T
        is_own = (numbers >= clusters.start) & (numbers < clusters.stop)
        rows = rows.knowing(
            Targets(rows.backend.xp.stack([residuals * is_own, (numbers - clusters.start) * is_own], 1))
        )
    return _cluster_sums_of(rows, len(clusters), basis)
