"""Leverage scores with no d×d matrix: the squared length of each row of the fits to random signs."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .._backends.numpy_backend import NumpyBackend
from .._backends.protocol import Backend
from .._base.device import to_host
from .._base.progress import progress_bar
from .._base.random import Batch, Law, Stream, random_values
from .._base.types import FLOAT64, Array, HostArray, Matrix
from .._matrix.checked import CheckedMatrix
from .._matrix.passes import gram_times, product_rows, squared_norms_of
from .._matrix.rows import Rows, RowSet
from .elimination import eliminate
from .scores import Scores, with_zero_scores

_GROUP = 32  # probes that are solved for together
_GROUP_BYTES = 2**25  # for one (d, probes) array
_MOST_PAIRS = 1e7  # of entries in a row; above, AᵀA is never formed
# Each direction of A that is still unsolved adds about its eigenvalue to the squared residual.
_RESIDUAL = 1e-12
_RESIDUAL_SLACK = 1e3  # for the residual that is computed afresh
_MOST_STEPS = 20_000


class Probed(NamedTuple):
    rows: RowSet[Scores]
    converged: bool


def _conjugate_gradients(
    backend: Backend, times: Callable[[Array], Array], diagonal: HostArray, right: HostArray
) -> tuple[HostArray, bool]:
    """Each column by itself, with Jacobi's preconditioner. The matrix may be singular."""
    xp, jacobi, wanted = backend.xp, backend.asarray(1 / diagonal[:, None]), backend.asarray(right)

    def dots(one: Array, other: Array) -> Array:
        return (one * other).sum(axis=0)

    solution, residual, direction = xp.zeros(right.shape), wanted.copy(), jacobi * wanted
    sizes = dots(residual, direction)
    for _ in range(_MOST_STEPS):
        if not bool((active := sizes > _RESIDUAL).any()):
            break
        image = times(direction)
        length = xp.where(active, sizes / dots(direction, image), 0.0)
        solution += length * direction
        residual -= length * image
        fresh, before = jacobi * residual, sizes
        sizes = dots(residual, fresh)
        direction *= xp.where(active, sizes / before, 0.0)
        direction += fresh
    residual = wanted - times(solution)
    return to_host(solution), bool((dots(residual, jacobi * residual) <= _RESIDUAL_SLACK * _RESIDUAL).all())


def _host_blocks(rows: Rows[object]) -> Iterator[Matrix]:
    size = max(rows.block_rows(), int(4 * rows.d / max(rows.width, 1)))
    for span in (range(rows.n)[at : at + size] for at in range(0, rows.n, size)):
        block, weights = to_host(rows.block(span, FLOAT64)), to_host(rows.weights_in(span))
        yield block if weights is None else scipy.sparse.diags_array(weights) @ block


def _census_of(rows: Rows[object]) -> Array:
    """The columns' squared lengths, and then the pairs of entries that share a row."""
    with np.errstate(over="ignore"):
        return sum(
            np.r_[np.bincount(x.indices, x.data**2, rows.d), np.sum(np.diff(x.indptr) ** 2.0)]
            for x in _host_blocks(rows)
        )


def _sparse_gram_of(rows: Rows[object]) -> Matrix:
    return sum(block.T @ block for block in _host_blocks(rows)).tocsr()  # type: ignore[union-attr]


def _transposed_signs(rows: Rows[object], batch: Batch, probes: range) -> HostArray:
    def work(span: range) -> Array:
        numbers = range(rows.offset + span.start, rows.offset + span.stop)
        return rows.transposed_times(span, rows.backend.fill(batch, Law.SIGN, numbers, probes, FLOAT64))

    return to_host(rows.backend.sum(work, range(rows.n), product_rows(rows, len(probes))))


def _with_more(rows: Rows[Scores], basis: HostArray) -> Rows[Scores]:
    return rows.knowing(Scores(rows.facts.values + squared_norms_of(rows, basis, FLOAT64)))


class _NormalEquations:
    """(AᵀA + ridge·I)·x = right, solved with the columns scaled to unit length."""

    def __init__(self, matrix: CheckedMatrix) -> None:
        self._rows, self._ridge, self.converged = matrix.rows, matrix.ridge, True
        census = matrix.require_finite().sum(_census_of)
        squares = census[:-1] + matrix.ridge
        if not np.isfinite(squares).all() or ((squares > 0) & (squares < 1e-280)).any():
            raise ValueError(f"{matrix.labels.name} has entries whose squares float64 cannot hold; rescale its columns")
        self._units, self._elimination = (1 / np.sqrt(np.where(squares > 0, squares, 1.0)))[:, None], None
        if census[-1] <= _MOST_PAIRS and matrix.centre is None:
            units = scipy.sparse.diags_array(self._units[:, 0])
            gram = matrix.rows.sum(_sparse_gram_of) + matrix.ridge * scipy.sparse.eye_array(matrix.rows.d)
            self._elimination = eliminate((units @ gram @ units).tocsr())

    def _iterated(
        self, backend: Backend, times: Callable[[Array], Array], diagonal: HostArray, right: HostArray
    ) -> HostArray:
        with np.errstate(all="ignore"):
            solution, converged = _conjugate_gradients(backend, times, diagonal, right)
        self.converged &= converged
        return solution

    def _by_passes(self, x: HostArray) -> HostArray:
        return self._units * (self._rows.sum(gram_times, self._units * x) + self._ridge * self._units * x)

    def _solve_rest(self, rest: Matrix, right: HostArray) -> HostArray:
        backend = self._rows.backend
        return self._iterated(
            backend,
            partial(backend.matmul, backend.block(backend.adopt(rest, FLOAT64), range(len(right)), FLOAT64)),
            rest.diagonal(),
            right,
        )

    def solve(self, right: HostArray) -> HostArray:
        right = self._units * right
        if self._elimination is None:
            return self._units * self._iterated(NumpyBackend(), self._by_passes, np.ones(len(right)), right)
        return self._units * self._elimination.solve(right, partial(self._solve_rest, self._elimination.rest))


def probed_scores(matrix: CheckedMatrix, probes: int, key: int, progress: bool | None) -> Probed:
    rows, equations = matrix.rows, _NormalEquations(matrix)
    signs, scored = Batch(key, 2**30, stream=Stream.PROJECTION), rows.map(with_zero_scores)

    def solve(group: range) -> HostArray:
        right = rows.sum(_transposed_signs, signs, group)
        if matrix.ridge:  # as if A had the rows of √ridge·I below it
            right += math.sqrt(matrix.ridge) * random_values(signs.on(Stream.PILOT), Law.SIGN, range(rows.d), group)
        return equations.solve(right) / math.sqrt(probes)

    with progress_bar(progress, probes, unit="probe") as bar:

        def add(basis: HostArray) -> None:
            nonlocal scored
            scored = scored.map(_with_more, basis)
            bar.update(basis.shape[1])

        rows.backend.run(solve, range(probes), min(_GROUP, max(4, _GROUP_BYTES // (8 * rows.d))), add)
    return Probed(scored, equations.converged)
