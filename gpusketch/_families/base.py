"""What a sketch family defines."""

from abc import ABC, abstractmethod
from dataclasses import fields
from typing import Any, ClassVar

import numpy as np

from .._problem import Problem
from .._random import Batch
from .._rows import Rows, RowSet
from .._types import Array, HostArray

DRAW_WORK = 100  # multiply-adds that one random draw is worth


class Family(ABC):
    """A distribution over sketching matrices S with E[SᵀS] = I. Subclasses are frozen dataclasses."""

    _name: ClassVar[str]

    def __post_init__(self) -> None:  # noqa: B027
        """Subclasses check their parameters here."""

    @property
    def _leverage_mode(self) -> str:
        return "auto"

    def _prepare(self, problem: Problem) -> RowSet:
        """The rows that `_apply` works on. A family whose sketches could miss a NaN checks for one here."""
        return problem.rows

    def _promoted(self, problem: Problem, rows: RowSet) -> RowSet:
        """The prepared rows in float64, for a problem that float32 cannot resolve."""
        return rows.promoted()

    @abstractmethod
    def _apply(self, rows: Rows, batch: Batch) -> Array:
        """What one part of the rows adds to the batch's sketches."""

    def _sketch(self, rows: RowSet, batch: Batch) -> Array:
        return rows.sum(self._apply, batch)

    @abstractmethod
    def _operator(self, problem: Problem, rows: Rows, batch: Batch) -> Any:
        """The batch's one S, on the host and without the rows' weights."""

    @abstractmethod
    def _work(self, rows: RowSet, m: int) -> float:
        """Roughly the multiply-adds in one sketch."""

    def _size_range(self, n: int) -> tuple[int, int]:
        """The smallest and largest m."""
        return 1, 2**31 - 1

    def _correction(self, problem: Problem, m: int) -> float:
        return m / (m - problem.dimension - 1)

    def _bias(self, problem: Problem, m: int) -> float:
        """Roughly the bias that the correction leaves."""
        return (problem.dimension + 1) / m**2

    def _tuned(self, problem: Problem, m: int, allowed_bias: float) -> "Family":
        """The cheapest choice of the parameters left open that keeps the bias within bounds."""
        return self

    def _parameters(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def _resolved(self, d: int, m: int) -> dict[str, Any]:
        """The parameters, with the defaults worked out."""
        return self._parameters()

    def __repr__(self) -> str:
        shown = (
            f"{name}=<{len(value)} scores>" if isinstance(value, np.ndarray) else f"{name}={value!r}"
            for name, value in self._parameters().items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _identity(self) -> tuple[Any, ...]:
        values = self._parameters().values()
        return type(self), *(value.tobytes() if isinstance(value, np.ndarray) else value for value in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


class ScoreDependent(Family):
    """A family whose bias depends on how the leverage is spread over the rows."""

    @abstractmethod
    def _excess(self, problem: Problem, m: int, leverage: HostArray) -> HostArray:
        """For rows of this leverage, how far E‖x‖²xxᵀ exceeds its Gaussian value d + 2."""

    def _correction(self, problem: Problem, m: int) -> float:
        # γ solves mean(γ / (1 + γ·load / m)) = 1. That is the first-order formula for small loads, and
        # stays finite when a few rows are too heavy for any scalar to help.
        leverage, share = problem.geometry.profile
        load = np.maximum(problem.dimension + 1 + self._excess(problem, m, leverage), 0) / m
        low, high = 1.0, 4 * super()._correction(problem, m)
        for _ in range(60):
            gamma = (low + high) / 2
            low, high = (gamma, high) if share @ (gamma / (1 + gamma * load)) < 1 else (low, gamma)
        return high

    def _bias(self, problem: Problem, m: int) -> float:
        leverage, _ = problem.geometry.profile
        return super()._bias(problem, m) + float(np.abs(leverage * self._excess(problem, m, leverage)).max()) / m


class SignBased(ScoreDependent):
    """Every column of S has length exactly 1, so rows of high leverage vary less than under a Gaussian."""

    def _excess(self, problem: Problem, m: int, leverage: HostArray) -> HostArray:
        return -2 * leverage
