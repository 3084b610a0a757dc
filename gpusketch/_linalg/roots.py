"""A root of an inverse, applied to the solvers' vectors. They live on the host, and it stays where it was made."""

from dataclasses import dataclass, replace

import numpy as np

from .._backends.algebra import Algebra
from .._base.device import fetch, to_host
from .._base.threads import small_algebra
from .._base.types import FLOAT64, Array, HostArray
from .null_space import Exchange


@dataclass(frozen=True)
class InverseRoot:
    algebra: Algebra
    matrix: Array  # B, with B·Bᵀ close to the inverse

    def within(self, space: HostArray | None) -> "InverseRoot":
        """Projected onto the span of some orthonormal columns. None stands for everything."""
        if space is None:
            return self
        basis = self.algebra.put(space)
        return InverseRoot(self.algebra, basis @ (basis.T @ self.matrix))

    def without(self, exchange: Exchange) -> "InverseRoot":
        """For the columns that stay, with zeros in the others' rows."""
        return replace(self, matrix=exchange.applied(self.algebra, self.matrix)) if len(exchange.dropped) else self

    def deviations(self) -> HostArray:
        """The lengths of its rows, which are the roots of the inverse's diagonal."""
        xp = self.algebra.xp
        sizes = xp.maximum(abs(self.matrix).max(axis=1), 1e-300) if self.matrix.size else xp.ones(len(self.matrix))
        return to_host(sizes * xp.sqrt(self.algebra.squared_norms(self.matrix / sizes[:, None])))

    def whitened_and_solved(self, right: HostArray) -> list[HostArray]:
        """Bᵀ·right, and B·Bᵀ·right."""
        whitened = self.algebra.plain_product(self.matrix.T, self.algebra.put(right))
        return fetch(whitened, self.algebra.plain_product(self.matrix, whitened))

    def times(self, right: Array) -> Array:
        """B·Bᵀ·right, on the algebra."""
        whitened = self.algebra.plain_product(self.matrix.T, self.algebra.put(right))
        return self.algebra.plain_product(self.matrix, whitened)

    def solve(self, right: HostArray) -> HostArray:
        return to_host(self.times(right))


@dataclass(frozen=True)
class InverseColumns:
    """Some columns of Q, each divided by the root of its diagonal entry, so that A times it has length 1."""

    algebra: Algebra
    matrix: Array
    deviations: HostArray  # those roots
    error: float  # the most that A times a column is off by, in length

    @classmethod
    def of(cls, root: InverseRoot, positions: HostArray, error: float) -> "InverseColumns":
        algebra = root.algebra
        chosen = root.matrix[algebra.put(positions)].astype(FLOAT64, copy=False)
        deviations = InverseRoot(algebra, chosen).deviations()
        chosen /= algebra.put(np.where(deviations > 0, deviations, 1.0))[:, None]
        with small_algebra(len(root.matrix)):
            return cls(algebra, algebra.product(root.matrix, chosen.T), deviations, error)
