"""What a sketch family defines, and what the other layers may ask of one."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields
from typing import ClassVar, Self

import numpy as np

from ..._backends.protocol import Backend
from ..._base.tails import Tails
from ..._base.types import Array, HostArray, Matrix, Operator
from ..._data.checked import CheckedMatrix
from ..._data.rows import RowSet
from ..leverage.preparation import Scoring
from ..leverage.prepared import PreparedMatrix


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
    def _source(self, matrix: CheckedMatrix, key: int, prepared: Callable[[], PreparedMatrix]) -> "Source": ...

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


class Source(ABC):
    """A family bound to a matrix and a key, ready to draw."""

    family: Family
    rows: RowSet[object]
    key: int
    starvation: float

    @abstractmethod
    def sketches(self, m: int, numbers: range, *, narrow: bool = False) -> Array:
        """S·A for each of those sketches, (count, m, d). With `narrow`, it may come rounded to float32."""

    @abstractmethod
    def batch_size(self, item_bytes: int, item_work: float, total: int) -> int:
        """How many of `total` sketches to draw at once."""

    @abstractmethod
    def operator(self, matrix: CheckedMatrix, m: int, number: int) -> Operator:
        """One S, on the host and without the rows' weights."""

    @abstractmethod
    def tuned(self, prepared: PreparedMatrix, m: int, allowed_bias: float) -> "Source":
        """The cheapest choice of the parameters left open that keeps the bias within bounds."""

    @abstractmethod
    def with_nonzeros(self, nnz: int) -> "Source":
        """With that many draws a row, if the family has such a parameter and it was left open."""

    @abstractmethod
    def promoted(self, matrix: CheckedMatrix) -> "Source":
        """The same in float64, for a matrix that float32 cannot resolve."""

    @abstractmethod
    def detached(self) -> Callable[[Backend, Matrix], "Source"]:
        """A function that can be sent to a worker, and rebuilds this there from its own copy of `rows.data`."""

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
        """The name and the parameters, as plain values with the defaults worked out."""
        return family_settings(self.family, self.rows.d, m)


def family_settings(family: Family, d: int, m: int) -> dict[str, object]:
    parameters = family._resolved(d, m)
    for name, value in parameters.items():
        if isinstance(value, np.ndarray):
            parameters[name] = "given:" + hashlib.sha256(value.astype("<f8").tobytes()).hexdigest()[:16]
    return {"method": family._name, **parameters}


def make_source(family: Family, matrix: CheckedMatrix, key: int, prepared: Callable[[], PreparedMatrix]) -> Source:
    """`prepared` is called only if the family draws by scores."""
    return family._source(matrix, key, prepared)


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
        # γ solves mean(γ / (1 + γ·load / m)) = 1. That is the first-order formula for small loads, and
        # stays finite when a few rows are too heavy for any scalar to help.
        leverage, share = prepared.profile
        load = np.maximum(prepared.dimension + 1 + self._excess(prepared, m, leverage), 0) / m
        low = 1.0
        high = 4 * super()._correction(prepared, m)
        for _ in range(60):  # halvings, which narrow it down to eps
            gamma = (low + high) / 2
            low, high = (gamma, high) if share @ (gamma / (1 + gamma * load)) < 1 else (low, gamma)
        return high

    def _peak(self, prepared: PreparedMatrix, m: int) -> float:
        return float(self._excess(prepared, m, prepared.profile[0]).max(initial=0.0))

    def _bias(self, prepared: PreparedMatrix, m: int) -> float:
        leverage, _ = prepared.profile
        return super()._bias(prepared, m) + float(np.abs(leverage * self._excess(prepared, m, leverage)).max()) / m


class SignBased(ScoreDependent):
    """Every column of S has length exactly 1, so rows of high leverage vary less than under a Gaussian."""

    def _excess(self, prepared: PreparedMatrix, m: int, leverage: HostArray) -> HostArray:
        return -2 * leverage
