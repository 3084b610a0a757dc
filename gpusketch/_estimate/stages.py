"""The costly stages between a checked matrix and its sketches, each worked out at most once."""

from dataclasses import dataclass, replace

from .._base.random import Seeding
from .._base.types import T, lazy
from .._data.checked import CheckedMatrix
from .._sketch.families.base import Family, Source, make_source, scoring_of, sketch_work
from .._sketch.leverage.preparation import prepare
from .._sketch.leverage.prepared import PreparedMatrix
from .inversion import Inverter, checked_inverter
from .records import exact_record
from .results.record import Record
from .sizes import chosen_m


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
