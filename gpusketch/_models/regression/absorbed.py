"""A few coefficients beside very many sparse columns, such as fixed effects, with no d×d matrix.

The other columns are projected out of the focus and the target, which leaves a small regression (Frisch, Waugh and
Lovell). The projections are solved by elimination and conjugate gradients.
"""

import math

import numpy as np

from ..._backends.algebra import HOST
from ..._base.device import to_host
from ..._base.memory import host_memory, require_memory
from ..._base.random import Batch, Law, Stream
from ..._base.types import Array, HostArray
from ..._data.checked import CheckedMatrix
from ..._data.passes import gram_times
from ..._data.rows import Rows, RowSet, Targets
from ..._linalg.roots import InverseRoot
from ..._linalg.sparse_equations import Nullity, SparseEquations
from ..._sketch.leverage.many_columns import probes_in, transposed_probes_of
from ..lstsq.passes import gradient_of, squared_residuals_of
from .fit import Fit, FitOptions

_PAIRS_PER_ENTRY = 32  # up to this many entries a row, the sparse AᵀA costs less than an iteration on A itself
_DEPENDENT = 1e-6  # of a column's length: a shorter remainder is within reach of the iteration's own error
_ACCURACY = 1e-9  # of the projections, for columns that keep a good part of their length
_VECTORS_ALIVE = 8  # (d, focus) arrays, in the iteration
_TINY = 1e-100  # keeps the odds of a row of leverage 1 finite
PROBES = 32  # in a replicate; HC3's estimate needs more than 8 for a finite variance


def sparse_equations(matrix: CheckedMatrix, left_out: list[int]) -> SparseEquations:
    return SparseEquations(matrix, left_out, _PAIRS_PER_ENTRY)


def _gradient(rows: RowSet[Targets], x: HostArray) -> tuple[HostArray, HostArray]:
    """Aᵀ·r and ‖r‖."""
    sums = to_host(rows.sum(gradient_of, x, True).value)
    return sums[:-1], np.sqrt(sums[-1])


def fit_absorbed(matrix: CheckedMatrix, rows: RowSet[Targets], options: FitOptions) -> Fit:
    focus = np.unique(options.positions)
    needed = _VECTORS_ALIVE * 8 * rows.d * len(focus)
    require_memory(f"a focus of {len(focus)} among {rows.d} columns", needed, host_memory(), "name fewer in focus=")
    others = sparse_equations(matrix, focus.tolist())

    # Each column of `remainders` combines A's columns into a focus column, of length 1, less its fit by the others.
    remainders = np.zeros((rows.d, len(focus)))
    lengths = others.lengths[focus]
    remainders[focus, np.arange(len(focus))] = 1 / np.where(lengths > 0, lengths, 1.0)
    right, target_length = _gradient(rows, np.zeros((rows.d, 1)))
    fits = others.solve_precisely(
        np.hstack([right, rows.sum(gram_times, remainders)]), np.r_[target_length, np.ones(len(focus))]
    )
    x = fits[:, :1]
    remainders = remainders - fits[:, 1:]
    options.after_pass(1)

    whitener, kept = _whitener_in_order(remainders.T @ rows.sum(gram_times, remainders))
    root = InverseRoot(HOST, remainders @ whitener)
    x = x + root.solve(_gradient(rows, x)[0])
    nullity = Nullity(*(count + len(focus) - kept.sum() for count in others.nullity()))
    return Fit(
        x=x[:, 0],
        dropped=focus[~kept],
        nullity=nullity,
        residual_norm=math.sqrt(float(rows.sum(squared_residuals_of, x)[0])),
        converged=others.converged,
        deviations=InverseRoot(HOST, root.matrix[options.positions]).deviations(),
        error=_ACCURACY * float(np.linalg.norm(whitener)),
        root=root,
        others=others,
    )


def _whitener_in_order(gram: HostArray) -> tuple[HostArray, HostArray]:
    """By Gram-Schmidt, passing over each column that the earlier ones leave nothing of; and which were kept."""
    whitener = np.empty((len(gram), 0))
    kept = np.zeros(len(gram), bool)
    for k, unit in enumerate(np.eye(len(gram))):
        rest = unit - whitener @ (whitener.T @ gram[k])
        if (square := rest @ gram @ rest) > _DEPENDENT**2:
            whitener, kept[k] = np.column_stack([whitener, rest / math.sqrt(square)]), True
    return whitener, kept


def _odds_of(rows: Rows[object], batch: Batch, probes: range, solutions: HostArray) -> Array:
    backend = rows.backend
    right = backend.asarray(solutions)
    odds = backend.xp.empty(rows.n)

    def work(span: range) -> None:
        fitted = rows.times(span, right)
        left = backend.squared_norms(probes_in(rows, span, batch, Law.NORMAL, probes) - fitted)
        odds[span.start : span.stop] = backend.squared_norms(fitted) / backend.xp.maximum(left, _TINY)

    backend.run(work, range(rows.n), rows.block_rows(len(probes)))
    return odds


def probed_odds(
    rows: RowSet[object], root: InverseRoot, others: SparseEquations, key: int, replicate: int
) -> HostArray:
    """For each row, h / (1 - h) times an F(PROBES, PROBES) variable.

    At a row of leverage h, the fit to normal noise and its residual are independent, with variances h and 1 - h.
    """
    batch = Batch(key, 2**30, stream=Stream.PROJECTION)
    probes = range(replicate * PROBES, (replicate + 1) * PROBES)
    right = rows.sum(transposed_probes_of, batch, Law.NORMAL, probes)
    solutions = others.solve(right) + root.solve(right)
    return np.asarray(to_host(rows.collect(_odds_of, batch, probes, solutions)))
