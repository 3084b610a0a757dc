"""The Newton iteration: sketched steps while they serve, and exact ones for the rest.

A sketched step applies the average of a few corrected inverse Hessian sketches to the exact gradient, and then searches
along that line (Dereziński, Liao, Dobriban and Mahoney, arXiv:2011.10695).

A sketched inverse errs evenly in the Hessian's own norm. Where weights or counts differ by many orders, that is a huge
error for the light rows, which the objective cannot see. So the iteration also watches how far each step moves each
row's prediction. It turns to exact steps when that movement stops shrinking.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from ..._base.device import to_host
from ..._base.types import HostArray, public
from ..._data.checked import CheckedMatrix
from ..._data.passes import column_squares_of
from ..._data.rows import Rows, RowSet
from ..._linalg.factor import EPSILON, Factor
from ..._linalg.null_space import may_be_dependent, projected
from .directions import Curvature, absorbed_curvature_at, curvature_at
from .hessian import InverseHessians, SketchedInverse
from .line_search import Ray, backtrack
from .losses import Loss
from .movement import Movement
from .objective import Fitted, Point, evaluate
from .observed import Observed, by_row
from .structure import Structure, resting_rows

# The steps within which the movement must halve. Near the minimum, a sketched step should cut it to a fifth, and an
# exact one should square it. Far from it, an exact step may gain no more than a constant on the log scale.
_SKETCHED_PATIENCE, _EXACT_PATIENCE, _FAR_PATIENCE = 6, 2, 25
# The first steps are damped and need not halve anything. That phase is over once the gap has lost half its digits, or
# after this many steps.
_DAMPED_GAP, _MOST_DAMPED_STEPS = 1e-8, 5 * _SKETCHED_PATIENCE
_ACCURACY = 1e-5  # the relative movement that rounding may leave in a converged fit
_SAFE_AMPLIFICATION = 1e4  # rounding moves x by eps times its square, which up to here is far below that accuracy
_PERFECT_FIT = 1e-28  # of the objective at the start: the square of some tens of eps, which a perfect fit is left with
_PREDICTION_ROUNDING = 1e-13  # of the largest prediction: some hundreds of eps
_NEARLY_FULL_STEP = 2.0  # a quadratic model holds if the best step is within this factor of 1

_FRESH = 3e-3  # a movement on the log scale, after which the old curvature still gains more than two digits a step

_LOOSEST_FORCING = 0.1  # of an iterated step's residual. It tightens with the movement, as in Eisenstat and Walker


class Ending(Enum):
    """Why the iteration has stopped. The values say it to the caller."""

    CONVERGED = "it has converged"
    SEPARABLE = "the data are separable, so some coefficients grow without bound; pass ridge= greater than 0"
    LOST_IN_ROUNDING = (
        "rounding hides some of the coefficients; centre columns with a large offset, "
        "give groups of very unequal weight their own columns, or raise ridge"
    )
    NO_DESCENT = "no step lowers the objective; check the loss's derivatives"
    OUT_OF_STEPS = "it stopped at max_iter={max_iter}; raise max_iter, m or q, or pass ridge="

    def complaint(self, max_iter: int) -> str | None:
        """None if there is nothing to complain of."""
        return None if self is Ending.CONVERGED else self.value.format(max_iter=max_iter)


@public
@dataclass(frozen=True)
class NewtonStep:
    """One step of `newton_sketch`.

    Attributes
    ----------
    objective : float
        After the step.
    gap : float
        The estimated distance of the objective from its minimum, before the step.
    step : float
        The length that the line search took. 1 is the full step.
    refreshed : bool
        Whether scores were computed afresh.

    Examples
    --------
    >>> import gpusketch as gs
    >>> fit = gs.newton_sketch([[1.0]] * 4, [1, 1, 1, 0], method="exact")
    >>> fit.history[-1].gap < fit.history[0].gap
    True
    """

    objective: float
    gap: float
    step: float
    refreshed: bool


def _has_stalled(movements: list[float], patience: int) -> bool:
    """Whether the last `patience` steps have failed to halve the least movement before them."""
    return len(movements) > patience and not min(movements[-patience:]) < min(movements[:-patience]) / 2


def _with_gradient_terms(rows: Rows[Fitted], loss: Loss, total_rows: int) -> Rows[Fitted]:
    """Weighted so that each row is its own term of the gradient, but for the sign."""
    xp, observed = rows.backend.xp, rows.facts.observed
    with np.errstate(all="ignore"):
        _, slope, _ = loss.terms(xp, rows.facts.predictions, observed.targets)
        slope = observed.weighted(xp, slope)
    return replace(rows, root_weights=abs(slope).reshape(rows.n, -1).max(axis=1) / total_rows)


class Descent:
    """`run` moves `point` to the minimum, and adds each step to `history`."""

    def __init__(
        self,
        matrix: CheckedMatrix,
        rows: RowSet[Observed],
        start: HostArray,
        loss: Loss,
        *,
        tol: float,
        max_iter: int,
        watch: Callable[[HostArray], object],
        explicit: HostArray | None = None,
    ) -> None:
        """With a mask of `explicit` columns, the others are absorbed."""
        self._explicit = explicit
        self._matrix = matrix
        self._loss = loss
        self._tol = tol
        self._max_iter = max_iter
        self._watch = watch
        self._structure = Structure(rows, matrix, explicit)
        self._keeps_to_row_space = False
        self.history: list[NewtonStep] = []
        self.resting = rows  # After separation, the rows that did not slide.
        self.point = evaluate(rows, start, loss, matrix.ridge)
        if not math.isfinite(self.point.value):
            matrix.require_finite()
            raise ValueError(
                "the loss or its gradient is not finite at x = 0; rescale X, y and offset, or check the loss"
            )
        self._least_gap = _PERFECT_FIT * self.point.magnitude
        # The objective is quadratic in a step, so a gap of tol goes with a movement of its root.
        self._settled_movement = 10 * math.sqrt(tol)

    def run(self, hessians: InverseHessians | None) -> Ending:
        if hessians is not None and self._sketched_steps_converge(hessians):
            return Ending.CONVERGED
        return self._exact_steps()

    def _sketched_steps_converge(self, hessians: InverseHessians) -> bool:
        """False as soon as exact steps would serve better."""
        movements: list[float] = []
        while len(self.history) < self._max_iter and not _has_stalled(movements, _SKETCHED_PATIENCE):
            inverse = hessians(replace(self._matrix, rows=self.point.rows))
            if inverse is None or self._structure.is_lost_in(inverse.factor):
                return False

            # Half the squared Newton decrement estimates how far the objective is from its minimum.
            root = inverse.root.within(self._row_space_for(inverse.factor))
            whitened_gradient, ascent = root.whitened_and_solved(self.point.gradient)
            direction = -ascent
            gap = float(whitened_gradient @ whitened_gradient) / 2
            is_close = self._is_close(gap)

            found = backtrack(self.point, direction, self._loss, self._matrix.ridge)
            if found is None:
                return False
            movement = found.point.movement
            if self._loss.is_logarithmic and movement.overshoots:
                return False
            self._advance(found.point, gap, found.step, refreshed=inverse.refreshed)

            full_movement = movement.times(1 / found.step)
            if is_close and self._has_settled(full_movement, direction, inverse):
                return not self._rounding_moves_predictions([inverse.factor], root.solve)
            if self._loss.is_logarithmic and full_movement.is_down_a_flat_tail:
                return False
            is_past_damping = gap <= _DAMPED_GAP * self.history[0].gap or len(self.history) > _MOST_DAMPED_STEPS
            if is_close or is_past_damping:
                movements.append(full_movement.relative)
        return False

    def _has_settled(self, movement: Movement, direction: HostArray, inverse: SketchedInverse) -> bool:
        """The predictions do not show a direction that mostly the ridge holds, so x itself must settle too."""
        change = np.abs(inverse.factor.scale * direction).max()
        size = np.abs(inverse.factor.scale * self.point.x).max()
        return movement.relative <= self._settled_movement and change <= self._settled_movement * size

    def _exact_steps(self) -> Ending:
        loss, ridge = self._loss, self._matrix.ridge
        movements: list[float] = []
        staleness = math.inf  # how far a prediction has moved since the curvature was found
        while len(self.history) < self._max_iter:
            if staleness > _FRESH:
                forcing = min([_LOOSEST_FORCING, *movements[-1:]])
                curvature, staleness = self._curvature_at(self.point, forcing), 0.0
            deficient = [factor for factor in curvature.factors if self._structure.is_lost_in(factor)]
            direction = self._exact_direction(curvature, deficient)
            gap = -float(np.vdot(self.point.gradient, direction)) / 2
            ray = Ray(self.point, direction, loss, ridge)
            if not math.isfinite(ray.movement.absolute):
                return Ending.LOST_IN_ROUNDING

            # Rows that slide down a flat tail are either separable from the others, or outliers that hold them back.
            is_separable = loss.is_logarithmic and not ridge and self._structure.is_separated_along(ray)
            has_outliers = loss.is_logarithmic and ray.movement.is_down_a_flat_tail and not is_separable
            if has_outliers and self._try_step_without_outliers(ray, gap):
                staleness = math.inf
                continue

            is_close = self._is_close(gap)
            step = ray.best_step().length
            point = evaluate(self.point.rows, self.point.x + step * direction, loss, ridge)
            if not step or not math.isfinite(point.value):
                return Ending.NO_DESCENT
            self._advance(point, gap, step, refreshed=False)
            if is_separable:
                self.resting = resting_rows(ray)
                return Ending.SEPARABLE

            # It ends once the movement is within the tolerance, or is small and rounding keeps it from shrinking.
            movements.append(ray.movement.relative)
            has_settled = is_close and ray.movement.relative <= self._settled_movement
            has_settled |= step == 1 and self._has_squared_the_error(movements, ray.movement, staleness)
            staleness += step * ray.movement.absolute if loss.is_logarithmic else math.inf
            if has_settled or (_has_stalled(movements, _EXACT_PATIENCE) and self._is_negligible(ray.movement)):
                is_lost = bool(deficient) or self._rounding_moves_predictions(curvature.factors, curvature.solve)
                return Ending.LOST_IN_ROUNDING if is_lost else Ending.CONVERGED
            is_stuck = _has_stalled(movements, _FAR_PATIENCE)
            if is_stuck and self._rounding_moves_predictions(curvature.factors, curvature.solve):
                return Ending.LOST_IN_ROUNDING
        return Ending.OUT_OF_STEPS

    def _has_squared_the_error(self, movements: list[float], last: Movement, staleness: float) -> bool:
        """On the log scale, a full step leaves its movement times the change of the curvature that it went by."""
        if not self._loss.is_logarithmic or self._matrix.ridge or len(movements) < 2:
            return False
        was_borne_out = movements[-1] <= 10 * movements[-2] ** 2
        return was_borne_out and last.absolute * (last.absolute + staleness) <= self._settled_movement / 10

    def _curvature_at(self, point: Point, forcing: float = 0.0) -> Curvature:
        if self._explicit is None:
            return curvature_at(point, self._matrix, self._row_space_for, forcing)
        return absorbed_curvature_at(point, self._matrix, self._explicit)

    def _exact_direction(self, curvature: Curvature, deficient: list[Factor]) -> HostArray:
        """`deficient` are the Hessian's factors that lack a direction which X has.

        A loss such as Huber's has no curvature on its linear pieces, and Newton's step does not move along what the
        Hessian then lacks. So every other step is one of steepest descent within those directions.
        """
        if deficient and not self._loss.is_logarithmic and len(self.history) % 2:
            flat = projected(deficient[0].null, self._row_space_for(deficient[0]))
            return -flat @ (flat.T @ self.point.gradient)
        return -curvature.solve(self.point.gradient)

    def _try_step_without_outliers(self, slow_ray: Ray, gap: float) -> bool:
        """Take the Newton step of the other rows alone, and say whether that worked.

        A row with huge features dominates the Hessian, and so keeps every step short, although its own loss is nearly
        zero. The others' step serves if it leaves that row on the flat side of its loss.
        """
        loss, ridge = self._loss, self._matrix.ridge
        others = evaluate(resting_rows(slow_ray), self.point.x, loss, ridge)
        direction = -self._curvature_at(others).solve(others.gradient)
        best = Ray(self.point, direction, loss, ridge).best_step()
        if not (best.is_measured and 1 / _NEARLY_FULL_STEP <= best.length <= _NEARLY_FULL_STEP):
            return False
        point = evaluate(self.point.rows, self.point.x + best.length * direction, loss, ridge, measured=True)
        goes_further = point.movement.absolute > slow_ray.movement.absolute and math.isfinite(point.value)
        if goes_further:
            self._advance(point, gap, best.length, refreshed=False)
        return goes_further

    def _row_space_for(self, factor: Factor) -> HostArray | None:
        """The span of X's rows, from the first Hessian on that may have dependent columns. None is everything."""
        ridge = self._matrix.ridge
        may_leave_it = may_be_dependent(
            factor, ridge, _SAFE_AMPLIFICATION
        ) and not self._structure.lacks_only_empty_columns(factor)
        if not self._keeps_to_row_space and may_leave_it:
            self._keeps_to_row_space = True
            if self._structure.space is not None and self.point.x.any():
                # Projecting x leaves the predictions as they are.
                x = projected(self.point.x, self._structure.space)
                self.point = evaluate(self.point.rows, x, self._loss, ridge)
        return self._structure.space if self._keeps_to_row_space else None

    def _is_close(self, gap: float) -> bool:
        return gap <= self._tol * self.point.magnitude + self._least_gap

    def _advance(self, point: Point, gap: float, step: float, *, refreshed: bool) -> None:
        self.point = point
        self.history.append(NewtonStep(point.value, gap, step, refreshed))
        self._watch(point.x)

    def _is_negligible(self, movement: Movement) -> bool:
        """A perfect fit of a target of 0 has no scale of its own, and goes by the largest prediction."""
        if movement.relative <= _ACCURACY:
            return True
        return not self._loss.is_logarithmic and movement.absolute <= _PREDICTION_ROUNDING * movement.size

    def _rounding_moves_predictions(self, factors: list[Factor], solve: Callable[[HostArray], HostArray]) -> bool:
        """Whether a step for noise of the size of the gradient's rounding is too large. It can erase a light group."""
        if max((factor.amplification for factor in factors), default=0.0) <= _SAFE_AMPLIFICATION:
            return False
        terms = self.point.rows.map(_with_gradient_terms, self._loss, self.point.rows.n)
        roundings = EPSILON * np.sqrt(to_host(terms.sum(column_squares_of)))
        noise = np.random.default_rng(0).standard_normal(self.point.x.shape)
        noise *= by_row(roundings, noise)
        movement = Ray(self.point, solve(noise), self._loss, self._matrix.ridge).movement
        return not self._is_negligible(movement) and movement.relative > self._settled_movement
