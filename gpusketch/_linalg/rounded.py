"""A running sum of the Gram matrices of rounded rows, for one matrix or for a stream."""

from dataclasses import dataclass, replace

import numpy as np

from .._backends.protocol import Backend, Digest
from .._backends.rounding import NOISE_GROUPS, Dither, Noise, Rounding
from .._base.threads import small_algebra
from .._base.types import FLOAT64, Array
from .._data.passes import rows_at
from .._data.rows import Rows

_MOST_WAITING = 1024  # rows that were set aside. A product with fewer would not repay its pass over the sum
_SLAB_ROWS = 2**20  # between chances for Ctrl-C


@dataclass(frozen=True)
class RoundedSum:
    backend: Backend
    noise: Noise
    excess: Array  # on the diagonal
    sums: Array  # of the rows, each times its root weight again
    triangles: tuple[Array, ...] = ()
    waiting: tuple[Array, ...] = ()  # rows that are taken as they are
    plain: Array | None = None  # the Gram matrix of earlier such rows
    digest: Digest = 0

    @classmethod
    def empty(cls, backend: Backend, d: int) -> "RoundedSum":
        zeros = backend.xp.zeros
        return cls(backend, Noise(zeros((NOISE_GROUPS, d)), zeros(d)), zeros(d), zeros(d))

    def with_rows(
        self, rows: Rows[object], bits: int, dither: Dither, *, in_place: bool = False, digest: bool = False
    ) -> "RoundedSum":
        """Dense ones. Unless it is `in_place`, this sum stays as it is."""
        backend, total = self.backend, self
        mean = backend.xp.zeros(rows.d) + sum(
            part.astype(FLOAT64) for part in (rows.shift, rows.rest) if part is not None
        )
        for top in range(0, rows.n, _SLAB_ROWS):
            span = range(top, min(top + _SLAB_ROWS, rows.n))
            slab = replace(
                rows, data=rows.data[top : span.stop], root_weights=rows.weights_in(span), offset=rows.offset + top
            )
            found = backend.rounded_gram(
                slab, Rounding(mean, bits, dither, total.triangles, in_place or top > 0, digest)
            )
            total = replace(
                total,
                noise=total.noise + found.noise,
                excess=total.excess + found.excess,
                sums=total.sums + found.sums,
                triangles=found.triangles,
                digest=total.digest + found.digest,
            )
            if len(numbers := found.long_rows):
                roots = None if rows.root_weights is None else rows.root_weights[backend.asarray(numbers - rows.offset)]
                total = total.with_exact_rows(rows_at(rows, numbers), roots)
        return total

    def with_exact_rows(self, rows: Array, root_weights: Array | None = None) -> "RoundedSum":
        """They have been multiplied by their root weights."""
        with np.errstate(all="ignore"):
            sums = (rows if root_weights is None else rows * root_weights[:, None]).sum(axis=0, dtype=FLOAT64)
        total = replace(self, sums=self.sums + sums, waiting=(*self.waiting, rows))
        if sum(map(len, total.waiting)) < max(_MOST_WAITING, len(sums) // 2):
            return total
        return replace(total, plain=total._exact_part(), waiting=())

    def _exact_part(self) -> Array:
        """A fresh array."""
        xp, d = self.backend.xp, len(self.sums)
        if not self.waiting:
            return xp.zeros((d, d)) if self.plain is None else self.plain.copy()
        with np.errstate(all="ignore"), small_algebra(d):
            columns = xp.concatenate(self.waiting).T.astype(FLOAT64)
            out = self.backend.algebra.outer(columns)
            if self.plain is not None:
                out += self.plain
        return out

    def diagonal(self) -> Array:
        """But for the older rows that wait. It shows whether the latest rows were finite."""
        d = len(self.sums)
        with np.errstate(all="ignore"):
            squares = (triangle.diagonal()[:d] for triangle in (*self.triangles, self.plain) if triangle is not None)
            waiting = (self.backend.squared_norms(rows.T.astype(FLOAT64)) for rows in self.waiting[-2:])
            return sum(waiting, sum(squares, -self.excess))

    def matrix(self) -> Array:
        """An unbiased estimate of the Gram matrix."""
        out = self._exact_part()
        with np.errstate(all="ignore"):
            self.backend.add_triangles(out, self.triangles)
            out.reshape(-1)[:: len(out) + 1] -= self.excess
        return out
