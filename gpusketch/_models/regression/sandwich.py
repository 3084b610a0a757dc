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
from ..._base.types import FLOAT64, Array, HostArray
from ..._data.rows import Rows, RowSet, Targets
from ..._linalg.factor import EPSILON
from ..._linalg.gram import gram_of
from ..._linalg.roots import InverseColumns, InverseRoot
from .statistic import Bounded

_MEAT_ROUNDING = 1e-10  # relative; a variance that the d×d sum would give less well is worked out row by row
_CLUSTER_ENTRIES = 2**24  # in the sums of all clusters at once


def _bounded(columns: InverseColumns, lengths: HostArray, doubt: HostArray | float) -> Bounded:
    """Standard errors, from those of columns with a deviation of 1."""
    ends = np.maximum(lengths - doubt, 0.0), lengths + doubt
    return Bounded(*(columns.deviations * x for x in (lengths, *ends)))


def _reweighted(rows: Rows[Targets]) -> Rows[Targets]:
    values = rows.facts.values
    return replace(rows, root_weights=values if rows.root_weights is None else values * rows.root_weights)


def _squared_lengths_of(rows: Rows[object], columns: Array) -> HostArray:
    backend = rows.backend
    right = backend.asarray(columns)

    def work(span: range) -> Array:
        return backend.squared_norms(rows.times(span, right).T)

    return to_host(backend.sum(work, range(rows.n), _rows_for(rows, right.shape[1])))


def _rows_for(rows: Rows[object], columns: int) -> int:
    """A block of the product should stay in cache. With few columns, a taller one spends less time in Python."""
    return max(int(rows.backend.block_bytes / (8 * max(columns, rows.width / 8))), min(columns, 512))


def _scaled_by(rows: RowSet[object], sizes: HostArray) -> tuple[RowSet[Targets], float]:
    """Each row times its size, over the largest size; and that."""
    unit = float(sizes.max()) or 1.0
    return rows.with_targets(sizes / unit, "residuals")[0].map(_reweighted), unit


def robust_errors(
    rows: RowSet[object], columns: InverseColumns, sizes: HostArray, largest: float | None = None
) -> Bounded:
    """For residuals of these sizes. `largest` is what `largest_gain` gives, where that is worth a pass."""
    scaled, unit = _scaled_by(rows, sizes)
    algebra = columns.algebra
    count = len(columns.deviations)
    squares = np.zeros(count)
    rounding = np.full(count, math.inf)
    if gram_cost(rows) < product_cost(rows, count):
        meat = algebra.put(gram_of(scaled).matrix)
        xp = algebra.xp
        with small_algebra(rows.d):
            squares = (columns.matrix * algebra.product(meat, columns.matrix)).sum(axis=0)
        # One wild residual fills the sum with its own terms, which then cancel in the other groups' variances.
        terms = (abs(columns.matrix) * xp.sqrt(abs(meat.diagonal()))[:, None]).sum(axis=0)
        squares, terms = fetch(squares, terms)
        rounding = EPSILON * (rows.cancellation * terms) ** 2
    if len(unsure := np.flatnonzero(~(rounding <= _MEAT_ROUNDING * squares))):
        squares[unsure], rounding[unsure] = scaled.sum(_squared_lengths_of, columns.matrix[:, algebra.put(unsure)]), 0
    lengths = np.sqrt(squares)
    doubt = rounding / np.where(lengths > 0, lengths, 1.0)
    return _bounded(columns, unit * lengths, unit * doubt + columns.error * (unit if largest is None else largest))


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


def clustered_errors(
    rows: RowSet[object], columns: InverseColumns, residuals: HostArray, clusters: HostArray
) -> Bounded:
    """`clusters` numbers them from 0. There is no correction for their number."""
    unit = float(np.abs(residuals).max()) or 1.0
    count = int(clusters.max()) + 1
    algebra = columns.algebra
    labelled = rows.with_targets(np.column_stack([residuals / unit, clusters]), "residuals", columns=True)[0]
    positions = len(columns.deviations)
    if count * rows.d <= _CLUSTER_ENTRIES and count * rows.d < rows.n * rows.width and positions > 1:
        sums = algebra.plain_product(algebra.put(labelled.sum(_cluster_sums_of, count, None)), columns.matrix)
        squares = to_host(algebra.squared_norms(sums.T))
    else:
        step = max(_CLUSTER_ENTRIES // count, 1)
        parts = (
            labelled.sum(_cluster_sums_of, count, columns.matrix[:, at : at + step]) for at in range(0, positions, step)
        )
        squares = np.concatenate([to_host((part * part).sum(axis=0)) for part in parts])
    longest = math.sqrt(np.bincount(clusters, (residuals / unit) ** 2).max())
    return _bounded(columns, unit * np.sqrt(squares), unit * longest * columns.error)
