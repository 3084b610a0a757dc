"""A rough inverse of AᵀA + ridge·I and a first guess, from the Gram matrix or from one sketch.

A sketch S·A with several rows for each column has about A's singular values. So A times the inverse of the sketch's
factor is well-conditioned, whatever A is, and `refinement.py` converges in few passes. The quick sketch works in
float32 and suits most matrices. The careful one also serves an ill-conditioned or singular A.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._backends.protocol import Precision
from ..._base.device import to_host
from ..._base.random import Batch
from ..._base.threads import small_algebra
from ..._base.types import FLOAT64, Array, HostArray
from ..._data.checked import CheckedMatrix
from ..._data.passes import rows_at, stratified
from ..._data.rows import Rows, RowSet, Targets, plain_rows
from ..._linalg.factor import Factor, require_room
from ..._linalg.factorize import factor_from, queued_factor
from ..._linalg.gram import gram_of
from ..._linalg.null_space import may_be_dependent
from ..._linalg.roots import InverseRoot
from ..._sketch.leverage.pilot import PILOT_ONE_PASS_LIMIT, factor_of_sketch, pilot_batch, resolves, scatter_of

_PILOT_NONZEROS = 2  # enough for a preconditioner: a collision costs one more iteration
_QUICK_ROUNDING = 0.05  # in a sketch's factor: small beside the sketch's own distortion
_GLANCE_ROWS = 3  # for each column; such a sample has about 2.4 times the amplification of all the rows


@dataclass(frozen=True)
class Preconditioner:
    root: InverseRoot
    factor: Factor | None  # None where only an estimate of the inverse is known
    scale: HostArray  # the columns' lengths
    amplification: float
    contraction: float = math.inf  # by which a plain step with the root shrinks the error, where that is known

    @classmethod
    def of(cls, factor: Factor, contraction: float = math.inf) -> "Preconditioner":
        root = InverseRoot(factor.algebra, factor.whitener.astype(FLOAT64, copy=False))
        return cls(root, factor, factor.scale, factor.amplification, contraction)

    @classmethod
    def from_estimate(cls, root: InverseRoot) -> "Preconditioner":
        """The inverse's diagonal gives lower limits on the columns' lengths, and so on the rounding."""
        deviations = root.deviations()
        amplification = root.algebra.spectral_norms(root.matrix / root.algebra.put(deviations)[:, None])[0]
        return cls(root, None, 1 / deviations, float(amplification))

    @property
    def rank(self) -> int:
        return int(self.root.matrix.shape[1])

    def fitted(self, x: Array) -> Array:
        """Columns that are about as long as those of A·x."""
        if self.factor is None:
            return self.root.algebra.put(self.scale)[:, None] * x
        return self.factor.algebra.plain_product(self.factor.root, x)

    def with_root(self, root: InverseRoot) -> "Preconditioner":
        """One that maps into a subspace, and so may magnify rounding in another way."""
        if root is self.root:
            return self
        scaled = to_host(root.matrix) * self.scale[:, None]
        return replace(self, root=root, amplification=float(np.linalg.norm(scaled, 2)) if scaled.size else 1.0)


@dataclass(frozen=True)
class SketchedProblem:
    """S·A and S·b, and the factor of the former."""

    matrix: Array
    targets: Array
    factor: Factor
    is_careful: bool  # whether A may be ill-conditioned

    def solution(self, root: InverseRoot, ridge: float, pull: HostArray | None = None) -> Array:
        """The first guess. Without it, the refinement is not stable."""
        algebra = root.algebra
        sketch = algebra.put(self.matrix)
        targets = algebra.put(self.targets)
        sketch = sketch.astype(FLOAT64, copy=False) if self.is_careful else sketch

        def solved(residuals: Array, rest: Array | float) -> Array:
            gradient = algebra.plain_product(residuals.astype(sketch.dtype, copy=False).T, sketch).T + rest
            return root.times(gradient if pull is None else gradient + algebra.put(pull))

        x = solved(targets, 0.0)
        if self.is_careful:  # seminormal equations lose digits, which one refinement brings back
            x += solved(targets - algebra.plain_product(sketch, x), -ridge * x)
        return x


def _spread_of(rows: Rows[object], batch: Batch) -> Array:
    return rows.mixed(rows.backend.spread, None, batch)[0]


def spread_targets_of(rows: Rows[Targets], batch: Batch) -> Array:
    return _spread_of(rows.weighting(rows.facts.values), batch)


def _scattered_targets_of(rows: Rows[Targets], batch: Batch, nnz: int) -> Array:
    return scatter_of(rows.weighting(rows.facts.values), batch, nnz)[0]


def quick_sketch(matrix: CheckedMatrix, rows: RowSet[Targets], key: int, m: int) -> SketchedProblem | None:
    """One entry for each row, and a factor in float32. None unless that shows A well-conditioned and of full rank."""
    require_room(rows.d)
    batch = pilot_batch(key, m)
    sketch = rows.sum(_spread_of, batch)
    sketched = matrix.sketched(sketch)
    factor = factor_from(sketched, gram_of(sketched.rows, Precision.FLOAT32), _QUICK_ROUNDING)
    if factor is None or not resolves(factor, rows.dtype) or may_be_dependent(factor, matrix.ridge):
        return None
    return SketchedProblem(sketch, rows.sum(spread_targets_of, batch), factor, is_careful=False)


def careful_sketch(matrix: CheckedMatrix, rows: RowSet[Targets], key: int, m: int) -> SketchedProblem | None:
    """For any conditioning and rank. None if the sketch has lost something that A has."""
    batch = pilot_batch(key, m)
    nnz = min(_PILOT_NONZEROS, m)
    sketch = rows.sum(scatter_of, batch, nnz)[0]
    factor = factor_of_sketch(matrix, sketch)
    if factor is None or not factor.rank:
        return None
    return SketchedProblem(sketch, rows.sum(_scattered_targets_of, batch, nnz), factor, is_careful=True)


def looks_ill_conditioned(matrix: CheckedMatrix) -> bool:
    """Whether a few rows suggest that one Gram matrix would not resolve A. It decides only which way is tried first."""
    rows = matrix.rows
    count = _GLANCE_ROWS * rows.d
    backend = rows.backend.for_size(rows.d)
    sample = backend.asarray(rows_at(rows, stratified(rows.n, count, key=0)), FLOAT64)
    glance = CheckedMatrix(plain_rows(backend, sample, FLOAT64), matrix.ridge * count / rows.n)
    known = gram_of(glance.rows)
    # A rare dummy that the sample has missed is no sign of anything, so an empty column gets an entry of its own.
    known = replace(known, matrix=known.matrix + backend.xp.diag((known.matrix.diagonal() == 0) * 1.0))
    with small_algebra(rows.d), np.errstate(all="ignore"):
        factor = queued_factor(glance, known).checked()
    return factor is None or factor.amplification > PILOT_ONE_PASS_LIMIT
