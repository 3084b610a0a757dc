"""A partial Cholesky factorisation of a sparse Gram matrix, which shrinks it for an iteration.

Columns that share no row, such as one factor's dummies, have a diagonal block and go at once. Further rounds take
away chains and trees, on which an iteration is slowest.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from .._base.types import HostArray, SparseMatrix

_ROUNDING = 1e-14  # of a diagonal entry, as the Gram matrix is formed
_EPSILON = float(np.finfo(float).eps)
_LEAST_PROGRESS = 0.03  # the share of the columns that a round must take
_GROWTH = 4  # of the entries, at most
_SWEEPS = 4  # each takes most of the columns that could still be taken
_FEW_NEIGHBOURS = 16  # a column with more is no trouble to an iteration, and taking it fills the matrix


@dataclass(frozen=True)
class _Round:
    gone: HostArray
    kept: HostArray
    reciprocals: HostArray  # of the pivots; 0 for a dependent column
    multipliers: SparseMatrix  # (kept, gone)


@dataclass(frozen=True)
class Elimination:
    rounds: tuple[_Round, ...]
    rest: SparseMatrix  # the Schur complement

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
            whole[step.gone] = step.reciprocals[:, None] * parts.pop() - step.multipliers.T @ solution
            whole[step.kept] = solution
            solution = whole
        return solution


def _unconnected(gram: SparseMatrix, room: int) -> HostArray:
    """Columns of which no two meet, those with the fewest neighbours first, that add at most `room` entries."""
    size = gram.shape[0]
    counts = np.diff(gram.indptr)
    order = np.lexsort((np.random.default_rng(0).random(size), counts))
    rank = np.empty(size, np.int64)
    chosen = np.zeros(size, bool)
    rank[order] = np.arange(size)
    for _ in range(_SWEEPS):
        # A column that comes before all of its open neighbours is chosen, and closes them with the rank `size`.
        chosen |= (rank < size) & (rank == np.minimum.reduceat(rank[gram.indices], gram.indptr[:-1]))
        rank[np.logical_or.reduceat(chosen[gram.indices], gram.indptr[:-1])] = size
    # A column with k neighbours joins them with up to k·(k - 1) entries, and takes away its own 2·k.
    order = order[chosen[order]]
    chosen[order[np.cumsum((counts[order] - 1.0) * (counts[order] - 4)) > room]] = False
    return chosen


def eliminate(gram: SparseMatrix) -> Elimination:
    """`gram` is CSR, with a diagonal of ones and zeros."""
    rounds: list[_Round] = []
    roundings = _ROUNDING * gram.diagonal()  # of each pivot
    most_entries = _GROWTH * gram.nnz
    while size := gram.shape[0]:
        # A round takes the columns whose pivots are only rounding, or else columns that do not meet.
        pivots = gram.diagonal()
        dependent = chosen = pivots <= roundings
        if not dependent.any():
            chosen = _unconnected(gram, max(most_entries - gram.nnz, 0))
            if rounds and chosen.sum() < size / 2:  # not a whole factor's dummies
                chosen &= np.diff(gram.indptr) <= _FEW_NEIGHBOURS
            if chosen.sum() < _LEAST_PROGRESS * size:
                break

        # Their block is diagonal, so the Schur complement takes one sparse product.
        gone = np.flatnonzero(chosen)
        kept = np.flatnonzero(~chosen)
        reciprocals = np.zeros(len(gone)) if dependent.any() else 1 / pivots[gone]
        rows = gram[kept]
        coupling = rows[:, gone]
        multipliers = coupling @ scipy.sparse.diags_array(reciprocals)
        gram = (rows[:, kept] - multipliers @ coupling.T).tocsr()

        # A long sum of equal terms, as an intercept's over all of a factor's dummies, rounds the same way each time.
        summing = _EPSILON * np.diff(coupling.indptr) * pivots[kept]
        roundings = roundings[kept] + multipliers.power(2) @ roundings[gone] + summing
        rounds.append(_Round(gone, kept, reciprocals, multipliers))
    gram.sum_duplicates()
    return Elimination(tuple(rounds), gram)
