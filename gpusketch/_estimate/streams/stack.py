"""The running sums of a stack of problems: one plain Gram matrix for each, as `lean.py` keeps it for one."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._backends.choice import backend_beside
from ..._backends.protocol import Precision
from ..._base.device import on_device, to_host
from ..._base.types import FLOAT32, FLOAT64, Array, DType, HostArray
from ..._data.inputs import Residence
from ..._data.stacks import as_stack, check_stack, diagonals_of
from ..._linalg.factor import ONE_PASS_LIMIT
from ..._linalg.factorize import gram_noise
from ..._linalg.stacked import Question, Roots, by_cholesky, by_eigenvalues
from ..results.record import Record, differences
from ..results.stack import StackRecord
from ..stacks import settle_the_rest
from .lean import LeanSum
from .state import Contents, State
from .tally import Tally

_TRUSTED_ROUNDING = 0.1  # With less, `LeanSum.factor` surely finds no direction lost.


@dataclass(frozen=True)
class StackSums:
    grams: Array  # (g, d, d) in float64, each about its own mean
    means: HostArray  # (g, d); zeros if nothing is centred
    totals: HostArray  # of the weights
    counts: HostArray  # of the rows
    dtype: DType  # of the work on the rows
    sum_dtype: DType  # of the products
    epsilon: float  # of the coarsest batch's entries
    longest_sum: int
    additions: int
    backend: str
    device: bool = False  # whether the first batch was on one

    @property
    def d(self) -> int:
        return int(self.grams.shape[1])

    def plus(self, other: "StackSums", *, reusing: bool) -> "StackSums":
        """The result takes the other's matrices, if it may be `reusing` them."""
        put = Residence(on_device(other.grams)).deliver
        grams = other.grams if reusing else other.grams.copy()
        totals = self.totals + other.totals
        shares = (other.totals / np.where(totals > 0, totals, 1.0))[:, None]
        distances = other.means - self.means
        with np.errstate(over="ignore", invalid="ignore"):
            grams += put(self.grams)
            if distances.any():  # The distance between the two means counts as one more row.
                between = put(distances * np.sqrt(self.totals[:, None] * shares))
                grams += between[:, :, None] * between[:, None]
        return replace(
            self,
            grams=put(grams),
            means=self.means + shares * distances,
            totals=totals,
            counts=self.counts + other.counts,
            dtype=np.result_type(self.dtype, other.dtype),
            sum_dtype=min(self.sum_dtype, other.sum_dtype),
            epsilon=max(self.epsilon, other.epsilon),
            longest_sum=max(self.longest_sum, other.longest_sum),
            additions=max(self.additions, other.additions) + 2,
            backend="+".join(sorted({*self.backend.split("+"), *other.backend.split("+")})),
        )


@dataclass(frozen=True)
class StackState:
    g: int
    centred: bool
    backend_name: str
    precision: Precision | None
    sums: StackSums | None = None

    @property
    def n(self) -> int:
        return 0 if self.sums is None else int(self.sums.counts.max())

    def copy(self) -> "StackState":
        return self

    def with_batch(self, rows: Any, weights: Any, mask: Any) -> "StackState":
        data = as_stack(rows, "rows")
        d = data.shape[-1] if self.sums is None and len(data.shape) else self.sums and self.sums.d
        if len(data.shape) < 3 or len(data) != self.g or data.shape[-1] != d:
            raise ValueError(
                f"with stack={self.g}, rows must have the shape ({self.g}, n, {d}), got shape {data.shape}"
            )
        if d and not data.size:
            return self
        stack = check_stack(data, "rows", weights, self.backend_name, mask)
        stack = stack.centred() if self.centred else stack
        sum_dtype = FLOAT64 if self.precision in (None, Precision.FLOAT64) else FLOAT32
        fresh = StackSums(
            grams=stack.all_grams(sum_dtype),
            means=np.zeros((self.g, data.shape[-1])) if stack.means is None else to_host(stack.means),
            totals=stack.totals,
            counts=np.full(self.g, stack.data.shape[1]) if stack.mask is None else to_host(stack.mask.sum(axis=1)),
            dtype=stack.dtype,
            sum_dtype=sum_dtype,
            epsilon=stack.epsilon,
            longest_sum=stack.longest_sum,
            additions=0,
            backend=stack.backend.name,
            device=stack.residence.device,
        )
        sums = fresh if self.sums is None else self.sums.plus(fresh, reusing=True)
        stack.require_finite(to_host(diagonals_of(sums.grams)))
        return replace(self, sums=sums)

    def merged(self, other: "StackState") -> "StackState":
        kinds = ({"stack": x.g, "center": x.centred} for x in (self, other))
        if found := differences(*kinds):
            raise ValueError(f"the accumulators have different settings: {found}")
        if self.sums is None or other.sums is None:
            return replace(self, sums=self.sums or other.sums)
        if self.sums.d != other.sums.d:
            raise ValueError(f"the other accumulator has {other.sums.d} columns, and this one has {self.sums.d}")
        return replace(self, sums=self.sums.plus(other.sums, reusing=False))

    def record(self, sums: StackSums, question: Question) -> StackRecord:
        backend = backend_beside(sums.grams, sums.backend)
        d, terms = sums.d, sums.longest_sum + sums.additions
        roots = Roots.empty(backend.xp, self.g, d)
        mean_squares = sums.totals[:, None] * sums.means**2
        noise = gram_noise(sums.sum_dtype, terms, d, correlation=math.sqrt(d))

        def at_once(span: range) -> None:
            at = slice(span.start, span.stop)
            tried = by_cholesky(backend, sums.grams[at], sums.sum_dtype, mean_squares[at], question)
            roundings = tried.roundings(sums.sum_dtype, terms)
            roots.put(at, tried.lower, np.where(roundings <= _TRUSTED_ROUNDING, roundings, np.inf))
            roots.ridges[at] = tried.ridges
            lost = np.flatnonzero(np.isinf(roots.roundings[at])) + span.start
            if len(lost) and not question.is_regularised and sums.sum_dtype == FLOAT64:
                found = by_eigenvalues(to_host(sums.grams[backend.asarray(lost)]), mean_squares[lost], question)
                is_settled = (found.amplifications <= ONE_PASS_LIMIT) & (found.ranks > 0)
                roots.put(lost, found.lower, np.where(is_settled, noise * found.amplifications**2, np.inf))
                roots.ranks[lost] = found.ranks

        def alone(k: int) -> Record:
            tally = Tally.of_sum(int(sums.counts[k]), float(sums.totals[k]), sums.means[k], sums.dtype, sums.epsilon)
            total = LeanSum(to_host(sums.grams[k]).astype(sums.sum_dtype), sums.longest_sum, sums.additions)
            state = State.of_sum(tally, total, self.centred)
            return state.record(Contents(tally, total), question.ridge, question.damp, question.pinv, f"problem {k}")

        backend.run(at_once, range(self.g), max(1, backend.block_bytes // (8 * d * d)))
        settle_the_rest(roots, alone, question, "the stream")
        means = sums.means if self.centred else None
        return StackRecord(roots, means, sums.totals, sums.counts, sums.dtype, sums.backend)
