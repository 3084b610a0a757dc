"""A root of an inverse, applied to the solvers' vectors. They live on the host, and it stays where it was made."""

from dataclasses import dataclass

from .._backends.algebra import Algebra
from .._base.device import fetch, to_host
from .._base.types import Array, HostArray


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

    def whitened_and_solved(self, right: HostArray) -> list[HostArray]:
        """Bᵀ·right, and B·Bᵀ·right."""
        whitened = self.algebra.plain_product(self.matrix.T, self.algebra.put(right))
        return fetch(whitened, self.algebra.plain_product(self.matrix, whitened))

    def solve(self, right: HostArray) -> HostArray:
        whitened = self.algebra.plain_product(self.matrix.T, self.algebra.put(right))
        return to_host(self.algebra.plain_product(self.matrix, whitened))
