"""An accumulator's whole state. It is a value: a batch that is refused has changed nothing."""

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from .._base.device import to_host
from .._factor.factor import require_room
from .._matrix.checked import CheckedMatrix
from .._matrix.inputs import Labels
from .._matrix.passes import gram_of
from .._matrix.rows import Rows
from .._results.record import EXACT, Record, Settings, differences
from .gram import GramSum
from .sketches import Drawing, SketchSum, averaged, sketches_of
from .tally import Tally, tally_of


@dataclass(frozen=True)
class Contents:
    tally: Tally
    sums: GramSum | SketchSum

    def merged(self, other: "Contents") -> "Contents":
        ours, theirs, tally = self.tally, other.tally, self.tally + other.tally
        if isinstance(self.sums, GramSum) and isinstance(other.sums, GramSum):
            return Contents(tally, _with_means(self.sums.merged(other.sums), ours, theirs))
        moves = ours.mean_less(tally), theirs.mean_less(tally)
        return Contents(tally, cast(SketchSum, self.sums).merged(cast(SketchSum, other.sums), moves))


def _with_means(sums: GramSum, ours: Tally, theirs: Tally) -> GramSum:
    """Each part is centred on its own mean. The distance between the two counts as one more row."""
    if not (ours.weight and theirs.weight and (distance := ours.mean_less(theirs)).any()):
        return sums
    return sums.with_root(distance[None] / math.sqrt(1 / ours.weight + 1 / theirs.weight))


def _numbered_from(rows: Rows[object], first: int) -> Rows[object]:
    return replace(rows, offset=rows.offset + first)


@dataclass(frozen=True)
class State:
    drawing: Drawing | None  # None for exact sums
    centred: bool
    backend_name: str
    contents: Contents | None = None

    @property
    def n(self) -> int:
        return 0 if self.contents is None else self.contents.tally.n

    def require_fit(self, d: int, columns: tuple[Any, ...] | None, name: str) -> None:
        if self.contents is not None:
            self.contents.tally.require_fit(d, columns, name)

    def with_batch(self, batch: CheckedMatrix, weighted: bool) -> "State":
        self.require_fit(batch.rows.d, batch.labels.columns, "this batch")
        require_room(batch.rows.d)
        batch = batch.centred() if self.centred and batch.total_weight else batch
        numbered = replace(batch, rows=batch.rows.map(_numbered_from, self.n))
        try:
            return replace(
                self,
                contents=self._exact_with(numbered, weighted)
                if self.drawing is None
                else self._sketched_with(numbered, self.drawing, weighted),
            )
        except ValueError:
            batch.require_finite()  # names the row by its number in the batch
            raise

    def _exact_with(self, batch: CheckedMatrix, weighted: bool) -> Contents:
        gram, before = to_host(batch.rows.sum(gram_of, fastest=True)), self.contents
        tally = tally_of(batch, weighted, fingerprinted=False)
        sums = GramSum(np.zeros_like(gram)) if before is None else cast(GramSum, before.sums)
        sums = sums.with_batch(batch, gram, self.n + tally.n)
        return (
            Contents(tally, sums)
            if before is None
            else Contents(before.tally + tally, _with_means(sums, before.tally, tally))
        )

    def _sketched_with(self, batch: CheckedMatrix, drawing: Drawing, weighted: bool) -> Contents:
        sums = sketches_of(batch, drawing, self.n, self.centred)
        fresh = Contents(tally_of(batch, weighted, fingerprinted=True), sums)
        return fresh if self.contents is None else self.contents.merged(fresh)

    def _kind(self, d: int) -> Settings:
        drawing = self.drawing
        return {"center": self.centred} | (
            EXACT if drawing is None else drawing.settings(d) | {"q": drawing.sizes(d)[1]}
        )

    def merged(self, other: "State") -> "State":
        filled = self.contents or other.contents
        if found := differences(*(state._kind(filled.tally.d if filled else 1) for state in (self, other))):
            raise ValueError(f"the accumulators have different settings: {found}")
        if other.contents is None:
            return self
        self.require_fit(other.contents.tally.d, other.contents.tally.columns, "the other accumulator")
        if self.drawing is not None and self._keys & cast(SketchSum, other.contents.sums).keys:
            raise ValueError(
                "the accumulators have used the same random numbers, so their sum would be biased; "
                "give each its own rng=, and merge each only once"
            )
        return replace(self, contents=other.contents if self.contents is None else self.contents.merged(other.contents))

    @property
    def _keys(self) -> frozenset[int]:
        """This one's later rows are numbered on from all rows so far, so they never meet any that were merged in."""
        return frozenset() if self.contents is None else cast(SketchSum, self.contents.sums).keys

    def record(self, contents: Contents, ridge: float) -> Record:
        tally, labels = contents.tally, Labels("the stream", contents.tally.columns, self.centred)
        if isinstance(contents.sums, SketchSum):
            return averaged(contents.sums, tally, cast(Drawing, self.drawing), ridge, labels)
        factor, rounding = contents.sums.factor(tally.dtype, ridge, labels)
        factor.require_full_rank(labels, ridge)
        factor.require_representable()
        return tally.record(factor.whitener, rounding, ridge, self.centred, EXACT)
