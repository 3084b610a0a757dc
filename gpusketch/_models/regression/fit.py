"""A least-squares solution with all that its errors are worked out from, and the form that they take."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._base.device import to_host
from ..._base.types import Array, HostArray, lazy
from ..._data.passes import weighted_targets
from ..._data.rows import Rows, RowSet, Targets, reads_no_entries
from ..._linalg.roots import InverseColumns, InverseRoot
from ..._linalg.sparse_equations import Nullity
from ..lstsq.request import KnownInverse, Request, Solution
from .fitted_rows import rounding_margin
from .statistic import Bounded


def _with_residuals(rows: Rows[Targets], x: HostArray) -> Rows[Targets]:
    """Times the roots of the weights."""
    backend = rows.backend
    residuals = backend.xp.empty(rows.n)
    right = backend.asarray(x)
    rows = rows.knowing(Targets(rows.facts.values.reshape(rows.n, 1)))

    def work(span: range) -> None:
        residuals[span.start : span.stop] = (weighted_targets(rows, span) - rows.times(span, right))[:, 0]

    backend.run(work, range(rows.n), 4 * rows.block_rows())
    return rows.knowing(Targets(residuals))


@reads_no_entries
def _values_of(rows: Rows[Targets]) -> Array:
    return rows.facts.values


class Clusters(NamedTuple):
    codes: HostArray  # numbered from 0
    number: int  # of those with any weight

    @classmethod
    def of(cls, codes: HostArray, has_weight: HostArray | None) -> "Clusters":
        return cls(codes, int(np.count_nonzero(np.bincount(codes, has_weight))))


class Uncertainty(NamedTuple):
    """The coefficients' covariance is scale²·B·middle·Bᵀ, for the B of `Fit.coordinates`."""

    errors: Bounded
    scale: float
    middle: HostArray | None = None  # None for the identity


class Coordinates(NamedTuple):
    """The wanted coefficients are `root` times those of some combinations of the columns, which are `basis`."""

    root: HostArray
    basis: Array
    middle: HostArray | None = None  # the Gram matrix of those combinations; None if they are orthonormal


@dataclass(frozen=True)
class Fit:
    """A least-squares solution, and what its errors are worked out from."""

    rows: RowSet[Targets]
    solution: Solution
    inverse: KnownInverse
    request: Request
    positions: HostArray  # of the coefficients whose errors are wanted
    count: int  # of the rows with a positive weight
    nullity: Nullity  # of X itself
    has_scale: bool  # whether the noise's variance is estimated, and not 1
    clusters: tuple[Clusters, ...]  # for each way of clustering
    has_weight: HostArray | None  # for each row; None if all have, or if there are no clusters
    absorbed: int | None  # under absorb=, the parameters that count against the degrees of freedom
    index: Any  # the rows' pandas labels
    tol: float | None

    @lazy
    def freedom(self) -> Bounded:
        """The residuals' degrees of freedom."""
        if self.absorbed is not None:
            return Bounded.within(np.array(self.count - self.absorbed, float), 0.0)
        return Bounded(*(np.array(self.count - self.rows.d + x, float) for x in self.nullity))

    def over_freedom(self, number: float) -> Bounded:
        """√(number / freedom)."""
        value, low, high = self.freedom
        return Bounded(*(np.sqrt(number / x) if x > 0 else np.array(math.inf) for x in (value, high, low)))

    @lazy
    def with_residuals(self) -> RowSet[Targets]:
        return self.rows.map(_with_residuals, self.solution.refined.x)

    @lazy
    def residuals(self) -> HostArray:
        return np.asarray(to_host(self.with_residuals.collect(_values_of)))

    @lazy
    def columns(self) -> InverseColumns:
        return self.inverse.columns or InverseColumns.of(self.root, self.positions, rounding_margin(self.inverse.error))

    @lazy
    def coordinates(self) -> Coordinates:
        """Orthonormal ones keep their digits in a contrast, however collinear the coefficients are."""
        if (columns := self.inverse.columns) is not None:
            sizes = np.where(columns.deviations > 0, columns.deviations, 1.0)
            return Coordinates(np.diag(sizes), columns.matrix, to_host(columns.matrix)[self.positions] / sizes[:, None])
        root, algebra = self.root.matrix, self.root.algebra
        rows = to_host(root[algebra.put(self.positions)])
        if 2 * len(rows) > root.shape[1]:
            return Coordinates(rows, root)
        axes, triangle = np.linalg.qr(rows.T)
        return Coordinates(triangle.T, algebra.plain_product(root, algebra.put(axes)))

    @property
    def root(self) -> InverseRoot:
        if self.inverse.root is None:
            raise RuntimeError("these errors need a root of the inverse, and the fit has none")
        return self.inverse.root
