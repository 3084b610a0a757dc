"""A fit's rows under a whole inverse: their leverage, and the errors that depend on it, each with its bounds.

An inverse with spectral error ε gives each leverage h within a factor 1 + ε. That says nothing of 1 - h where h is near
1, so those few rows are solved for to all digits, with the inverse as the preconditioner.
"""

import copy
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._base.device import to_host
from ..._base.errors import listing, warn
from ..._base.types import FLOAT64, HostArray, lazy
from ..._data.passes import rows_at, squared_norms_of
from ..._data.rows import RowSet
from ..._linalg.factor import EPSILON
from ..._linalg.roots import InverseColumns, InverseRoot
from ..lstsq.preconditioners import Preconditioner
from ..lstsq.refinement import Problem, refine
from .sandwich import RobustMeat, largest_gain
from .statistic import Bounded

# The power of 1 - leverage that each kind divides a residual by.
HC_POWERS = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0}
_NAMED_ROWS = 10  # in a message
_MOST_SUSPECTS = 4  # for each column: with more rows that may have leverage 1, an estimate says nothing
_SOLVED_TO = 1e-11  # of the residual: close to what float64 allows
_ROUNDING_MARGIN = 10  # on a rounding that is an estimate, and no bound
_SUM_ROUNDING = 1e-13  # of a leverage, which is a sum of d squares
_NO_DEPENDENCE = 1e-9  # of a coefficient's deviation; a row that moves it less does so by rounding alone


def rounding_margin(rounding: float) -> float:
    """What keeps the rounding of an exact inverse from passing for 1 - leverage."""
    return _ROUNDING_MARGIN * rounding + _SUM_ROUNDING


def warn_of_lone_rows(numbers: HostArray, index: Any, effect: str, *, is_sure: bool = True) -> None:
    names = [repr(name) for name in (numbers if index is None else index[numbers])[:_NAMED_ROWS].tolist()]
    listed = listing(names, len(numbers))
    rows = f"row {listed} has" if len(numbers) == 1 else f"rows {listed} have"
    doubt = "" if is_sure else " as far as this estimate can tell (lower tol to see more)"
    warn(f"{rows} leverage 1{doubt}, so {effect}; drop such rows, and any column that they alone carry")


class _Suspects(NamedTuple):
    """The rows that may have leverage 1, worked out to all digits."""

    numbers: HostArray
    solutions: HostArray  # Q times each, as columns
    leverage: HostArray
    error: float


