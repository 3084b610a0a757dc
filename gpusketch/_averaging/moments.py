"""Running sums over sketches, in whitened coordinates, and what they say about the average."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from .._base.products import product
from .._base.types import HostArray, lazy
from .witness import Witness


@dataclass(frozen=True)
class Moments:
    drawn: int
    kept: int
    inverses: HostArray  # Σ Q_k over the kept sketches
    squares: HostArray  # Σ Q_k² over the kept sketches
    grams: HostArray  # Σ of the uncorrected Gram matrices, ridge included, over all sketches
    backends: frozenset[str] = frozenset()
    witness: Witness | None = None  # None if some of the sketches come from a file that holds none

    @classmethod
    def empty(cls, d: int) -> "Moments":
        return cls(0, 0, np.zeros((d, d)), np.zeros((d, d)), np.zeros((d, d)), witness=Witness.empty(d))

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(
            self.drawn + other.drawn,
            self.kept + other.kept,
            self.inverses + other.inverses,
            self.squares + other.squares,
            self.grams + other.grams,
            self.backends | other.backends,
            self.witness and other.witness and self.witness + other.witness,
        )

    def moved(self, old: HostArray, new: HostArray) -> "Moments":
        """The sums, kept under the whitener `old`, in the coordinates of another one of the same matrix.

        The squares cannot be carried over exactly unless the change is orthogonal. Their spread is
        rescaled so that `noise` stays as it is, up to terms of relative order 1/d.
        """
        if np.array_equal(old, new):
            return self
        sizes = np.abs(new).max(axis=1)[:, None]
        change = np.linalg.solve(new / sizes, old / sizes)
        inverses, back = change @ self.inverses @ change.T, np.linalg.inv(change)
        growth = np.trace(inverses) / np.trace(self.inverses) if self.kept else 0.0
        squares = growth * (change @ self.spread @ change.T) + inverses @ inverses / max(self.kept, 1)
        return replace(self, inverses=inverses, squares=squares, grams=back.T @ self.grams @ back)

    @property
    def mean(self) -> HostArray:
        return (self.inverses + self.inverses.T) / (2 * self.kept)

    @lazy
    def root(self) -> HostArray:
        """Lower triangular L with L·Lᵀ = the mean."""
        return scipy.linalg.cholesky(self.mean.T, overwrite_a=True, check_finite=False).T

    @property
    def spread(self) -> HostArray:
        """Σ (Q_k - mean)²."""
        return self.squares - product(self.inverses, self.inverses) / max(self.kept, 1)

    @lazy
    def noise(self) -> float:
        """The error of the mean that is due to averaging finitely many sketches.

        The mean's deviation is close to a Wigner matrix, whose norm is twice the root of its variance.
        """
        if self.kept < 2:
            return math.inf
        d, mean = len(self.inverses), self.mean
        largest = scipy.linalg.eigh(self.spread, mean, eigvals_only=True, subset_by_index=(d - 1, d - 1))[0]
        # The whitener may be rough. Measuring against the mean itself, on both sides of the square, undoes that.
        variance = max(largest, 0.0) / (np.trace(mean) / d) / (self.kept - 1)
        # Fitted to simulations: a small matrix's norm falls short of the limit, and the top eigenvalue
        # of a variance from few sketches lies above the true one.
        overshoot = 1 + 0.5 * d**-0.75 + (1 - d**-0.5) / math.sqrt(self.kept - 1)
        deviation = 2 * math.sqrt(variance / self.kept) / overshoot
        return float(deviation * (1 + deviation / 2))  # the error also counts 1/λ - 1

    @lazy
    def bias(self) -> float:
        """The error of the mean against the inverse of the mean Gram matrix.

        That matrix is unbiased and shares the mean's noise to first order, so mostly bias is left.
        """
        return error_of_spectrum(np.linalg.eigvalsh(product(self.root.T, product(self.grams, self.root))) / self.drawn)


def error_of_spectrum(ratios: HostArray) -> float:
    """The smallest η with 1/(1+η) ≤ every ratio ≤ 1+η."""
    low, high = float(ratios.min()), float(ratios.max())
    return max(high - 1, 1 / low - 1) if low > 0 else math.inf
