"""Oblivious sketches of a stream. Each batch adds its own columns of S.

An oblivious S does not depend on the data, so S·A is the sum over the batches of their columns of S times their rows.
The q sketches are kept as they are, and are inverted only when an estimate is asked for. Under centring, S·1 is kept
too, so that a later change of the mean can be applied.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..._backends.choice import LOADERS
from ..._backends.protocol import Operand
from ..._base.device import array_module, on_device, to_host
from ..._base.errors import warn
from ..._base.memory import require_memory
from ..._base.random import Batch, Stream
from ..._base.types import FLOAT64, Array, HostArray
from ..._data.checked import CheckedMatrix
from ..._data.inputs import Labels, Residence
from ..._data.rows import Rows, RowSet, plain_rows
from ..._linalg.factorize import factorize
from ..._linalg.null_space import invertible
from ..._sketch.families.base import Family, Source, family_settings, oblivious_tails, size_range, sketch_work
from ..._sketch.families.hashed import CountSketch, SparseSign
from ..inversion import DEFAULT_Q, Inversion, check_sketch_size, default_m, whitening_for
from ..loop import report_rejections
from ..results.record import EXACT, Record, Run, Settings
from ..sums import HostSums, Sums, WitnessSampler, noise_and_bias, witness_size
from .tally import Tally

_MOST_ROWS = 2**34  # the random stream has no more columns
_HARMLESS_ROUNDING = 1e-3  # below the error that any affordable number of sketches leaves

_MOST_HITS = (
    4  # on a row of the sketch. With more, a fresh sketch in the batch's own dtype and on all threads is faster
)
_LARGEST_SQUARES = 1e60  # of a batch. Below it, a float32 sketch is finite


@dataclass(frozen=True)
class Drawing:
    family: Family
    m: int | None
    q: int | None
    seed: int | None
    key: int

    def sizes(self, d: int) -> tuple[int, int]:
        return self.m or max(default_m(d), size_range(self.family, 1)[0]), self.q or DEFAULT_Q

    def settings(self, d: int) -> Settings:
        return family_settings(self.family, d, self.sizes(d)[0]) | {"m": self.sizes(d)[0], "correction": "auto"}

    def nonzeros(self, d: int) -> int:
        """In a column of a sparse S."""
        return int(self.settings(d).get("nnz_per_column", 1))


@dataclass(frozen=True)
class SketchSum:
    """Both arrays are float64, and stay on a device if a batch was sketched there."""

    stack: Array  # (q, m, d), of the rows less their own mean
    of_ones: Array  # (q, m, 1) if they are centred: what a change of that mean moves
    keys: frozenset[int]  # of the random streams that it has used
    lag: HostArray | None = None  # a change of the mean that has not been applied to `stack` yet

    @classmethod
    def empty(cls, rows: RowSet[object], drawing: Drawing, centred: bool) -> "SketchSum":
        m, q = _sizes_that_fit(rows, drawing)
        xp = rows.backend.xp
        return cls(xp.zeros((q, m, rows.d)), xp.zeros((q, m, 1)) if centred else np.zeros(1), frozenset())

    def settled(self) -> "SketchSum":
        if self.lag is None or not self.lag.any():
            return self
        return SketchSum(
            self.stack + self.of_ones * array_module(self.stack).asarray(self.lag), self.of_ones, self.keys
        )

    def copy(self) -> "SketchSum":
        """`with_small_batch` changes the arrays, so two accumulators must not share them."""
        return replace(self, stack=self.stack.copy(), of_ones=self.of_ones.copy())

    def with_small_batch(
        self, rows: Rows[object], drawing: Drawing, moves: tuple[HostArray, HostArray] | None
    ) -> "SketchSum":
        """In place, for finite rows. `moves` are as in `merged`, if the rows are centred."""
        backend = rows.backend
        q, m, _ = self.stack.shape
        batch, nnz = Batch(drawing.key, m, count=q).on(Stream.BUCKETS), drawing.nonzeros(rows.d)
        lag = None if moves is None else moves[0] + (0.0 if self.lag is None else self.lag)
        shift = None if moves is None or lag is None else backend.asarray(moves[1] - lag)
        unweighted = replace(rows, root_weights=None)
        dtype = FLOAT64 if rows.sparse or moves else rows.dtype
        step = rows.block_rows() * (8 if rows.is_read_in_place(dtype) else 1)
        for top in range(0, rows.n, step):
            span = range(top, min(top + step, rows.n))
            block = unweighted.dense_block(span, dtype)
            block = block if shift is None else block + shift
            backend.scatter_into(
                self.stack, Operand(block, dtype, rows.weights_in(span), rows.offset + top), batch, nnz
            )
        if moves is not None:
            backend.scatter_into(self.of_ones, rows.ones(), batch, nnz)
        backend.wait()
        return replace(self, keys=self.keys | {drawing.key}, lag=lag)

    def trace(self) -> float:
        """An unbiased estimate of the Gram matrix's."""
        return float(self.stack.ravel() @ self.stack.ravel()) / len(self.stack)

    def merged(self, other: "SketchSum", moves: tuple[HostArray, HostArray]) -> "SketchSum":
        """`moves` are the two means, each less the joint one."""
        put = Residence(on_device(self.stack) or on_device(other.stack)).deliver
        stack = put(self.stack) + put(other.stack)
        for part, move in zip((self, other), moves, strict=True):
            if move.any():
                stack += put(part.of_ones) * put(move)
        # What is delivered is complete, so the next batch may come on any stream.
        return SketchSum(stack, put(put(self.of_ones) + put(other.of_ones)), self.keys | other.keys)


