"""The largest eigenpairs of a Gram operator, by block Lanczos with thick restarts.

Each step multiplies the newest block of an orthonormal basis by the operator, and makes the result the next block. The
eigenpairs of the operator within the basis, its Ritz pairs, approach the largest true ones. When the basis is full, it
is cut back to the best Ritz vectors. The basis stays on the operator's algebra, and only small matrices reach the host.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._base.device import fetch, to_host
from ..._base.random import Batch, Law, Stream
from ..._base.types import FLOAT64, Array, HostArray
from ..._linalg.factor import EPSILON
from .gram_operator import GramOperator

# Whitening by a Gram matrix errs by eps over this ratio of its eigenvalues. A second round removes that much.
_LEAST_RATIO = 1e-12
_SLAB = 10_240  # entries of each vector that a thread takes at a time; fewer do not repay the handover
_LOOKS_PER_BASIS = 8  # an eigendecomposition after every step would cost more than the steps that it saves


@dataclass(frozen=True)
class RitzPairs:
    """In falling order. They are valid until the iteration goes on."""

    values: HostArray
    coordinates: HostArray  # of each vector in the basis, as columns
    basis: Array
    residuals: HostArray  # column i holds G·v - θ·v for pair i, in the coordinates of the next block
    steps: int
    has_restarted: bool

    @property
    def residual_norms(self) -> HostArray:
        return np.linalg.norm(self.residuals, axis=0)

    def vectors(self, gram: GramOperator, count: int) -> Array:
        return gram.algebra.plain_product(gram.algebra.put(self.coordinates[:, :count].T.copy()), self.basis)

    def largest_share(self, value: float) -> float:
        """A bound on the first block's share in an eigenvector that has not been found, with that value or more.

        By the Lanczos relation, a unit eigenvector's coordinate along a Ritz vector is at most the residual over the
        distance between their values. One that has not been found is made of the Ritz vectors below it.
        """
        below = self.values < value
        first_block = self.coordinates[: len(self.residuals), below]
        return float(np.linalg.norm(first_block / (value - self.values[below]) @ self.residuals[:, below].T, 2))


class _Orthogonaliser:
    def __init__(self, gram: GramOperator, key: int, first_draw: int) -> None:
        self._gram = gram
        self._key = key
        self._draws = itertools.count(first_draw)
        self._backend = gram.rows.backend.for_size(gram.size)
        self._slab = gram.size if gram.algebra.on_device else _SLAB

    def random_block(self, height: int) -> Array:
        """Rows of about unit length."""
        size = self._gram.size
        batch = Batch(self._key, height, next(self._draws), stream=Stream.PROJECTION)
        return self._backend.fill(batch, Law.NORMAL, range(height), range(size), FLOAT64) / size**0.5

    def take_out(self, block: Array, basis: Array) -> Array:
        """Subtract the block's part within the basis, in place, and return its coordinates."""
        product = self._gram.algebra.plain_product
        entries = range(self._gram.size)

        def overlap(slab: range) -> Array:
            return product(block[:, slab.start : slab.stop], basis[:, slab.start : slab.stop].T)

        def subtract(slab: range) -> None:
            block[:, slab.start : slab.stop] -= product(coordinates, basis[:, slab.start : slab.stop])

        coordinates = self._backend.sum(overlap, entries, self._slab)
        self._backend.run(subtract, entries, self._slab)
        return coordinates

    def next_block(self, block: Array, basis: Array) -> Array:
        """Orthonormal rows, orthogonal to the basis, that span the rest of the block."""
        block, _ = self._whitened(block, length_before=0.0)
        while True:
            if len(basis):
                self.take_out(block, basis)
            block, least_square = self._whitened(block, length_before=1.0)
            # Once a projection has left most of every row, its own rounding no longer matters.
            if least_square > 0.5:
                return block

    def _whitened(self, block: Array, length_before: float) -> tuple[Array, float]:
        """With orthonormal rows; and the least squared length that a combination of them had."""
        algebra = self._gram.algebra
        squares, axes = np.linalg.eigh(to_host(algebra.plain_product(block, block.T)))
        longest = max(squares[-1], length_before**2)
        if squares[0] > _LEAST_RATIO * longest:
            return algebra.plain_product(algebra.put((axes / np.sqrt(squares)).T.copy()), block), float(squares[0])

        # The Krylov space is used up in some direction. Noise of the size of rounding starts a new one there.
        noise = EPSILON * longest**0.5 or 1.0
        columns = (block + noise * self.random_block(len(block))).T
        return algebra.xp.ascontiguousarray(algebra.xp.linalg.qr(columns)[0].T), 0.0


def ritz_pairs(gram: GramOperator, locked: Array, wanted: int, block: int, room: int, key: int) -> Iterator[RitzPairs]:
    """Ever better pairs, of the operator on the complement of the `locked` rows, from a basis of at most `room`."""
    algebra, first = gram.algebra, len(locked)
    orthogonaliser = _Orthogonaliser(gram, key, first_draw=first << 32)
    rows = algebra.xp.empty((first + room, gram.size))
    rows[:first] = locked
    basis = rows[first:]
    projected = np.zeros((room, room))  # the lower triangle of the operator within the basis
    newest = orthogonaliser.next_block(orthogonaliser.random_block(block), locked)
    filled = coupled_from = last_look = 0
    has_restarted = False

    for step in itertools.count(1):
        start, filled = filled, filled + block
        basis[start:filled] = newest
        image = gram.times(newest)
        if first:
            orthogonaliser.take_out(image, locked)

        # But for rounding, the image has parts only in the last two blocks, or in the vectors kept at a restart.
        coordinates = orthogonaliser.take_out(image, basis[coupled_from:filled])
        newest = orthogonaliser.next_block(image, rows[: first + filled])
        coordinates, coupling = fetch(coordinates, algebra.plain_product(newest, image.T))
        projected[start:filled, coupled_from:filled] = coordinates
        coupled_from = start

        is_full = filled + block > room
        if filled <= wanted or not (is_full or filled - last_look >= filled // _LOOKS_PER_BASIS):
            continue
        values, turn = np.linalg.eigh(projected[:filled, :filled])
        values, turn = values[::-1], turn[:, ::-1]
        pairs = RitzPairs(values, turn, basis[:filled], coupling @ turn[start:], step, has_restarted)
        yield pairs

        if is_full:
            # Vectors beyond the wanted ones widen the gap that the next steps work against.
            filled = wanted + (room - wanted) // 3
            basis[:filled] = pairs.vectors(gram, filled)
            projected[:] = 0
            projected[:filled, :filled] = np.diag(values[:filled])
            coupled_from, has_restarted = 0, True
        last_look = filled
