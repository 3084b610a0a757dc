"""Running sums over sketches, in whitened coordinates, and what they say about the average.

In those coordinates each corrected inverse Q_k is near the identity. Σ Q_k gives the estimate, and Σ Q_k² the spread
that its noise follows from. The sum of the Gram matrices is unbiased, so comparing its inverse with the estimate shows
the bias. All three add up across batches, workers and runs. See "The estimated error" in docs/method.md.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, cast

import numpy as np

from .._backends.algebra import HOST, Algebra
from .._base.device import array_module, fetch, fetch_named, import_cupy, on_device
from .._base.tails import Tails
from .._base.types import FLOAT32, FLOAT64, Array, Count, DType, HostArray, lazy

USUAL_RISK = 0.05  # of a bound at the default confidence
_FEWEST_ROWS = 1024  # they give a Gaussian row's variance to within about 10%
_MOST_ROWS = 4096  # more would make a bound cost as much as the sketch
_FEW_COLUMNS = 128  # below, the largest witness costs next to nothing
_HITS = 64  # how often the witness should meet a direction that few rows of A carry
_UNSEEN_RISK = 1 / 8  # the part of the risk that is left to collisions of entries that the witness has not met


def witness_size(tails: Tails, d: int = 0, m: int = 0, risk: float = USUAL_RISK) -> int:
    """A power of two, so that rounding in the peak does not show."""
    wanted = _HITS * tails.peak
    if tails.heaviest_entry is not None:
        # Of k heavy entries, two collide with chance k²/2m, and r rows miss them all with chance exp(-k·r/m).
        # The product is at most 2m/(e·r)².
        wanted = _MOST_ROWS if d < _FEW_COLUMNS else math.sqrt(2 * m / (_UNSEEN_RISK * risk)) / math.e
    return 2 ** round(math.log2(min(max(wanted, _FEWEST_ROWS), _MOST_ROWS)))


@dataclass(frozen=True)
class Witness:
    """A few thousand rows of the first sketches. Error bounds are measured on them."""

    rows: Array  # as drawn: neither whitened nor corrected
    origins: HostArray  # uint64, (len(rows), 2): each row's Philox key and sketch number
    tails: Tails
    size: int  # the most rows that it keeps

    @classmethod
    def empty(cls, d: int) -> "Witness":
        return cls(np.empty((0, d), FLOAT32), np.empty((0, 2), np.uint64), Tails(), 0)

    def __add__(self, other: "Witness") -> "Witness":
        """The earliest rows of each seed, in equal numbers, whatever the order of the two."""
        if not len(self.rows) or not len(other.rows):
            return self if len(self.rows) else other
        origins = np.concatenate([self.origins, other.origins])
        size = max(self.size, other.size)
        # The rows are sorted by seed and then by sketch, and ranked within their seed.
        order = np.lexsort(origins.T[::-1])
        keys = origins[order, 0]
        ranks = np.arange(len(keys)) - np.searchsorted(keys, keys)
        kept = order[np.sort(np.argsort(ranks, kind="stable")[:size])]
        rows = array_module(self.rows).concatenate([self.rows, other.rows])
        rows = rows if np.array_equal(kept, np.arange(len(rows))) else rows[kept]
        return Witness(rows, origins[kept], self.tails.joined(other.tails), size)


@dataclass(frozen=True)
class WitnessSampler:
    """Which rows of a run to keep."""

    start: int  # the run's first sketch
    tails: Tails
    size: int

    def taken(self, stack: Array, key: int, sketches: range) -> Witness:
        _, m, d = stack.shape
        count = min(self.size - (sketches.start - self.start) * m, len(sketches) * m)
        if count <= 0:
            return Witness.empty(d)
        origins = np.full((count, 2), key, np.uint64)
        origins[:, 1] = sketches.start + np.arange(count) // m
        return Witness(stack.reshape(-1, d)[:count].copy(), origins, self.tails, self.size)


@dataclass(frozen=True)
class Sums:
    """They stay where the sketches were drawn, so that adding a batch never waits for a device."""

    drawn: int
    kept: Count
    inverses: Array  # Σ Q_k over the kept sketches
    squares: Array  # Σ Q_k² over the kept sketches
    grams: Array  # Σ of the uncorrected Gram matrices, ridge included, over all sketches
    backends: frozenset[str] = frozenset()
    witness: Witness | None = None  # None if some of the sketches come from a file that holds none

    def __add__(self, other: "Sums") -> "Sums":
        if not self.drawn:
            return other
        if on_device(self.grams) != on_device(other.grams):
            put = import_cupy().asarray
            return self._converted(put) + other._converted(put)
        return type(other)(
            drawn=self.drawn + other.drawn,
            kept=self.kept + other.kept,
            inverses=self.inverses + other.inverses,
            squares=self.squares + other.squares,
            grams=self.grams + other.grams,
            backends=self.backends | other.backends,
            witness=self.witness and other.witness and self.witness + other.witness,
        )

    def _converted(self, put: Callable[[Array], Array]) -> "Sums":
        return Sums(
            drawn=self.drawn,
            kept=self.kept,
            inverses=put(self.inverses),
            squares=put(self.squares),
            grams=put(self.grams),
            backends=self.backends,
            witness=self.witness and replace(self.witness, rows=put(self.witness.rows)),
        )

    @lazy
    def _fetched(self) -> "HostSums":
        witness_rows = self.witness and self.witness.rows
        found = fetch_named(
            kept=self.kept, inverses=self.inverses, squares=self.squares, grams=self.grams, rows=witness_rows
        )
        return HostSums(
            drawn=self.drawn,
            kept=int(found.kept),
            inverses=found.inverses,
            squares=found.squares,
            grams=found.grams,
            backends=self.backends,
            witness=self.witness and replace(self.witness, rows=found.rows),
        )

    def on_host(self) -> "HostSums":
        return self._fetched

    def under(self, algebra: Algebra) -> "Sums":
        return self._converted(algebra.put) if algebra.on_device else self.on_host()

    def in_precision(self, dtype: DType) -> "Sums":
        """For products that need no more digits."""
        inverses, squares, grams = (x.astype(dtype, copy=False) for x in (self.inverses, self.squares, self.grams))
        return self if dtype == self.grams.dtype else replace(self, inverses=inverses, squares=squares, grams=grams)

    def _per_sketch(self, total: Array) -> Array:
        count = self.kept + (self.kept == 0)
        return total / (cast(Array, count).astype(total.dtype) if on_device(count) else count)

    @property
    def mean(self) -> Array:
        return self._per_sketch(self.inverses + self.inverses.T) / 2

    def spread_by(self, algebra: Algebra) -> Array:
        """Σ (Q_k - mean)²."""
        return self.squares - self._per_sketch(algebra.outer(self.inverses))

    def root_by(self, algebra: Algebra, whitener: Array) -> Array:
        """B with B·Bᵀ = whitener·mean·whitenerᵀ, in the whitener's precision."""
        upper = algebra.cholesky(self.mean.astype(whitener.dtype, copy=False))[0]
        return algebra.product(algebra.put(whitener), upper.T)

    def variance_by(self, algebra: Algebra) -> Array:
        """The whitener may be rough. Measuring against the mean itself, on both sides of the square, undoes that."""
        mean = self.mean
        return algebra.largest_ratio(self.spread_by(algebra), mean) / (mean.trace() / len(mean))

    def ratios_by(self, algebra: Algebra) -> Array:
        """The mean's eigenvalues against the inverse of the mean Gram matrix."""
        upper = algebra.cholesky(self.mean)[0]
        return algebra.eigenvalues(algebra.product(upper, algebra.product(self.grams, upper.T))) / self.drawn

    def moved(self, old: Array, new: Array, algebra: Algebra) -> "Sums":
        """The sums, kept under the whitener `old`, in the coordinates of another one of the same matrix.

        The squares cannot be carried over exactly unless the change is orthogonal. Their spread is
        rescaled so that `noise` stays as it is, up to terms of relative order 1/d.
        """
        if old is new or not self.drawn:
            return self
        sums, xp = self.under(algebra), algebra.xp
        old, new = (algebra.put(whitener).astype(FLOAT64, copy=False) for whitener in (old, new))
        if old.shape == new.shape and bool((old == new).all()):
            return sums
        if old.shape != new.shape:
            raise ValueError(f"the two runs found the ranks {old.shape[1]} and {new.shape[1]}; pass damp= to both")

        # Solve new·change = old. Rows are scaled first, and a pseudo-inverse's tall whitener is made square.
        sizes = abs(new).max(axis=1)[:, None]
        old, new = (whitener / xp.where(sizes > 0, sizes, 1.0) for whitener in (old, new))
        if new.shape[1] < len(new):
            basis, new = xp.linalg.qr(new)
            old = basis.T @ old
        change = xp.linalg.solve(new, old)

        back = xp.linalg.inv(change)
        inverses = change @ sums.inverses @ change.T
        growth = inverses.trace() / sums.inverses.trace() if sums.kept else 0.0
        squares = growth * (change @ sums.spread_by(algebra) @ change.T) + sums._per_sketch(inverses @ inverses)
        return replace(sums, inverses=inverses, squares=squares, grams=back.T @ sums.grams @ back)


