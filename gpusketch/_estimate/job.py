"""One call for an estimate: its checked options, and the costly stages before its sketches, each made at most once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from .._base.checks import (
    check_client,
    check_confidence,
    check_correction,
    check_flag,
    check_number,
    check_optional_integer,
    check_start,
)
from .._base.files import as_path
from .._base.random import Batch, Seeding
from .._base.types import Array, Client, T, lazy
from .._data.checked import CheckedMatrix, Fingerprints
from .._linalg.factorize import factorize, wide_factor
from .._linalg.null_space import invertible
from .._linalg.targets import SPECTRAL, Target, check_target
from .._linalg.widths import Allowance
from .._sketch.families.base import Family, Source, make_source, scoring_of, sketch_work
from .._sketch.leverage.preparation import PreparedMatrix, prepare
from .goal import StoppingRule
from .inversion import Inverter, checked_inverter, chosen_m
from .results.checkpoint import Checkpoint, open_checkpoint
from .results.record import EXACT, Record, Run, Settings, problem_of


@dataclass(frozen=True, kw_only=True)
class Job:
    """Which sketches to draw, and how to run. None leaves a size to the plan."""

    m: int | None = None
    q: int | None = None
    rule: StoppingRule | None = None
    target: Target = SPECTRAL
    correction: str | float = "auto"
    start: int = 0
    progress: bool | None = False
    checkpoint: Checkpoint | None = None
    client: Client | None = None
    automatic: bool = False  # whether it may give up sketching for the exact product
    # Sees a sketch with one entry for each row of A, and its batch, before it is let go.
    watch_sketch: Callable[[Array, Batch], None] | None = None

    @property
    def stored(self) -> Record | None:
        return self.checkpoint.stored if self.checkpoint else None

    def reseeded(self, seeding: Seeding) -> Seeding:
        return seeding if self.checkpoint is None else self.checkpoint.reseeded(seeding)


@contextmanager
def open_job(
    *,
    m: object,
    q: object,
    start: object,
    tol: object,
    target: object,
    confidence: object,
    correction: object,
    progress: object,
    checkpoint: object,
    client: object,
) -> Iterator[Job]:
    """Check the arguments, and hold the checkpoint."""
    checked_target = check_target(target)
    checked_confidence = check_confidence(confidence)
    job = Job(
        m=check_optional_integer("m", m),
        q=check_optional_integer("q", q),
        rule=None if tol is None else StoppingRule(check_number("tol", tol), checked_target, checked_confidence),
        correction=check_correction(correction),
        target=checked_target,
        start=check_start(start),
        progress=check_flag("progress", progress),
        client=check_client(client),
    )
    with open_checkpoint(None if checkpoint is None else as_path(checkpoint, "checkpoint")) as held:
        yield replace(job, checkpoint=held)


_ROUNDING_SHARE = 0.25  # of tol. There is no other error, so this is only a margin on the rounding's bound


def settings_of(matrix: CheckedMatrix, fingerprints: Fingerprints, method: Settings) -> Settings:
    rows = matrix.rows
    problem = problem_of((rows.n, rows.d), rows.dtype, fingerprints, matrix.ridge, matrix.is_centred)
    return problem | ({"pinv": matrix.threshold} if matrix.threshold else {}) | method


def record_without_sketches(matrix: CheckedMatrix, settings: Settings, whitener: Array, rounding: float) -> Record:
    rows = matrix.rows
    return Record(
        whitener=whitener,
        sums=None,
        settings=settings,
        runs=(),
        backend=rows.backend.name,
        columns=matrix.labels.columns,
        rounding=rounding,
        mean=None if matrix.centre is None else matrix.centre.mean,
        total_weight=matrix.total_weight,
        algebra=rows.algebra,
    )


def exact_record(matrix: CheckedMatrix, allowance: Allowance | None = None) -> Record:
    """The answer from all the rows: exact, or in the lowest precision that keeps within the allowance."""
    allowance = None if matrix.threshold else allowance
    allowed = 0.0 if allowance is None else _ROUNDING_SHARE * allowance.error
    wants_pseudo_inverse = matrix.pinv and not matrix.ridge and not matrix.damp
    if wants_pseudo_inverse and (factor := wide_factor(matrix)) is not None:
        settings = settings_of(matrix, matrix.fingerprints, EXACT)
    else:
        factor, known, matrix = factorize(matrix, allowed, allowance=allowance, digest=not matrix.is_casual)
        settings = settings_of(matrix, matrix.fingerprints_with(known.digest), EXACT)
        del known
    factor = invertible(factor, matrix.labels, matrix.ridge, matrix.pinv, matrix.input_precision)
    return replace(record_without_sketches(matrix, settings, factor.whitener, factor.rounding), dither=factor.noise)


@dataclass(frozen=True)
class Stages:
    matrix: CheckedMatrix
    family: Family
    seeding: Seeding

    @lazy
    def prepared(self) -> PreparedMatrix:
        return self._complete(prepare(self.matrix, scoring_of(self.family) or "auto", self.seeding.key))

    @lazy
    def source(self) -> Source:
        return self._complete(make_source(self.family, self.matrix, self.seeding.key, lambda: self.prepared))

    @lazy
    def exact(self) -> Record:
        return self._complete(exact_record(self.matrix))

    def _complete(self, stage: T) -> T:
        """A `Sketcher`'s threads share the stages, and each may have a stream of its own."""
        self.matrix.rows.backend.wait()
        return stage

    def exactly_scored(self) -> PreparedMatrix:
        return prepare(self.matrix, "exact", self.seeding.key)

    def source_under(self, prepared: PreparedMatrix) -> Source:
        return make_source(self.family, self.matrix, self.seeding.key, lambda: prepared)

    def run(self, start: int, drawn: int) -> Run:
        return Run(self.seeding.seed, start, start + drawn, self.seeding.key)

    def with_family(self, family: Family) -> "Stages":
        return self if family == self.family else replace(self, family=family)

    def check_entries(self) -> None:
        """Do now whatever reads all of A before the first sketch, so that a NaN shows."""
        if self.source and scoring_of(self.family) is None:
            self.matrix.require_finite()

    def suited_to(self, work: float) -> "Stages":
        matrix = self.matrix.suited_to(work)
        return self if matrix is self.matrix else replace(self, matrix=matrix)

    def suited_to_drawing(self, m: int, count: int) -> "Stages":
        rows = self.matrix.rows
        return self.suited_to(count * sketch_work(self.family, rows, chosen_m(self.family, rows, m)))

    def under(self, seeding: Seeding) -> "Stages":
        return self if seeding.key == self.seeding.key else replace(self, seeding=seeding)

    def inverter(self, m: int, correction: str | float) -> Inverter:
        return checked_inverter(self.prepared, self.source, m, correction)


def require_sketching(family: Family | None) -> Family:
    if family is None:
        raise ValueError("method='exact' draws no sketches; use it with inverse_covariance, or use method='less'")
    return family
