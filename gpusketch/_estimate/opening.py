"""How a run begins: with the preparation's whitener and no sketch, or with one sketch that is its own whitener.

Many sketches are summed in the coordinates of a whitener W, for which WᵀAᵀAW is near the identity. A plan for a single
sketch needs no such sums: the factor of that sketch's corrected Gram matrix is already the result. It is drawn in A's
own precision first, and again in float64 if that proves too coarse.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from .._backends.protocol import Digest
from .._base.random import Batch
from .._base.types import FLOAT32, Array
from .._data.fingerprint import Fingerprints
from .._linalg.factor import Factor, require_room
from .._sketch.families.base import Source
from .._sketch.families.spread import LESSIC, unscored_sketch_of
from .attempts import Attempt
from .inversion import (
    Inverter,
    checked_inverter,
    correction_for,
    inverse_factor,
    inverter_under,
    resolving,
    within_tolerance,
)
from .job_options import JobOptions
from .one_sketch import ROUNDING_SHARE, Inverted, invert_sketch, mixing_rounding
from .options import StoppingRule
from .records import record_without_sketches, settings_of
from .results.record import Record, Run, Settings, StoredRule
from .sizes import check_sketch_size
from .stages import Stages
from .sums import HostSums, OneSketch
from .witness import WitnessSampler, witness_size

_SMALLEST_COLUMN = 1e-25  # in length; the entries of a shorter one come near float32's subnormal numbers


@dataclass(frozen=True)
class Opening:
    record: Record | None  # None after a first sketch that may be singular
    factor: Factor | None  # None if that was not even finite
    inverter: Callable[[], Inverter] | None = None  # for the sketches that follow, in the record's coordinates


@dataclass(frozen=True)
class Opener:
    stages: Stages
    job: JobOptions
    attempt: Attempt
    automatic: bool

    @property
    def witness_sampler(self) -> WitnessSampler:
        sizing, rule = self.attempt.sizing, self.job.options.rule
        tails = sizing.source.tails(self.attempt.prepared, sizing.m)
        d = sizing.source.rows.d
        size = witness_size(tails, d, sizing.m) if rule is None else witness_size(tails, d, sizing.m, rule.risk)
        return WitnessSampler(self.job.start, tails, size)

    def settings(self, fingerprints: Fingerprints) -> Settings:
        sizing = self.attempt.sizing
        method = sizing.source.settings(sizing.m) | {"m": sizing.m, "correction": self.job.options.correction}
        return settings_of(self.stages.matrix, fingerprints, method)

    def run(self, drawn: int) -> Run:
        seeding, start = self.stages.seeding, self.job.start
        return Run(seeding.seed, start, start + drawn, seeding.key)

    def open(self) -> Opening:
        rule = self.job.options.rule
        return self._with_one_sketch(rule) if rule and self.attempt.sizing.first_check == 1 else self._blank()

    def _record(
        self, fingerprints: Fingerprints, whitener: Array, rounding: float, sums: HostSums | OneSketch
    ) -> Record:
        rule, aim = self.job.options.rule, None
        if rule is not None:
            aim = StoredRule(rule.tol, rule.target.name, rule.confidence, self.automatic, self.attempt.rescored)
        record = record_without_sketches(self.stages.matrix, self.settings(fingerprints), whitener, rounding)
        return replace(record, sums=sums, runs=(self.run(sums.drawn),), backend="+".join(sums.backends), aim=aim)

    def _finished(self, inverter: Inverter, factor: Factor) -> Inverter:
        rule = self.job.options.rule
        return replace(
            inverter if rule is None else within_tolerance(inverter, factor, rule.tol),
            witness_sampler=self.witness_sampler,
        )

    def _blank(self) -> Opening:
        prepared = self.attempt.prepared or self.stages.prepared
        sizing = self.attempt.sizing
        inverter = checked_inverter(prepared, sizing.source, sizing.m, self.job.options.correction)
        inverter = self._finished(inverter, prepared.factor)
        rounding = prepared.factor.rounding + inverter.whitening.rounding
        record = self._record(prepared.fingerprints, inverter.whitener, rounding, HostSums.empty(prepared.factor.rank))
        return Opening(record, prepared.factor, lambda: inverter)

    def _with_one_sketch(self, rule: StoppingRule) -> Opening:
        matrix = self.stages.matrix
        prepared = self.attempt.prepared
        m = self.attempt.sizing.m
        source = self.attempt.sizing.source
        allowed = ROUNDING_SHARE * rule.tol
        require_room(matrix.rows.d)
        if prepared is not None:
            inverse_factor(prepared.factor, matrix)
            check_sketch_size(m, self.job.options.correction, matrix.ridge, prepared.dimension)
            source = resolving(source, matrix, prepared.factor)

        sketch, digest = self._draw(source)
        found = invert_sketch(matrix, sketch, self._gamma, allowed)
        if found is None:
            matrix.require_finite()
        if source.rows.dtype == FLOAT32 and not self._is_resolved(source, found, allowed):
            # It is drawn again in float64, once its memory has been given back.
            del sketch, found
            source = source.promoted(matrix)
            sketch = self._draw(source)[0]
            found = invert_sketch(matrix, sketch, self._gamma, allowed)
        if found is None or not found.factor.rounding < 1:
            return Opening(None, None if found is None else found.factor)

        factor = inverse_factor(found.factor, matrix)
        gamma = found.gamma
        witness = self.witness_sampler.taken(sketch[None], source.key, self._first_sketch)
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
        if not found.factor.rounding < 1:
            return True
        is_in_range = found.factor.scale.min() > _SMALLEST_COLUMN
        return is_in_range and mixing_rounding(source.rows.dtype, found.factor) <= allowed

    @property
    def _first_sketch(self) -> range:
        return range(self.job.start, self.job.start + 1)

    def _draw(self, source: Source) -> tuple[Array, Digest | None]:
        """Without a preparation, this first read of A also takes its digest."""
        m = self.attempt.sizing.m
        if self.attempt.prepared is not None:
            return source.sketches(m, self._first_sketch)[0], None
        batch = Batch(source.key, m, self.job.start)
        found = source.rows.sum(unscored_sketch_of, batch)
        if self.job.watch_sketch is not None:
            self.job.watch_sketch(found.sketch, batch)
        return found.sketch, found.digest

    def _gamma(self, dimension: float) -> float:
        prepared, sizing = self.attempt.prepared, self.attempt.sizing

        def best() -> float:
            if prepared is None or isinstance(self.stages.family, LESSIC):
                return sizing.m / (sizing.m - dimension - 1)
            return sizing.source.correction(replace(prepared, rank=dimension), sizing.m)

        return correction_for(self.job.options.correction, sizing.m, dimension, best)
