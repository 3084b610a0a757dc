"""From a range of sketch numbers to corrected inverses, in whitened coordinates."""

import math
import numbers
from dataclasses import dataclass

import numpy as np

from ._checks import check_choice, check_number
from ._families import Family
from ._moments import Moments
from ._pilot import FLOAT32_AMPLIFICATION_LIMIT
from ._problem import Problem
from ._random import Batch
from ._residence import to_host
from ._rows import RowSet
from ._types import FLOAT32, FLOAT64, Array, HostArray

# A whitened Gram matrix with a smaller eigenvalue than this is singular but for rounding.
_SINGULAR = {FLOAT32: 2e-5, FLOAT64: 1e-10}
# Up to this amplification, whitening the d×d Gram matrix is as good as whitening the m×d sketch.
_GRAM_FIRST = {FLOAT32: 3.0, FLOAT64: 30.0}


@dataclass(frozen=True)
class Inverter:
    family: Family
    rows: RowSet
    key: int
    m: int
    gamma: float
    whitener: HostArray  # float64, but exactly representable in the rows' dtype
    penalty: HostArray | None  # the ridge, whitened
    gram_first: bool
    trace_limit: float

    @property
    def work(self) -> float:
        """Roughly the multiply-adds for one sketch."""
        return self.family._work(self.rows, self.m) + self.m * self.rows.d**2

    def batch_size(self, total: int) -> int:
        d = self.rows.d
        return self.rows.backend.batch_size(max(self.m, 2 * d) * d * self.rows.dtype.itemsize, self.work, total)

    def grams(self, sketches: range) -> Array:
        """The whitened, uncorrected Gram matrices, without the ridge."""
        sketch = self.family._sketch(self.rows, Batch(self.key, self.m, sketches.start, len(sketches)))
        whitener = self.rows.backend.asarray(self.whitener, self.rows.dtype)
        if self.gram_first:
            return whitener.T @ _times(sketch.transpose(0, 2, 1) @ sketch, whitener)
        sketch = _times(sketch, whitener)
        return sketch.transpose(0, 2, 1) @ sketch

    def invert(self, grams: Array) -> tuple[Array, Array]:
        """The corrected inverses, zero where singular, and which were kept. Overwrites `grams`."""
        backend = self.rows.backend
        grams *= self.gamma
        if self.penalty is not None:
            grams += backend.asarray(self.penalty, self.rows.dtype)
        inverses, factored = backend.invert(grams)
        kept = factored & (inverses.diagonal(0, 1, 2).sum(axis=1) < self.trace_limit)
        return (inverses if bool(kept.all()) else backend.xp.where(kept[:, None, None], inverses, 0)), kept

    def moments(self, sketches: range) -> Moments:
        grams = self.grams(sketches)
        gram_sum = to_host(grams.sum(axis=0, dtype=FLOAT64))
        if self.penalty is not None:
            gram_sum += len(sketches) * self.penalty
        inverses, kept = self.invert(grams)
        stacked = inverses.reshape(-1, inverses.shape[2])
        total, squares = to_host(inverses.sum(axis=0, dtype=FLOAT64)), to_host(stacked.T @ stacked)
        backends = frozenset([self.rows.backend.name])
        return Moments(len(sketches), int(kept.sum()), total, squares.astype(FLOAT64, copy=False), gram_sum, backends)


def _times(stack: Array, matrix: Array) -> Array:
    """stack @ matrix as one large product."""
    return (stack.reshape(-1, stack.shape[2]) @ matrix).reshape(len(stack), -1, matrix.shape[1])


def check_correction(correction: object) -> str | float:
    if isinstance(correction, numbers.Real):
        return check_number("correction", correction)
    return check_choice("correction", correction, ("auto", "paper", "none"))


def check_size_range(family: Family, problem: Problem, m: int) -> None:
    smallest, largest = family._size_range(problem.rows.n)
    if not smallest <= m <= largest:
        raise ValueError(f"m must be from {smallest} to {largest} for {family!r} on {problem.rows.n} rows, got m={m}")


def check_sketch_size(problem: Problem, m: int, correction: str | float) -> None:
    spare = {"auto": 1, "paper": 0}.get(correction) if isinstance(correction, str) else None
    if spare is not None:
        smallest = math.floor(problem.dimension + spare) + 1
    else:
        smallest = 1 if problem.ridge else problem.rows.d
    if m < smallest:
        size = f"an effective dimension of {problem.dimension:.1f}" if problem.ridge else f"d={problem.rows.d} columns"
        raise ValueError(
            f"m={m} is too small for {size}: with correction={correction!r} it must be at least {smallest}, "
            f"and {max(4 * smallest, 64)} or more works well"
        )


def make_inverter(problem: Problem, family: Family, rows: RowSet, m: int, correction: str | float) -> Inverter:
    """`rows` is what the family prepared. A deficient A is inverted on its row space."""
    factor = problem.geometry.factor
    if correction == "auto":
        gamma = family._correction(problem, m)
    elif correction == "paper":
        gamma = m / (m - problem.dimension)
    else:
        gamma = 1.0 if correction == "none" else float(correction)

    extent = float(np.abs(np.log10(factor.scale)).max())
    if rows.dtype == FLOAT32 and (factor.amplification > FLOAT32_AMPLIFICATION_LIMIT or extent > 14):
        rows = family._promoted(problem, rows)
    whitener = factor.whitener.astype(rows.dtype).astype(FLOAT64)
    penalty = math.sqrt(problem.ridge) * whitener
    rounding = float(np.finfo(rows.dtype).eps) * factor.amplification
    singular = max(_SINGULAR[rows.dtype], 30 * rounding**2)
    return Inverter(
        family,
        rows,
        problem.key,
        m,
        gamma,
        whitener,
        penalty.T @ penalty if problem.ridge else None,
        gram_first=factor.amplification <= _GRAM_FIRST[rows.dtype] and extent < 120,
        trace_limit=(1 / singular + 10 * rows.d) / min(gamma, 1.0),
    )


def require_representable(whitener: HostArray) -> None:
    size = np.abs(whitener).max(axis=1)
    if not (size.min() > 1e-150 and size.max() < 1e150):
        column = int(np.abs(np.log(size)).argmax())
        raise ValueError(
            f"the inverse is outside the range of float64: its entry ({column}, {column}) would be near "
            f"1e{2 * np.log10(size[column]):+.0f}; rescale that column of A"
        )


def checked_inverter(problem: Problem, family: Family, rows: RowSet, m: int, correction: str | float) -> Inverter:
    check_sketch_size(problem, m, correction)
    problem.geometry.factor.require_full_rank(problem.labels, problem.ridge)
    require_representable(problem.geometry.factor.whitener)
    return make_inverter(problem, family, rows, m, correction)
