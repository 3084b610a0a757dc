"""An accumulator's whole state. A batch that is refused has changed nothing."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, cast

from ..._backends.protocol import BLAS_SUM, Precision
from ..._base.errors import RankDeficientError
from ..._base.threads import uninterrupted
from ..._base.types import FLOAT32, FLOAT64, DType, HostArray, T
from ..._data.checked import CheckedMatrix, damping
from ..._data.inputs import Labels
from ..._data.rows import Rows, reads_no_entries
from ..._linalg.factor import ONE_PASS_SQUARES, require_room
from ..._linalg.null_space import invertible
from ..._linalg.rank import without_noise
from ..results.record import EXACT, Record, Settings, differences
from .gram import GramSum
from .lean import LeanSum, RoundedStream
from .sketches import Drawing, SketchSum, averaged, is_small_batch, sketches_of
from .tally import Tally, tally_of

ExactSum: TypeAlias = GramSum | LeanSum


@dataclass(frozen=True)
class Contents:
    tally: Tally
    sums: ExactSum | RoundedStream | SketchSum

    def settled(self) -> "Contents":
        """With rounded batches added up to a plain sum, and sketches about the latest mean."""
        if isinstance(self.sums, SketchSum):
            return Contents(self.tally, self.sums.settled())
        return Contents(self.tally, cast(LeanSum, self.sums.total())) if isinstance(self.sums, RoundedStream) else self

    def merged(self, other: "Contents") -> "Contents":
        """Both are settled, and have the same kind of sums."""
        ours = self.tally
        theirs = other.tally
        tally = ours + theirs
        if isinstance(self.sums, SketchSum):
            moves = ours.mean_less(tally), theirs.mean_less(tally)
            return Contents(tally, self.sums.merged(cast(SketchSum, other.sums), moves))
        between = _between_means(ours, theirs)
        return Contents(
            tally, _worked_out(cast(ExactSum, self.sums), lambda sums: sums.merged(cast(Any, other.sums), between))
        )

    def trace(self) -> float:
        """Of the Gram matrix. Sketches stored by an earlier release can only estimate it."""
        return cast(ExactSum, self.sums).trace() if self.tally.squared_length is None else self.tally.squared_length


def _worked_out(sums: ExactSum, work: Callable[[ExactSum], T]) -> T:
    """Where the sums are, or on the host if their device is full."""
    return sums.algebra.attempt(lambda algebra: work(replace(sums, algebra=algebra)))


def _between_means(ours: Tally, theirs: Tally) -> HostArray | None:
    row = ours.weighted_centre.between(theirs.weighted_centre)
    return row if row.any() else None


@reads_no_entries
def _numbered_from(rows: Rows[object], first: int) -> Rows[object]:
    return replace(rows, offset=rows.offset + first)


@dataclass(frozen=True)
class State:
    drawing: Drawing | None  # None for exact sums
    centred: bool
    backend_name: str
    contents: Contents | None = None
    precision: Precision | None = None  # of a lean sum
    # For rounding at random: its own key, and how many of the accumulators that it holds have used each key.
    key: int = 0
    uses: Counter[int] = field(default_factory=Counter)
    is_given: bool = False  # whether it holds a sum that was made elsewhere, which merges with any exact one

    @property
    def n(self) -> int:
        return 0 if self.contents is None else self.contents.tally.n

    def require_fit(self, d: int, columns: tuple[Any, ...] | None, name: str) -> None:
        if self.contents is not None:
            self.contents.tally.require_fit(d, columns, name)

    def add(self, batch: CheckedMatrix, weighted: bool, keep: Callable[["State"], None]) -> None:
        """`keep` gets the state after this batch, which may have taken over this one's arrays."""
        self.require_fit(batch.rows.d, batch.labels.columns, "this batch")
        if self.precision is None:
            fix = "use fewer columns" + (", or pass precision='float32'" if self.drawing is None else "")
            require_room(batch.rows.d, fix, squares=ONE_PASS_SQUARES)
        batch = batch.centred() if self.centred and batch.total_weight else batch
        numbered = replace(batch, rows=batch.rows.map(_numbered_from, self.n))
        before, drawing = self.contents, self.drawing
        earlier = cast(SketchSum, before.sums) if before and drawing else None
        try:
            tally = tally_of(numbered, weighted, before.tally if before else None, sketched=drawing is not None)
            if not (drawing and is_small_batch(numbered, tally, drawing, earlier)):
                keep(replace(self, contents=self._contents_with(numbered, tally)))
                return
        except ValueError:
            batch.require_finite()  # names the row by its number in the batch
            raise
        joint = before.tally + tally if before else tally
        moves = ((before.tally if before else joint).mean_less(joint), tally.mean_less(joint)) if self.centred else None
        earlier = earlier or SketchSum.empty(batch.rows, drawing, self.centred)
        with uninterrupted():
            sums = earlier.with_small_batch(cast(Rows[object], numbered.rows), drawing, moves)
            keep(replace(self, contents=Contents(joint, sums)))

    def copy(self) -> "State":
        """One that no later batch of this one changes."""
        if self.contents is None or not isinstance(self.contents.sums, SketchSum):
            return self
        return replace(self, contents=Contents(self.contents.tally, self.contents.sums.copy()))

    @classmethod
    def of_sum(cls, tally: Tally, sums: LeanSum, centred: bool) -> "State":
        return cls(None, centred, "auto", Contents(tally, sums), Precision.of(sums.total.dtype), is_given=True)

    def _as_given(self, dtype: DType) -> "State":
        """As if its sum had come through `from_gram`."""
        contents = self.contents and self.contents.settled()
        if contents is not None:
            sums = cast(ExactSum, contents.sums)
            if isinstance(sums, GramSum):
                sums = LeanSum(sums.matrix(), BLAS_SUM, 0, sums.algebra)
            contents = Contents(contents.tally, replace(sums, total=sums.total.astype(dtype, copy=False)))
        return replace(self, contents=contents, precision=Precision.of(dtype), is_given=True)

    def _contents_with(self, batch: CheckedMatrix, tally: Tally) -> Contents:
        before = self.contents
        if self.drawing is not None:
            fresh = Contents(tally, sketches_of(batch, self.drawing, self.n, self.centred))
            return fresh if before is None else before.settled().merged(fresh)
        between = None if before is None else _between_means(before.tally, tally)
        tally = tally if before is None else before.tally + tally
        earlier: Any = None if before is None else before.sums
        if self.precision is not None and self.precision.bits:
            stream = earlier if isinstance(earlier, RoundedStream) else RoundedStream(earlier)
            return Contents(tally, stream.with_batch(batch, self.precision, self.key, between))
        if self.precision is not None:
            return Contents(tally, LeanSum.of(batch, self.precision, self.key, earlier, between))
        sums = GramSum(tally.d) if before is None else cast(GramSum, before.sums)
        return Contents(tally, sums.with_batch(batch, tally.n, between))

    def _kind(self, d: int) -> Settings:
        drawing = self.drawing
        method = EXACT if drawing is None else drawing.settings(d) | {"q": drawing.sizes(d)[1]}
        return {"center": self.centred, "precision": None if self.precision is None else self.precision.value} | method

    def merged(self, other: "State") -> "State":
        is_given = self.is_given or other.is_given
        if is_given and self.precision != other.precision and self.drawing is other.drawing is None:
            dtype = FLOAT32 if Precision.FLOAT32 in (self.precision, other.precision) else FLOAT64
            return self._as_given(dtype).merged(other._as_given(dtype))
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
        if self.contents is None:
            return replace(self, contents=other.contents, uses=self.uses | other.uses)
        contents = self.contents.settled().merged(other.contents.settled())
        return replace(self, contents=contents, uses=self.uses + other.uses)

    @property
    def _keys(self) -> frozenset[int]:
        """This one's later rows are numbered on from all rows so far, so they never meet any that were merged in."""
        return frozenset() if self.contents is None else cast(SketchSum, self.contents.sums).keys

    def record(
        self, contents: Contents, ridge: float, damp: float, pinv: bool | float, name: str = "the stream"
    ) -> Record:
        tally, sums = contents.tally, contents.sums
        labels = Labels(name, tally.columns, self.centred)
        if damp:
            ridge += damping(damp, contents.trace(), tally.d, ridge, labels)
        if isinstance(sums, SketchSum):
            return averaged(sums, tally, cast(Drawing, self.drawing), ridge, pinv, labels)
        return _worked_out(
            cast(ExactSum, sums), lambda placed: self._exact_record(placed, tally, ridge, bool(damp), pinv, labels)
        )

    def _exact_record(
        self, sums: ExactSum, tally: Tally, ridge: float, is_damped: bool, pinv: bool | float, labels: Labels
    ) -> Record:
        if isinstance(sums, LeanSum):
            # The errors of k shards that share a key may be alike, which gives up to k times the variance.
            sums = replace(sums, noise=sums.noise and sums.noise.times(max(self.uses.values(), default=1)))
            factor, ridge = sums.factor(ridge, may_raise_ridge=is_damped)
        else:
            factor = sums.factor(tally.dtype, ridge, labels)
        factor = without_noise(factor, tally.input_precision, ridge, labels.name)
        try:
            factor = invertible(factor, labels, ridge, pinv, tally.input_precision)
        except RankDeficientError as error:
            if self.precision is None or self.is_given:
                raise
            note = f"A sum with precision={self.precision.value!r} keeps fewer digits than the default accumulator"
            raise RankDeficientError(f"{error}. {note}", error.columns) from None
        rounding = factor.rounding if isinstance(sums, LeanSum) else sums.rounding(factor)
        record = tally.record(factor.whitener, rounding, ridge, self.centred, EXACT)
        record = replace(record, algebra=factor.algebra, dither=factor.noise)
        if not ridge and not isinstance(pinv, bool):
            record = replace(record, settings=record.settings | {"pinv": pinv})
        return record if tally.device else record.on_host()