def _sizes_that_fit(rows: RowSet[object], drawing: Drawing) -> tuple[int, int]:
    m, q = drawing.sizes(rows.d)
    require_memory(f"q={q} sketches of m={m} rows", 3 * 8 * q * m * rows.d, rows.backend.memory(), "lower m or q")
    return m, q


def is_small_batch(batch: CheckedMatrix, tally: Tally, drawing: Drawing, sums: SketchSum | None) -> bool:
    """Whether it reaches few rows of the sketches, lies beside them, and is known to be finite."""
    rows = batch.rows
    if not isinstance(rows, Rows) or not isinstance(drawing.family, CountSketch | SparseSign):
        return False
    is_beside = sums is None or on_device(sums.stack) == (rows.backend.name == "cuda")
    is_few = rows.n * drawing.nonzeros(rows.d) <= _MOST_HITS * drawing.sizes(rows.d)[0]
    return (
        is_beside
        and is_few
        and rows.offset + rows.n <= _MOST_ROWS
        and cast(float, tally.squared_length) < _LARGEST_SQUARES
    )


def sketches_of(batch: CheckedMatrix, drawing: Drawing, first_row: int, centred: bool) -> SketchSum:
    rows = batch.rows
    m, q = _sizes_that_fit(rows, drawing)
    if first_row + rows.n > _MOST_ROWS:
        raise ValueError(f"one seed serves {_MOST_ROWS:,} rows; go on in another accumulator, and merge the two")

    def sketched(some: RowSet[object]) -> Array:
        source = Source(drawing.family, some, drawing.key)
        stack = rows.backend.xp.empty((q, m, some.d))

        def work(numbers: range) -> None:
            stack[numbers.start : numbers.stop] = source.sketches(m, numbers)

        rows.backend.run(work, range(q), source.batch_size(stack[0].nbytes, sketch_work(drawing.family, some, m), q))
        return stack

    stack = sketched(rows)
    if not bool(rows.backend.xp.isfinite(stack).all()):
        batch.require_finite()
        raise ValueError(f"the sketch overflows {rows.dtype}; rescale the rows, or convert them to float64")
    of_ones = sketched(rows.ones()) if centred else np.zeros(1)
    rows.backend.wait()
    return SketchSum(stack, of_ones, frozenset([drawing.key]))


def averaged(
    sums: SketchSum, tally: Tally, drawing: Drawing, ridge: float, pinv: bool | float, labels: Labels
) -> Record:
    """There are no scores, so the whitener comes from all the sketches, and γ is the Gaussian one."""
    stack = sums.stack
    q, m, d = stack.shape
    backend = LOADERS["cuda" if on_device(stack) else "numpy"]()
    check_sketch_size(m, "auto", ridge, 0.0 if ridge or pinv else d)

    # Together, the q sketches are one good sketch, whose factor tells the rank and the effective dimension.
    pooled = plain_rows(backend, stack.reshape(-1, d), tally.dtype, backend.xp.full(q * m, q**-0.5))
    factor = factorize(CheckedMatrix(pooled, ridge, labels, input_precision=tally.input_precision)).factor
    factor = invertible(factor, labels, ridge, pinv, tally.input_precision)
    if not factor.rank:
        return tally.record(to_host(factor.whitener), 0.0, ridge, labels.centred, EXACT)
    dimension = factor.effective_dimension(ridge)
    check_sketch_size(m, "auto", ridge, dimension)

    gamma = m / (m - dimension - 1)
    inversion = Inversion(backend, gamma, whitening_for(factor, ridge, FLOAT64, gamma))
    key = min(sums.keys)
    total = _summed_inverses(inversion, stack, drawing.family, key).under(pooled.algebra)
    parts = noise_and_bias(total, pooled.algebra)
    report_rejections(q, parts.kept, m)

    rounding = factor.rounding + float(np.finfo(tally.dtype).eps) * factor.amplification
    if rounding > max(parts.noise, _HARMLESS_ROUNDING):
        warn(
            f"rounding in the {tally.dtype} sketches leaves an error of about {rounding:.2g}; "
            "pass float64 batches, or ridge="
        )
    record = tally.record(factor.whitener, rounding, ridge, labels.centred, drawing.settings(d))
    run = Run(seed=drawing.seed if sums.keys == {drawing.key} else None, start=0, stop=q, key=key)
    record = replace(record, sums=replace(total, kept=parts.kept), runs=(run,), algebra=pooled.algebra)
    return record if tally.device else record.on_host()


def _summed_inverses(inversion: Inversion, stack: Array, family: Family, key: int) -> Sums:
    q, m, d = stack.shape
    backend = inversion.backend
    tails = oblivious_tails(family, m)
    sampler = WitnessSampler(start=0, tails=tails, size=witness_size(tails, d, m))

    def work(numbers: range) -> Sums:
        some = stack[numbers.start : numbers.stop]
        return inversion.sums(inversion.grams(some), sampler.taken(some, key, numbers))

    total: Sums = HostSums.empty(inversion.whitening.whitener.shape[1])

    def add(part: Sums) -> None:
        nonlocal total
        total += part

    backend.run(work, range(q), backend.batch_size(8 * m * d, m * d * d, q), add)
    return total
