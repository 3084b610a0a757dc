"""The k largest eigenpairs of a Gram operator, each to a relative error.

A Gram matrix knows its eigenvalues only to eps times the largest. So they are found in stages: those near the top are
converged and locked, and the next stage works on what is orthogonal to them, where a smaller one is the largest.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._backends.protocol import Precision
from ..._base.device import to_host
from ..._base.errors import warn
from ..._base.memory import require_memory
from ..._base.progress import Bar
from ..._base.threads import small_algebra
from ..._base.types import FLOAT32, FLOAT64, Array, HostArray
from ..._linalg.factor import EPSILON, has_room
from ..._linalg.gram import gram_of
from ..._linalg.noise import WhitenedNoise
from ..._linalg.rank import RANK_TOLERANCE
from ..._linalg.widths import Allowance, possible_widths
from .costs import forming_gram_pays, steps_worth_a_decomposition
from .gram_operator import GramOperator
from .lanczos import RitzPairs, ritz_pairs

_ROUNDINGS = 50  # in a product with the operator, at most, in units of eps times the largest eigenvalue
# A stage keeps eigenvalues down to this share of its largest. Their residuals can fall to 1e-8 of themselves, which
# leaves the values themselves exact to the square of that.
_STAGE_DEPTH = 1e-6
_LOOSE_TOL = 1e-3  # from here on, a few steps with a wide block beat many with a narrow one (benchmark section `svd`)
_OVERSAMPLING = 10  # vectors in a wide block beyond the wanted ones

_ROUNDING_SHARE = 0.5  # of tol, for rows that are rounded at random
_EIGHT_BIT_TOL = 0.01  # Below it, 8 bits suit only a flat spectrum.
_ROUNDING_RISK = 1e-3  # as for the random block

_SPARSE_BLOCK = 8  # one cache line of float64 for each stored entry
_DENSE_BLOCK = 16  # with fewer, a pass is bound by the read of A
_BLOCKS_BEYOND_WANTED = 10  # in a full basis
_FIRST_STEPS = 3  # that a random block takes to turn towards the top

_FLAT_SPECTRUM = 2  # times the usual steps, which are wasted if a decomposition has to follow them
_MOST_STEPS = 3000  # they resolve a relative gap of about 10⁻⁵ to all digits
_CLUSTER = 10  # values this many tolerances apart may be copies of one
# A random block of 8 or more vectors has at least this share of any direction, squared and times the dimension, but for
# 1 case in 1,000. It is that quantile of χ² with 8 degrees of freedom.
_LEAST_SQUARED_SHARE = 0.86


class Eigenpairs(NamedTuple):
    values: HostArray  # falling
    vectors: Array  # as rows
    next_value: float  # a lower bound on the eigenvalue after them
    is_exact: bool = False  # whether they are right to rounding, as those of one decomposition are


@dataclass(frozen=True)
class _Stage:
    """The search for the `wanted` largest eigenpairs that are orthogonal to the `locked` ones."""

    gram: GramOperator
    locked: Array
    largest_locked: float
    wanted: int
    tol: float  # of a singular value, which is half that of an eigenvalue
    key: int

    @property
    def dimension(self) -> int:
        return self.gram.size - len(self.locked)

    @property
    def is_towered_over(self) -> bool:
        """Whether it will settle only the few long directions that were set apart, which takes a few steps."""
        return self.gram.apart is not None and not len(self.locked)

    def rounding(self, values: HostArray) -> float:
        """In a residual. A·v errs by eps times A's norm, and Aᵀ then stretches that by this stage's largest value."""
        top = max(float(values[0]), 0.0)
        epsilon = float(np.finfo(self.gram.dtype).eps)
        return _ROUNDINGS * epsilon * math.sqrt(max(self.largest_locked, top) * top)

    def resolved(self, values: HostArray) -> int:
        """How many of the wanted values this stage can settle."""
        is_only_rounding = values[0] <= (RANK_TOLERANCE * self.gram.rows.cancellation) ** 2 * self.largest_locked
        if is_only_rounding or self.rounding(values) <= 2 * self.tol * values[self.wanted - 1]:
            return self.wanted
        return int((values[: self.wanted] >= _STAGE_DEPTH * values[0]).sum())

    def allowed_residuals(self, values: HostArray) -> HostArray:
        """One for each resolved value. An error in a locked vector would pass for a value of a later stage."""
        count = self.resolved(values)
        relative = 2 * self.tol if count == self.wanted else 0.0
        return np.maximum(relative * values[:count], self.rounding(values))


def largest_eigenpairs(gram: GramOperator, k: int, tol: float, key: int, bar: Bar) -> Eigenpairs:
    """`tol` is the relative error allowed in their square roots. The bar counts the steps."""
    xp = gram.algebra.xp
    stage = _Stage(gram, xp.empty((0, gram.size)), largest_locked=0.0, wanted=k, tol=tol, key=key)
    block = _block_size(stage)
    dtype = FLOAT32 if tol >= _LOOSE_TOL and gram.can_be_rounded else FLOAT64
    may_form = gram.can_be_formed and has_room(gram.size)
    steps = _usual_steps(stage, block)
    widths = possible_widths(gram.rows, Allowance(key, _ROUNDING_SHARE * tol)) if may_form and not gram.of_rows else []
    width = widths[-1 if tol < _EIGHT_BIT_TOL else 0] if widths else None
    if (
        width
        and forming_gram_pays(gram.rows, block, steps, dtype, width.bits)
        and (found := _rounded(stage, width, bar))
    ):
        return found
    forms = may_form and forming_gram_pays(gram.rows, block, steps, dtype)
    if forms:
        stage = replace(stage, gram=gram.with_matrix(gram.long_directions(most=k)))
    elif dtype == FLOAT32 and (found := _in_float32(stage, bar)) is not None:
        return found

    values = np.empty(0)
    while True:
        found = _settled(stage, bar)
        values = np.r_[values, found.values]
        vectors = xp.concatenate([stage.locked, found.vectors])
        if len(values) == k:
            return Eigenpairs(values, vectors, found.next_value, found.is_exact and not len(stage.locked))
        # A formed matrix serves on while its rounding is within that of a pass over A.
        operator = stage.gram
        if operator.apart is None or operator.formed_size > _ROUNDINGS * math.sqrt(values[0] * found.next_value):
            operator = gram.with_matrix(vectors) if forms and gram.can_set_apart else gram
        stage = replace(stage, gram=operator, locked=vectors, largest_locked=values[0], wanted=k - len(values))


def _rounded(stage: _Stage, width: Precision, bar: Bar) -> Eigenpairs | None:
    """None if the noise is too large beside the smallest of the wanted values, λ.

    An error of at most e·(AᵀA + λ·I) moves an eigenvalue above λ by 2·e of itself, and its root by e.
    """
    gram = stage.gram
    found = gram_of(gram.rows, width, key=stage.key)
    formed = replace(gram, formed=gram.algebra.put(found.matrix) * gram.unit**2)
    pairs = _settled(replace(stage, gram=formed, tol=(1 - _ROUNDING_SHARE) * stage.tol), bar)
    smallest = float(pairs.values[-1]) / gram.unit**2
    if len(pairs.values) < stage.wanted or not smallest > 0 or found.noise is None:
        return None
    trace = float(to_host(found.matrix.trace()))
    dimension = min(stage.wanted + max(trace - pairs.values.sum() / gram.unit**2, 0.0) / smallest, gram.size)
    error = WhitenedNoise.under_ridge(found.noise, smallest, dimension).spectral(_ROUNDING_RISK)
    error += _ROUNDINGS * EPSILON * trace / smallest
    return pairs if error <= _ROUNDING_SHARE * stage.tol else None


def _in_float32(stage: _Stage, bar: Bar) -> Eigenpairs | None:
    """None if its rounding is too coarse for the smallest of the wanted values."""
    rounded = replace(stage, gram=replace(stage.gram, dtype=FLOAT32))
    found = _settled(rounded, bar)
    is_resolved = len(found.values) == stage.wanted and rounded.rounding(found.values) <= stage.tol * found.values[-1]
    return found if is_resolved else None


def _block_size(stage: _Stage) -> int:
    if stage.tol >= _LOOSE_TOL:
        return stage.wanted + _OVERSAMPLING
    return _SPARSE_BLOCK if stage.gram.rows.sparse else _DENSE_BLOCK


def _usual_steps(stage: _Stage, block: int) -> int:
    """On spectra that fall like a power, a step gains about a digit once the basis holds thrice the wanted vectors."""
    steps = 3 * stage.wanted / block + _FIRST_STEPS - math.log10(stage.tol)
    return math.ceil(min(steps, stage.dimension / block))


def _settled(stage: _Stage, bar: Bar) -> Eigenpairs:
    block = _block_size(stage)
    found = _with_block(stage, block, bar)
    if _may_lack_copies(stage, found.values, block):
        return _with_block(stage, stage.wanted + _OVERSAMPLING, bar)
    return found


def _may_lack_copies(stage: _Stage, values: HostArray, block: int) -> bool:
    """A Krylov space holds no more copies of a repeated value than its block has vectors."""
    if len(values) <= block:
        return False
    width = _CLUSTER * (2 * stage.tol * values + stage.rounding(values))
    first = slice(len(values) - block + 1)
    last = slice(block - 1, None)
    fills_a_block = values[first] - values[last] <= width[first]
    # More copies of the smallest value would change nothing.
    return bool((fills_a_block & (values[first] - values[-1] > width[first] / _CLUSTER)).any())


def _with_block(stage: _Stage, block: int, bar: Bar) -> Eigenpairs:
    gram = stage.gram
    room = _basis_size(stage, block)
    if room + block >= stage.dimension:
        return _by_decomposition(stage, bar)
    worth = steps_worth_a_decomposition(gram.rows, gram.size, block, room, has_gram=gram.formed is not None)
    if gram.formed is not None and not stage.is_towered_over and worth < _FLAT_SPECTRUM * _usual_steps(stage, block):
        return _by_decomposition(stage, bar)
    most_steps = min(worth, _MOST_STEPS) if has_room(gram.size) else _MOST_STEPS

    # The passes over A have all the threads, and BLAS's own would only spin against them.
    with small_algebra(gram.size if gram.formed is not None else block):
        counted = 0
        for pairs in ritz_pairs(gram, stage.locked, stage.wanted, block, room, stage.key):
            bar.update(pairs.steps - counted)
            counted = pairs.steps
            if (has_converged := _has_converged(stage, pairs)) or pairs.steps >= most_steps:
                break
    if not has_converged and has_room(gram.size) and worth <= _MOST_STEPS:
        return _by_decomposition(stage, bar)
    count = stage.resolved(pairs.values)
    if not has_converged:
        reached = (pairs.residual_norms[:count] / pairs.values[:count]).max() / 2
        warn(
            f"after {pairs.steps} passes, the singular values are known only to a relative error of {reached:.1g}, "
            "because they lie close together; pass a larger tol"
        )
    return Eigenpairs(pairs.values[:count].clip(0), pairs.vectors(gram, count), max(pairs.values[count], 0.0))


def _basis_size(stage: _Stage, block: int) -> int:
    """A restart holds a second copy of the vectors that it keeps, and a step holds a few blocks."""
    vector_bytes = 2 * FLOAT64.itemsize * stage.gram.size
    least = min(stage.wanted + 3 * block, stage.dimension)
    memory = stage.gram.rows.backend.memory()
    require_memory(f"a basis of {least} vectors", least * vector_bytes, memory, "ask for fewer singular values")
    usual = max(3 * stage.wanted, stage.wanted + _BLOCKS_BEYOND_WANTED * block)
    return max(min(usual, memory // vector_bytes), least)


def _has_converged(stage: _Stage, pairs: RitzPairs) -> bool:
    allowed = stage.allowed_residuals(pairs.values)
    if (pairs.residual_norms[: len(allowed)] > allowed).any():
        return False
    if pairs.has_restarted or allowed[-1] <= stage.rounding(pairs.values):
        return True
    # Small residuals put each value near some eigenvalue. Above a flat spectrum, a larger one may not have shown yet.
    share = pairs.largest_share(pairs.values[len(allowed) - 1] + allowed[-1])
    return stage.dimension * share**2 <= _LEAST_SQUARED_SHARE


def _by_decomposition(stage: _Stage, bar: Bar) -> Eigenpairs:
    """From the whole matrix of the operator, where a Krylov space would be no smaller."""
    gram, algebra = stage.gram, stage.gram.algebra
    xp, product = algebra.xp, algebra.plain_product
    if gram.formed is not None and gram.apart is None:
        values, vectors = algebra.eigenpairs(gram.formed)
    else:
        locked = stage.locked
        rest = xp.linalg.qr(locked.T, mode="complete")[0].T[len(locked) :] if len(locked) else xp.eye(gram.size)
        step = 16 * _DENSE_BLOCK
        projected = xp.concatenate(
            [product(gram.times(rest[at : at + step]), rest.T) for at in range(0, len(rest), step)]
        )
        values, turn = algebra.eigenpairs((projected + projected.T) / 2)
        vectors = product(rest.T, turn)
    bar.update(1)
    values = np.r_[to_host(values)[::-1].clip(0), 0.0]
    count = stage.resolved(values)
    return Eigenpairs(
        values[:count], xp.ascontiguousarray(vectors.T[::-1][:count]), float(values[count]), is_exact=True
    )
