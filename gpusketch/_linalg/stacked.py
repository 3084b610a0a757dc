"""The factors of many small problems at once.

Each step works on a whole stack, and settles the problems about which `factorize` could have no doubt. It leaves the
others to the next step, and at last to `factorize` itself, so a problem gets the same answer in a stack as alone.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._backends.algebra import HOST
from .._backends.protocol import Backend
from .._base.checks import check_number
from .._base.device import array_module, fetch_named, to_host
from .._base.types import FLOAT32, FLOAT64, Array, DType, HostArray
from .._data.checked import check_pinv, share_of_trace
from .._data.stacks import Stack, diagonals_of
from .factor import EPSILON, ONE_PASS_LIMIT, SMALLEST_SQUARE, lower_root
from .factorize import gram_noise
from .null_space import EVEN_COLUMNS
from .rank import are_beyond_doubt, are_clear_of_noise

_SECOND_PASS_LIMIT = 1e5  # of the amplification. `is_resolved` holds up to a million for float32 entries
_LARGEST_SQUARE = {FLOAT32: 1e20, FLOAT64: 1e200}  # of a column's length, either way, as in `factorize`
_NULL_VARIANCE = 1e-13  # of a unit column's square: some hundreds of eps, which is a Gram matrix's rounding


@dataclass(frozen=True)
class Question:
    """What is asked of every problem."""

    ridge: float
    damp: float
    pinv: bool | float
    epsilon: float  # of the input's entries

    def ridges(self, squares: Array) -> Array:
        """From the diagonals of the Gram matrices."""
        return self.ridge + share_of_trace(self.damp, squares.shape[1]) * squares.sum(axis=1)

    @property
    def is_regularised(self) -> bool:
        return bool(self.ridge or self.damp)


def check_question(ridge: object, damp: object, pinv: object, epsilon: float) -> Question:
    ridge = check_number("ridge", ridge, allow_zero=True)
    return Question(ridge, check_number("damp", damp, allow_zero=True), check_pinv(pinv), epsilon)


@dataclass(frozen=True)
class Roots:
    """It is filled in step by step. The small arrays are on the host."""

    lower: Array  # (g, d, d): the Cholesky factors of the inverses
    ranks: HostArray
    ridges: HostArray
    roundings: HostArray  # the relative errors; infinite for a problem that is not settled

    @classmethod
    def empty(cls, xp: Any, g: int, d: int) -> "Roots":
        return cls(xp.empty((g, d, d)), np.full(g, d), np.zeros(g), np.full(g, np.inf))

    def open(self, allowed: float = 1.0) -> HostArray:
        return np.flatnonzero(~(self.roundings <= allowed))

    def put(self, at: slice | HostArray, lower: Array, roundings: HostArray) -> None:
        xp = array_module(self.lower)
        self.lower[at if isinstance(at, slice) else xp.asarray(at)] = xp.asarray(lower)
        self.roundings[at] = roundings


class Tried(NamedTuple):
    lower: Array
    ridges: HostArray
    amplifications: HostArray  # in Frobenius's norm, which bounds the true one. Infinite where there is any doubt
    correlations: Any = 1.0  # as in `Factor`

    def roundings(self, dtype: DType, longest_sum: int) -> HostArray:
        """The most that sums in `dtype` have done to each inverse."""
        return np.asarray(
            gram_noise(dtype, longest_sum, self.lower.shape[1], self.correlations) * self.amplifications**2
        )


def _squared_correlations(backend: Backend, grams: Array, squares: Array) -> Array:
    """Of the longest row in each Gram matrix of unit columns. It is at most d."""
    reciprocals = 1 / squares[:, :, None]
    return (backend.matmul(grams * grams, reciprocals) * reciprocals).max(axis=(1, 2))


@np.errstate(all="ignore")  # A problem that fails is found from its results.
def by_cholesky(backend: Backend, grams: Array, dtype: DType, mean_squares: Array | None, question: Question) -> Tried:
    """`dtype` is that of the products. `mean_squares` is what centring has taken from each diagonal."""
    squares = diagonals_of(grams)
    ridges = question.ridges(squares)
    lower, variances, succeeded = backend.inverse_roots(grams, ridges)
    squares = squares + ridges[:, None]
    found = fetch_named(
        squares=squares,
        variances=variances,
        correlations=_squared_correlations(backend, grams, squares) if dtype == FLOAT32 else grams.shape[1],
        succeeded=succeeded,
        ridges=ridges,
        mean_squares=0.0 if mean_squares is None else mean_squares,
    )
    amplifications = np.sqrt(np.einsum("ij,ij->i", found.squares, found.variances))
    is_sound = found.succeeded & (np.einsum("ij->i", found.squares + 1 / found.squares) < _LARGEST_SQUARE[dtype])
    if not question.is_regularised:
        is_sound &= _are_clear(found.squares, found.mean_squares, found.variances, amplifications, question)
    return Tried(lower, found.ridges, np.where(is_sound, amplifications, np.inf), np.sqrt(found.correlations))


def _are_clear(
    squares: HostArray, mean_squares: HostArray, variances: HostArray, amplifications: HostArray, question: Question
) -> HostArray:
    """Whether all the directions that have a variance would be kept, and with no warning."""
    is_clear = are_clear_of_noise(squares + mean_squares, variances, question.epsilon)
    if question.pinv is True:
        is_clear &= are_beyond_doubt(np.sqrt(squares), amplifications, question.epsilon)
    elif question.pinv:  # The product of the traces bounds the squared condition number.
        is_clear &= squares.sum(axis=1) * variances.sum(axis=1) * question.pinv**2 < 1
    return is_clear


def one_pass_roundings(tried: Tried) -> HostArray:
    return np.where(tried.amplifications <= ONE_PASS_LIMIT, EPSILON * tried.amplifications**2, np.inf)


def after_second_passes(stack: Stack, tried: Tried) -> tuple[Array, HostArray]:
    """In the coordinates of the first factor the columns are nearly orthonormal, and a Gram matrix loses nothing."""
    backend = stack.backend
    bases = backend.asarray(tried.lower)
    grams = stack.grams(bases=bases)
    if tried.ridges.any():
        grams += backend.asarray(tried.ridges)[:, None, None] * backend.fastest_grams(bases, FLOAT64)
    second, _, succeeded = backend.inverse_roots(grams, backend.xp.zeros(len(grams)))
    is_settled = to_host(succeeded) & (tried.amplifications <= _SECOND_PASS_LIMIT)
    return backend.matmul(bases, backend.asarray(second)), np.where(is_settled, EPSILON * tried.amplifications, np.inf)


class PseudoInverses(NamedTuple):
    lower: HostArray
    ranks: HostArray
    amplifications: HostArray  # infinite unless the columns are dependent, and otherwise well-conditioned
    null: HostArray  # combinations of unit length in which the Gram matrix vanishes, and otherwise zeros


@np.errstate(all="ignore")
def by_eigenvalues(grams: HostArray, mean_squares: HostArray, question: Question) -> PseudoInverses:
    d = grams.shape[1]
    grams = np.where(np.isfinite(grams).all(axis=(1, 2), keepdims=True), grams, np.eye(d))
    squares = diagonals_of(grams)
    is_used = squares > 0
    scale = np.sqrt(np.where(is_used, squares, squares.max(axis=1, keepdims=True, initial=SMALLEST_SQUARE)))
    variances, axes = np.linalg.eigh(grams / scale[:, None] / scale[:, :, None])
    is_kept = (variances > _NULL_VARIANCE)[:, None]
    axes /= scale[:, :, None]
    whiteners = axes * is_kept / np.sqrt(np.where(is_kept, variances[:, None], 1.0))

    # The null vectors come first, so the other columns of Q span the rows.
    spaces = np.linalg.qr(axes)[0] * is_kept
    whiteners = spaces @ (spaces.transpose(0, 2, 1) @ whiteners) * is_used[:, :, None]
    ranks = is_kept.sum(axis=(1, 2))
    own = HOST.squared_norms(whiteners)
    amplifications = np.sqrt((squares * own).sum(axis=1))
    is_sound = (ranks < d) & (scale.max(axis=1) <= EVEN_COLUMNS * scale.min(axis=1))
    is_sound &= _are_clear(scale**2, mean_squares, own, amplifications, question)
    lower = lower_root(HOST, whiteners[:, :, ::-1])
    return PseudoInverses(lower, ranks, np.where(is_sound, amplifications, np.inf), axes * ~is_kept)