@dataclass(frozen=True)
class HostSums(Sums):
    """The sums on the host."""

    kept: int

    @classmethod
    def empty(cls, d: int) -> "HostSums":
        return cls(0, 0, np.zeros((d, d)), np.zeros((d, d)), np.zeros((d, d)), witness=Witness.empty(d))

    def on_host(self) -> "HostSums":
        return self

    @lazy
    def noise(self) -> float:
        return noise_of(self.kept, len(self.grams), float(self.variance_by(HOST))) if self.kept > 1 else math.inf

    @lazy
    def bias(self) -> float:
        """The mean Gram matrix is unbiased and shares the mean's noise to first order, so mostly bias is left."""
        return error_of_spectrum(self.ratios_by(HOST))


@dataclass(frozen=True)
class OneSketch:
    """The sums of a single sketch whose own corrected inverse is whitener·whitenerᵀ. They need no d×d matrix."""

    gamma: float
    witness: Witness
    backends: frozenset[str] = frozenset()
    drawn: ClassVar[int] = 1
    kept: ClassVar[int] = 1

    def on_host(self) -> "OneSketch":
        return self.under(HOST)

    def under(self, algebra: Algebra) -> "OneSketch":
        return replace(self, witness=replace(self.witness, rows=algebra.put(self.witness.rows)))

    def as_sums(self, whitener: Array, ridge: float, algebra: Algebra) -> Sums:
        identity = algebra.xp.eye(whitener.shape[1])
        grams = identity / self.gamma
        if ridge:
            grams += (1 - 1 / self.gamma) * algebra.outer(math.sqrt(ridge) * algebra.put(whitener).T)
        kind = Sums if algebra.on_device else HostSums
        return kind(
            drawn=1,
            kept=1,
            inverses=identity,
            squares=identity,
            grams=grams,
            backends=self.backends,
            witness=self.under(algebra).witness,
        )


