"""Clustered errors, in one way or several. The terms of a coefficient are added up in each cluster before squaring."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._base.errors import warn
from ..._base.types import HostArray
from ..._data.dummies import coded
from ..._linalg.factor import EPSILON
from ..._linalg.roots import InverseColumns
from .fit import Clusters, Fit, Uncertainty
from .fitted_rows import rounding_margin
from .sandwich import ClusteredMeat, RobustMeat, shares_held_by
from .statistic import Bounded

_OWN_PASS = 1e-9  # the relative rounding from which a variance is not taken from the covariance
_CANCELLED = 1e-6  # of the residuals' own size: a hundred times what is left of a sum that a fit has made zero
_ALL = 1 - 1e-10  # of a variance


def _crossings(fit: Fit) -> Iterator[tuple[int, Clusters]]:
    """Each way of clustering and each of their intersections, with its sign (Cameron, Gelbach and Miller)."""
    for count in range(1, len(fit.clusters) + 1):
        for first, *others in itertools.combinations(fit.clusters, count):
            codes = first.codes
            for other in others:
                codes = coded(codes * (other.codes.max() + 1) + other.codes, "cluster").codes
            yield (-1) ** (count - 1), Clusters.of(codes, fit.has_weight) if others else first


def clustered_spread(fit: Fit) -> Uncertainty:
    """With Stata's correction, which is statsmodels' default. Under absorb=, every term takes the fewest clusters'."""
    root, basis, _ = fit.coordinates
    fewest = min(way.number for way in fit.clusters)
    sizes = np.where(fit.inverse.deviations > 0, fit.inverse.deviations, 1.0)
    middle, longest = np.zeros((root.shape[1],) * 2), 0.0
    for sign, clusters in _crossings(fit):
        meat = ClusteredMeat(fit.rows, fit.residuals, clusters.codes)
        number = clusters.number if fit.absorbed is None else fewest
        middle += sign * number / (number - 1) * meat.in_basis(basis)
        longest += meat.longest

    # A coefficient far less noisy than the others is lost in that sum, and gets a pass with its own column.
    units = root / sizes[:, None]
    squares = ((units @ middle) * units).sum(axis=1)
    terms = (np.abs(units) @ np.sqrt(np.abs(middle.diagonal()))) ** 2
    if len(unsure := np.flatnonzero((EPSILON * terms > _OWN_PASS * np.abs(squares)) & (fit.inverse.deviations > 0))):
        squares[unsure] = _own_variances(fit, unsure, fewest)
    lengths = np.sqrt(np.abs(squares))
    unknown = _without_clustered_error(fit, squares, lengths * meat.unit)
    doubt = longest * (rounding_margin(fit.inverse.error) if fit.inverse.columns is None else fit.inverse.columns.error)
    correction = fit.over_freedom(fit.count - 1).times(Bounded.within(np.array(meat.unit), 0.0))
    errors = Bounded(*(sizes * x for x in (lengths, np.maximum(lengths - doubt, 0.0), lengths + doubt)))
    return Uncertainty(errors.times(correction).without(unknown), float(correction.value), middle)


def _columns_at(fit: Fit, places: HostArray) -> InverseColumns:
    if (columns := fit.inverse.columns) is None:
        return InverseColumns.of(fit.root, fit.positions[places], 0.0)
    return replace(
        columns, matrix=columns.matrix[:, columns.algebra.put(places)], deviations=columns.deviations[places]
    )


def _own_variances(fit: Fit, places: HostArray, fewest: int) -> HostArray:
    columns, total = _columns_at(fit, places).matrix, np.zeros(len(places))
    for sign, clusters in _crossings(fit):
        number = clusters.number if fit.absorbed is None else fewest
        found = ClusteredMeat(fit.rows, fit.residuals, clusters.codes).in_basis(columns)
        total += sign * number / (number - 1) * found.diagonal()
    return total


def _without_clustered_error(fit: Fit, squares: HostArray, lengths: HostArray) -> HostArray:
    """Where a coefficient rests on single clusters, the fit itself makes their residuals cancel. It warns of those."""
    is_fitted = fit.inverse.deviations > 0
    unknown = np.zeros(len(squares), bool)
    if len(suspects := np.flatnonzero(is_fitted & (lengths < _CANCELLED * fit.solution.refined.residual_norm[0]))):
        columns = _columns_at(fit, suspects)
        unclustered = RobustMeat(fit.rows, np.abs(fit.residuals)).errors(columns).value / columns.deviations
        codes = fit.clusters[0].codes
        is_alone = np.bincount(codes, fit.has_weight)[codes] == 1
        on_lone_rows = shares_held_by(fit.rows, columns, is_alone) > _ALL
        unknown[suspects] = (lengths[suspects] < _CANCELLED * unclustered) | on_lone_rows
    if unknown.any():
        warn(
            f"{unknown.sum()} of the coefficients rest on single clusters, so their clustered errors are NaN; "
            "leave them out of focus=, or cluster by finer groups"
        )
    is_negative = is_fitted & ~unknown & (squares < 0)
    if is_negative.any():
        warn(
            f"{is_negative.sum()} of the variances come out negative with several ways of clustering, so those errors "
            "are NaN; cluster only by the column with the fewest clusters"
        )
    return unknown | is_negative
