"""How a run begins: with the preparation's whitener and no sketch, or with one sketch that is its own whitener."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from .._averaging.inversion import (
    Inverter,
    checked_inverter,
    correction_for,
    inverse_factor,
    inverter_under,
    resolving,
    within_tolerance,
)
from .._averaging.moments import Moments, OneSketch
from .._averaging.one_sketch import ROUNDING_SHARE, Inverted, invert_sketch, mixing_rounding
from .._averaging.sizes import check_sketch_size
from .._averaging.wish import Goal
from .._averaging.witness import Witnessing, witness_size
from .._backends.protocol import Digest
from .._base.random import Batch
from .._base.types import FLOAT32, Array
from .._factor.factor import Factor, require_room
from .._families.base import Source
from .._families.spread import LESSIC, unscored_sketch_of
from .._matrix.fingerprint import Fingerprints
from .._results.record import Aim, Record, Run, Settings
from .attempts import Attempt
from .records import record_without_sketches, settings_of
from .request import Request
from .stages import Stages

_SMALLEST_COLUMN = 1e-25  # in length; the entries of a shorter one come near float32's subnormal numbers


@dataclass(frozen=True)
class Opening:
    record: Record | None  # None after a first sketch that may be singular
    factor: Factor | None  # None if that was not even finite
    inverter: Callable[[], Inverter] | None = None  # for the sketches that follow, in the record's coordinates


@dataclass(frozen=True)
class Opener:
    stages: Stages
    request: Request
    attempt: Attempt
    automatic: bool

    @property
    def witnessing(self) -> Witnessing:
        sizing, goal = self.attempt.sizing, self.request.wish.goal
        tails = sizing.source.tails(self.attempt.prepared, sizing.m)
        d = sizing.source.rows.d
        size = witness_size(tails, d, sizing.m) if goal is None else witness_size(tails, d, sizing.m, goal.risk)
        return Witnessing(self.request.start, tails, size)

    def settings(self, fingerprints: Fingerprints) -> Settings:
        sizing = self.attempt.sizing
        method = sizing.source.settings(sizing.m) | {"m": sizing.m, "correction": self.request.wish.correction}
        return settings_of(self.stages.matrix, fingerprints, method)

    def run(self, drawn: int) -> Run:
        seeding, start = self.stages.seeding, self.request.start
        return Run(seeding.seed, start, start + drawn, seeding.key)

    def open(self) -> Opening:
        goal = self.request.wish.goal
        return self._with_one_sketch(goal) if goal and self.attempt.sizing.first_check == 1 else self._blank()

    def _record(
        self, fingerprints: Fingerprints, whitener: Array, rounding: float, sums: Moments | OneSketch
    ) -> Record:
        goal, aim = self.request.wish.goal, None
        if goal is not None:
            aim = Aim(goal.tol, goal.target.name, goal.confidence, self.automatic, self.attempt.rescored)
        record = record_without_sketches(self.stages.matrix, self.settings(fingerprints), whitener, rounding)
        return replace(record, sums=sums, runs=(self.run(sums.drawn),), backend="+".join(sums.backends), aim=aim)

    def _finished(self, inverter: Inverter, factor: Factor) -> Inverter:
        goal = self.request.wish.goal
        return replace(
            inverter if goal is None else within_tolerance(inverter, factor, goal.tol), witnessing=self.witnessing
        )

    def _blank(self) -> Opening:
        prepared, sizing = self.attempt.prepared or self.stages.prepared, self.attempt.sizing
        inverter = checked_inverter(prepared, sizing.source, sizing.m, self.request.wish.correction)
        inverter = self._finished(inverter, prepared.factor)
        rounding = prepared.factor.rounding + inverter.whitening.rounding
        record = self._record(prepared.fingerprints, inverter.whitener, rounding, Moments.empty(prepared.factor.rank))
        return Opening(record, prepared.factor, lambda: inverter)

    def _with_one_sketch(self, goal: Goal) -> Opening:
        matrix, prepared, m = self.stages.matrix, self.attempt.prepared, self.attempt.sizing.m
        source, allowed = self.attempt.sizing.source, ROUNDING_SHARE * goal.tol
        require_room(matrix.rows.d)
        if prepared is not None:
            inverse_factor(prepared.factor, matrix)
            check_sketch_size(m, self.request.wish.correction, matrix.ridge, prepared.dimension)
            source = resolving(source, matrix, prepared.factor)
        sketch, digest = self._draw(source)
        found = invert_sketch(matrix, sketch, self._gamma, allowed)
        if found is None:
            matrix.require_finite()
        if source.rows.dtype == FLOAT32 and not self._is_resolved(source, found, allowed):
            del sketch, found
            source = source.promoted(matrix)
            sketch = self._draw(source)[0]
            found = invert_sketch(matrix, sketch, self._gamma, allowed)
        if found is None or not found.factor.rounding < 1:
            return Opening(None, None if found is None else found.factor)

        factor, gamma = inverse_factor(found.factor, matrix), found.gamma
        witness = self.witnessing.taken(sketch[None], source.key, self._first_sketch)
        if found.dtype == FLOAT32 and mixing_rounding(FLOAT32, factor) <= allowed:
            witness = replace(witness, rows=witness.rows.astype(FLOAT32, copy=False))
        sums = OneSketch(gamma, witness, frozenset([source.rows.backend.name])).under(factor.algebra)
        rounding = factor.rounding + mixing_rounding(source.rows.dtype, factor)
        fingerprints = matrix.fingerprints_with(digest) if prepared is None else prepared.fingerprints
        record = self._record(fingerprints, factor.whitener, rounding, sums)
        return Opening(record, factor, lambda: self._finished(inverter_under(factor, matrix, source, m, gamma), factor))

    def _is_resolved(self, source: Source, found: Inverted | None, allowed: float) -> bool:
        """Whether float32 sums have kept a sketch's digits. One that may be singular has failed for another reason."""
        if found is None:
            return False
        in_range = found.factor.scale.min() > _SMALLEST_COLUMN
        return not found.factor.rounding < 1 or (
            in_range and mixing_rounding(source.rows.dtype, found.factor) <= allowed
        )

    @property
    def _first_sketch(self) -> range:
        return range(self.request.start, self.request.start + 1)

    def _draw(self, source: Source) -> tuple[Array, Digest | None]:
        """Without a preparation, this first read of A also takes its digest."""
        m = self.attempt.sizing.m
        if self.attempt.prepared is not None:
            return source.sketches(m, self._first_sketch)[0], None
        batch = Batch(source.key, m, self.request.start)
        found = source.rows.sum(unscored_sketch_of, batch)
        if self.request.watch_sketch is not None:
            self.request.watch_sketch(found.sketch, batch)
        return found.sketch, found.digest

    def _gamma(self, dimension: float) -> float:
        prepared, sizing = self.attempt.prepared, self.attempt.sizing

        def best() -> float:
            if prepared is None or isinstance(self.stages.family, LESSIC):
                return sizing.m / (sizing.m - dimension - 1)
            return sizing.source.correction(replace(prepared, rank=dimension), sizing.m)

        return correction_for(self.request.wish.correction, sizing.m, dimension, best)