@dataclass(frozen=True)
class FittedRows:
    rows: RowSet[object]  # with their weights
    root: InverseRoot
    error: float  # spectral, of that root's inverse
    is_exact: bool
    residuals: HostArray  # times the roots of the weights
    count: int  # of the rows with a positive weight
    parameters: float  # the trace of the hat matrix
    index: Any = None  # the rows' pandas labels
    ridge: float = 0.0
    intercept_leverage: HostArray | None = None  # where centring stands for an intercept

    @lazy
    def plain_leverage(self) -> HostArray:
        values = np.asarray(to_host(self.rows.collect(squared_norms_of, self.root.matrix, FLOAT64)))
        return values if self.intercept_leverage is None else values + self.intercept_leverage

    def counting(self, count: int) -> "FittedRows":
        """The same with another number of rows, and without a second pass for the leverage."""
        counted = copy.copy(self)
        object.__setattr__(counted, "count", count)
        return counted

    @lazy
    def _suspects(self) -> _Suspects | None:
        """None if there are none, or too many. A sketched inverse is the preconditioner that resolves them."""
        numbers = np.flatnonzero(self.plain_leverage >= 1 / (1 + self.error))
        if not 0 < len(numbers) <= _MOST_SUSPECTS * self.rows.d:
            return None
        vectors = np.asarray(to_host(rows_at(self.rows.promoted(), numbers))).T
        solutions = self.root.times(vectors)
        if self.is_exact:
            return _Suspects(numbers, to_host(solutions), self.plain_leverage[numbers], self.error)
        problem = Problem(self.rows, self.ridge, vectors, share_of_residual=_SOLVED_TO, has_targets=False)
        found = refine(problem, Preconditioner.from_estimate(self.root), solutions)
        # This form of aᵀQa is off only by the square of the solution's error.
        values = (found.x * (2 * vectors - self.ridge * found.x)).sum(axis=0) - found.residual_norm**2
        values = values if self.intercept_leverage is None else values + self.intercept_leverage[numbers]
        sum_rounding = EPSILON * float(np.abs(found.x * vectors).sum(axis=0).max())
        error = rounding_margin(max(float(found.error.max()), sum_rounding, _SOLVED_TO))
        return _Suspects(numbers, found.x, values, error)

    @lazy
    def leverage(self) -> Bounded:
        with np.errstate(invalid="ignore"):  # a row of zeros, under an estimate without a bound
            bounded = Bounded.within(self.plain_leverage.copy(), self.error)
        if (suspects := self._suspects) is not None:
            for values, solved in zip(bounded, Bounded.within(suspects.leverage, suspects.error), strict=True):
                values[suspects.numbers] = solved
        return Bounded(*(np.minimum(np.nan_to_num(values, posinf=1.0), 1.0) for values in bounded))

    @lazy
    def alone(self) -> HostArray:
        """Which rows may have leverage 1."""
        return self.leverage.high == 1

    def warn_of_lone_rows(self, effect: str) -> None:
        if self.alone.any():
            warn_of_lone_rows(np.flatnonzero(self.alone), self.index, effect, is_sure=self._suspects is not None)

    @property
    def slack(self) -> Bounded:
        """1 - leverage, which is NaN for a row that may have leverage 1."""
        value, low, high = self.leverage
        return Bounded(*(np.where(self.alone, np.nan, 1 - x) for x in (value, high, low)))

    def _rests_on_lone_rows(self, positions: HostArray, deviations: HostArray) -> HostArray:
        suspects = self._suspects
        if suspects is None:
            return np.full(len(positions), self.alone.any())
        moves = np.abs(suspects.solutions[positions][:, self.alone[suspects.numbers]]).max(axis=1, initial=0.0)
        return moves > deviations * max(_ROUNDING_MARGIN * suspects.error, _NO_DEPENDENCE)

    def robust_errors(self, kind: str, positions: HostArray) -> tuple[Bounded, RobustMeat]:
        """A lone row's residual is 0 whatever its noise. So HC2 and HC3 are NaN for the coefficients that it moves."""
        columns = InverseColumns.of(self.root, positions, self.error)
        power = HC_POWERS[kind]
        sizes = np.abs(self.residuals) * math.sqrt(self.count / (self.count - self.parameters) if kind == "HC1" else 1)
        if not power:
            meat = RobustMeat(self.rows, sizes)
            return self._sandwich(columns, meat, sizes, sizes), meat
        unknown = self._rests_on_lone_rows(positions, columns.deviations)
        if unknown.any():
            which = "the" if unknown.all() else f"{unknown.sum()} of the"
            self.warn_of_lone_rows(f"{which} {kind} errors are NaN")
        value, high, low = (np.where(self.alone, 0.0, sizes * x**-power) for x in self.slack)
        meat = RobustMeat(self.rows, value)
        if unknown.all():
            return Bounded(*np.full((3, len(positions)), np.nan)), meat
        return self._sandwich(columns, meat, low, high).without(unknown), meat

    def _sandwich(self, columns: InverseColumns, meat: RobustMeat, low: HostArray, high: HostArray) -> Bounded:
        """For residuals whose sizes are known to lie between `low` and `high`."""
        if self.is_exact:
            found = meat.errors(columns)
            spread = float(np.max(high / np.where(low > 0, low, np.inf), initial=1.0))
            return Bounded(found.value, found.low / spread, found.high * spread)
        gain = largest_gain(self.rows, self.root, high)
        found = meat.errors(columns, gain)
        if low is high:
            return found
        lowest, highest = (RobustMeat(self.rows, x).errors(columns, gain) for x in (low, high))
        return Bounded(found.value, lowest.low, highest.high)
