"""What a sketch family defines, and a `Source`: a family bound to a matrix, which the other layers draw from."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self, cast

import numpy as np

from ..._base.checks import check_choice
from ..._base.device import to_host
from ..._base.random import Batch
from ..._base.tails import Tails
from ..._base.types import Array, HostArray, Operator
from ..._data.checked import CheckedMatrix
from ..._data.inputs import as_non_negative, as_real_array
from ..._data.rows import Rows, RowSet, require_one_part
from ..._linalg.factor import EPSILON
from ..leverage.preparation import PreparedMatrix, Scoring
from ..leverage.scores import Scores


class Family(ABC):
    """A distribution over sketching matrices S with E[SᵀS] = I. Subclasses are frozen dataclasses.

    Users hold these values, so the methods are private to this layer. Other layers use a `Source`.
    """

    _name: ClassVar[str]

    def __post_init__(self) -> None:  # noqa: B027
        """Subclasses check their parameters here."""

    @property
    def _scoring(self) -> Scoring | None:
        """How the scores that it draws by are found; None if it draws by none."""
        return None

    @abstractmethod
    def _prepare(self, matrix: CheckedMatrix, key: int, prepared: Callable[[], PreparedMatrix]) -> RowSet[Any]:
        """The rows that `_apply` works on. A family whose sketches could miss a NaN checks for one here."""

    def _promoted(self, matrix: CheckedMatrix, key: int, rows: RowSet[Any]) -> RowSet[Any]:
        return rows.promoted()

    @abstractmethod
    def _apply(self, rows: Rows[Any], batch: Batch) -> Array:
        """What one part of the rows adds to the batch's sketches."""

    def _overlap(self, d: int) -> float:
        """How many rows of A a row of the sketch mixes, if that is few."""
        return math.inf

    def _sketch(self, rows: RowSet[Any], batch: Batch) -> Array:
        return rows.sum_sketches(self._apply, batch, self._overlap(rows.d))

    @abstractmethod
    def _operator(self, matrix: CheckedMatrix, rows: Rows[Any], batch: Batch) -> Operator: ...

    @abstractmethod
    def _work(self, rows: RowSet[object], m: int) -> float:
        """Roughly the multiply-adds in one sketch."""

    def _size_range(self, n: int) -> tuple[int, int]:
        """The smallest and largest m."""
        return 1, 2**31 - 1

    def _correction(self, prepared: PreparedMatrix, m: int) -> float:
        return m / (m - prepared.dimension - 1)

    def _bias(self, prepared: PreparedMatrix, m: int) -> float:
        """Roughly the bias that the correction leaves."""
        return (prepared.dimension + 1) / m**2

    def _tuned(self, prepared: PreparedMatrix, m: int, allowed_bias: float) -> Self:
        return self

    def _with_nonzeros(self, nnz: int) -> Self:
        """With that many draws a row, if the family has such a parameter and it was left open."""
        return self

    def _peak(self, prepared: PreparedMatrix, m: int) -> float:
        """The most that one row of A, which a sketch may well miss, adds to a sketch row's squared whitened length."""
        return 0.0

    def _heaviest_entry(self, prepared: PreparedMatrix | None, m: int) -> float | None:
        """If S's columns have length 1: the most leverage that one entry carries. None if S has independent rows."""
        return None

    def _starvation(self, prepared: Callable[[], PreparedMatrix]) -> float:
        """The largest factor by which the caller's own scores fall short of a row's leverage."""
        return 1.0

    def _parameters(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def _resolved(self, d: int, m: int) -> dict[str, object]:
        """The parameters, with the defaults worked out."""
        return self._parameters()

    def __repr__(self) -> str:
        shown = (
            f"{name}=<{len(value)} scores>" if isinstance(value, np.ndarray) else f"{name}={value!r}"
            for name, value in self._parameters().items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _identity(self) -> tuple[object, ...]:
        values = self._parameters().values()
        return type(self), *(value.tobytes() if isinstance(value, np.ndarray) else value for value in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


def family_settings(family: Family, d: int, m: int) -> dict[str, object]:
    parameters = family._resolved(d, m)
    for name, value in parameters.items():
        if isinstance(value, np.ndarray):
            parameters[name] = "given:" + hashlib.sha256(value.astype("<f8").tobytes()).hexdigest()[:16]
    return {"method": family._name, **parameters}


def oblivious_tails(family: Family, m: int) -> Tails:
    """For a family that draws without a look at A."""
    return Tails(heaviest_entry=family._heaviest_entry(None, m))


def family_name(family: Family) -> str:
    return family._name


def scoring_of(family: Family) -> Scoring | None:
    return family._scoring


def size_range(family: Family, n: int) -> tuple[int, int]:
    return family._size_range(n)


def sketch_work(family: Family, rows: RowSet[object], m: int) -> float:
    return family._work(rows, m)


class ScoreDependent(Family):
    """A family whose bias depends on how the leverage is spread over the rows."""

    @abstractmethod
    def _excess(self, prepared: PreparedMatrix, m: int, leverage: HostArray) -> HostArray:
        """For rows of this leverage, how far E‖x‖²xxᵀ exceeds its Gaussian value d + 2."""

    def _correction(self, prepared: PreparedMatrix, m: int) -> float:
        from scipy.optimize import brentq  # Importing it takes longer than a small call.

        # γ solves mean(γ / (1 + γ·load / m)) = 1. That is the first-order formula for small loads, and
        # stays finite when a few rows are too heavy for any scalar to help.
        leverage, share = prepared.profile
        load = np.maximum(prepared.dimension + 1 + self._excess(prepared, m, leverage), 0) / m
        largest = 4 * super()._correction(prepared, m)

        def excess(gamma: float) -> float:
            return float(share @ (gamma / (1 + gamma * load))) - 1

        if excess(1.0) >= 0 or excess(largest) <= 0:
            return 1.0 if excess(1.0) >= 0 else largest
        return float(brentq(excess, 1.0, largest, xtol=EPSILON))

    def _peak(self, prepared: PreparedMatrix, m: int) -> float:
        return float(self._excess(prepared, m, prepared.profile[0]).max(initial=0.0))

    def _bias(self, prepared: PreparedMatrix, m: int) -> float:
        leverage, _ = prepared.profile
        return super()._bias(prepared, m) + float(np.abs(leverage * self._excess(prepared, m, leverage)).max()) / m


class SignBased(ScoreDependent):
    """Every column of S has length exactly 1, so rows of high leverage vary less than under a Gaussian."""

    def _excess(self, prepared: PreparedMatrix, m: int, leverage: HostArray) -> HostArray:
        return -2 * leverage


class Streamed(Family):
    """Every sketch reads all of A, so there is nothing to prepare."""

    def _prepare(self, matrix: CheckedMatrix, key: int, prepared: Callable[[], PreparedMatrix]) -> RowSet[object]:
        return matrix.rows


@dataclass(frozen=True)
class Source:
    """A family bound to a matrix and a key, ready to draw."""

    family: Family
    rows: RowSet[Any]
    key: int
    starvation: float = 1.0

    def sketches(self, m: int, numbers: range, *, narrow: bool = False) -> Array:
        """S·A for each of those sketches, (count, m, d). With `narrow`, it may come rounded to float32."""
        return self.family._sketch(self.rows, Batch(self.key, m, numbers.start, len(numbers), narrow=narrow))

    def batch_size(self, item_bytes: int, item_work: float, total: int) -> int:
        """How many of `total` sketches to draw at once."""
        return self.rows.batch_size(item_bytes, item_work, total, self.family._overlap(self.rows.d))

    def operator(self, matrix: CheckedMatrix, m: int, number: int) -> Operator:
        """One S, on the host and without the rows' weights."""
        return self.family._operator(matrix, require_one_part(self.rows, "operator()"), Batch(self.key, m, number))

    def with_family(self, family: Family) -> "Source":
        """For one that differs only in its parameters."""
        return replace(self, family=family)

    def tuned(self, prepared: PreparedMatrix, m: int, allowed_bias: float) -> "Source":
        """The cheapest choice of the parameters left open that keeps the bias within bounds."""
        return self.with_family(self.family._tuned(prepared, m, allowed_bias))

    def with_nonzeros(self, nnz: int) -> "Source":
        return self.with_family(self.family._with_nonzeros(nnz))

    def promoted(self, matrix: CheckedMatrix) -> "Source":
        """The same in float64, for a matrix that float32 cannot resolve."""
        return replace(self, rows=self.family._promoted(matrix, self.key, self.rows))

    def correction(self, prepared: PreparedMatrix, m: int) -> float:
        return self.family._correction(prepared, m)

    def bias(self, prepared: PreparedMatrix, m: int) -> float:
        return self.family._bias(prepared, m)

    def tails(self, prepared: PreparedMatrix | None, m: int) -> Tails:
        heaviest = self.family._heaviest_entry(prepared, m)
        if heaviest is not None:
            return Tails(heaviest_entry=min(heaviest * self.starvation, 1.0))
        return Tails(peak=0.0 if prepared is None else self.family._peak(prepared, m) * self.starvation)

    def settings(self, m: int) -> dict[str, object]:
        return family_settings(self.family, self.rows.d, m)


def make_source(family: Family, matrix: CheckedMatrix, key: int, prepared: Callable[[], PreparedMatrix]) -> Source:
    """`prepared` is called only if the family draws by scores."""
    return Source(family, family._prepare(matrix, key, prepared), key, family._starvation(prepared))


_STARVED = 1e-9  # a row this much less likely than its leverage asks is never drawn
_NEGLIGIBLE = 1e-10  # a total leverage that is only rounding


class Scored(Family):
    """A family with a `leverage=` parameter."""

    leverage: Any

    def __post_init__(self) -> None:
        if isinstance(self.leverage, str):
            check_choice("leverage", self.leverage, ("auto", "exact", "sketch"))
            return
        given = to_host(as_real_array(self.leverage, "leverage"))
        if given.ndim != 1 or not given.size:
            raise ValueError(f"leverage must be 'auto', 'exact', 'sketch' or one score a row, got shape {given.shape}")
        scores = as_non_negative(given, "leverage", len(given)).copy()
        if not scores.any():
            raise ValueError("leverage is zero for every row; give positive scores, or leverage='auto'")
        scores.flags.writeable = False
        object.__setattr__(self, "leverage", scores)

    @property
    def _scoring(self) -> Scoring:
        return cast(Scoring, self.leverage) if isinstance(self.leverage, str) else "given"

    def _scored_rows(self, prepared: PreparedMatrix) -> RowSet[Scores]:
        if isinstance(self.leverage, str):
            return prepared.rows
        if len(self.leverage) != prepared.rows.n:
            raise ValueError(f"leverage has {len(self.leverage)} scores, but A has {prepared.rows.n} rows")
        shares = self._shares()
        starved = prepared.rows.each(_starved_rows, shares, prepared.score_scale)
        if sum(total for _, _, total in starved) > _NEGLIGIBLE:
            _, row, _ = max(starved)
            raise ValueError(
                f"leverage[{row}]={self.leverage[row]:g}, but row {row} of A is not zero: a row with a zero score "
                "is never sampled, and the estimate would be wrong. Give it a positive score, or use leverage='auto'"
            )
        return prepared.rows.map(_with_given_scores, shares)

    def _shares(self) -> HostArray:
        shares = self.leverage / self.leverage.max()
        shares /= shares.sum()
        return shares

    def _starvation(self, prepared: Callable[[], PreparedMatrix]) -> float:
        if isinstance(self.leverage, str) or not prepared().score_total:
            return 1.0
        found = prepared()
        return max(found.rows.each(_largest_shortfall, self._shares(), found.score_total, _NEGLIGIBLE / found.rows.d))

    def _score_mismatch(self, prepared: PreparedMatrix) -> float:
        """Roughly the largest relative gap, in any direction, between the scores and true leverage."""
        if self._scoring == "given":
            return 10.0
        return 0.0 if prepared.exact else 2.0


def _with_given_scores(rows: Rows[object], shares: HostArray) -> Rows[Scores]:
    return rows.knowing(Scores(rows.backend.asarray(shares[rows.offset : rows.offset + rows.n])))


def _largest_shortfall(rows: Rows[Scores], shares: HostArray, total: float, floor: float) -> float:
    return float((rows.facts.values / (_with_given_scores(rows, shares).facts.values + floor)).max()) / total


def _starved_rows(rows: Rows[Scores], shares: HostArray, scale: float) -> tuple[float, int, float]:
    """Among rows that would never be drawn: the largest leverage, its row, and their total leverage."""
    found = rows.facts.values
    given = _with_given_scores(rows, shares).facts.values
    missed = found * (given < found * (scale * _STARVED / rows.d))
    return float(missed.max()), rows.offset + int(missed.argmax()), float(missed.sum()) * scale