def noise_of(kept: int, d: int, variance: float) -> float:
    """The error of the mean that is due to averaging finitely many sketches.

    The mean's deviation is close to a Wigner matrix, whose norm is twice the root of its variance.
    """
    if kept < 2 or math.isnan(variance):
        return math.inf
    # Fitted to simulations: a small matrix's norm falls short of the limit, and the top eigenvalue
    # of a variance from few sketches lies above the true one.
    overshoot = 1 + 0.5 * d**-0.75 + (1 - d**-0.5) / math.sqrt(kept - 1)
    deviation = 2 * math.sqrt(max(variance, 0.0) / (kept - 1) / kept) / overshoot
    return float(deviation * (1 + deviation / 2))  # the error also counts 1/λ - 1


class ErrorParts(NamedTuple):
    kept: int
    noise: float
    bias: float


def noise_and_bias(sums: Sums, algebra: Algebra, dtype: DType = FLOAT64) -> ErrorParts:
    if not algebra.on_device:
        host = sums.on_host()
        return ErrorParts(host.kept, host.noise, host.bias) if host.kept else ErrorParts(0, math.inf, math.inf)
    sums = sums.under(algebra).in_precision(dtype)
    kept, variance, ratios = fetch(sums.kept, sums.variance_by(algebra), sums.ratios_by(algebra))
    return ErrorParts(int(kept), noise_of(int(kept), len(ratios), float(variance)), error_of_spectrum(ratios))


def error_of_spectrum(ratios: HostArray) -> float:
    """The smallest η with 1/(1+η) ≤ every ratio ≤ 1+η."""
    low = float(ratios.min())
    high = float(ratios.max())
    return max(high - 1, 1 / low - 1) if low > 0 else math.inf
