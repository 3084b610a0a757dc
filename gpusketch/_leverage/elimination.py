"""A partial Cholesky factorisation of a sparse Gram matrix, which shrinks it for an iteration.

Columns that share no row, such as one factor's dummies, have a diagonal block and go at once. Further rounds take
away chains and trees, on which an iteration is slowest.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from .._base.types import HostArray, Matrix

_ROUNDING = 1e-14  # of a diagonal entry, as the Gram matrix is formed
_EPSILON = float(np.finfo(float).eps)
_LEAST_PROGRESS = 0.03  # the share of the columns that a round must take
_GROWTH = 4  # of the entries, at most
_SWEEPS = 4
_FEW_NEIGHBOURS = 16  # a column with more is no trouble to an iteration, and taking it fills the matrix


@dataclass(frozen=True)
class _Round:
    gone: HostArray
    kept: HostArray
    reciprocals: HostArray  # of the pivots; 0 for a dependent column
    multipliers: Matrix  # (kept, gone)


@dataclass(frozen=True)
class Elimination:
    rounds: tuple[_Round, ...]
    rest: Matrix  # the Schur complement

    @property
    def dependent(self) -> int:
        """The number of columns that turned out to depend on others."""
        return sum(int((step.reciprocals == 0).sum()) for step in self.rounds)

    def solve(self, right: HostArray, solve_rest: Callable[[HostArray], HostArray]) -> HostArray:
        """One solution, if there are many."""
        parts = []
        for step in self.rounds:
            parts.append(right[step.gone])
            right = right[step.kept] - step.multipliers @ parts[-1]
        solution = solve_rest(right) if len(right) else right
        for step in reversed(self.rounds):
            whole = np.empty((len(step.gone) + len(step.kept), solution.shape[1]))
            whole[step.gone], whole[step.kept] = (
                step.reciprocals[:, None] * parts.pop() - step.multipliers.T @ solution,
                solution,
            )
            solution = whole
        return solution


def _unconnected(gram: Matrix, room: int) -> HostArray:
    """Columns of which no two meet, those with the fewest neighbours first, that add at most `room` entries."""
    size, counts = gram.shape[0], np.diff(gram.indptr)
    order = np.lexsort((np.random.default_rng(0).random(size), counts))
    rank, chosen = np.empty(size, np.int64), np.zeros(size, bool)
    rank[order] = np.arange(size)
    for _ in range(_SWEEPS):
        chosen |= (rank < size) & (rank == np.minimum.reduceat(rank[gram.indices], gram.indptr[:-1]))
        rank[np.logical_or.reduceat(chosen[gram.indices], gram.indptr[:-1])] = size
    order = order[chosen[order]]
    chosen[order[np.cumsum((counts[order] - 1.0) * (counts[order] - 4)) > room]] = False
    return chosen


def eliminate(gram: Matrix) -> Elimination:
    """`gram` is CSR, with a diagonal of ones and zeros."""
    rounds, doubt, limit = list[_Round](), _ROUNDING * gram.diagonal(), _GROWTH * gram.nnz
    while size := gram.shape[0]:
        pivots = gram.diagonal()
        dependent = chosen = pivots <= doubt
        if not dependent.any():
            chosen = _unconnected(gram, max(limit - gram.nnz, 0))
            if rounds and chosen.sum() < size / 2:  # not a whole factor's dummies
                chosen &= np.diff(gram.indptr) <= _FEW_NEIGHBOURS
            if chosen.sum() < _LEAST_PROGRESS * size:
                break
        gone, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        reciprocals, rows = np.zeros(len(gone)) if dependent.any() else 1 / pivots[gone], gram[kept]
        coupling = rows[:, gone]
        multipliers = coupling @ scipy.sparse.diags_array(reciprocals)
        gram = (rows[:, kept] - multipliers @ coupling.T).tocsr()
        # A long sum of equal terms, as an intercept's over all of a factor's dummies, rounds the same way each time.
        summing = _EPSILON * np.diff(coupling.indptr) * pivots[kept]
        doubt = doubt[kept] + multipliers.power(2) @ doubt[gone] + summing
        rounds.append(_Round(gone, kept, reciprocals, multipliers))
    gram.sum_duplicates()
    return Elimination(tuple(rounds), gram)
