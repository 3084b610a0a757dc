"""The Newton iteration: sketched steps while they serve, and exact ones for the rest.

A sketched inverse errs evenly in the Hessian's own norm. Where weights or counts differ by many orders, that is a
huge error for the light rows, which the objective cannot see. So the iteration watches each row's prediction.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._base.device import to_host
from ..._base.types import HostArray, public
from ..._factor.factor import Factor
from ..._matrix.checked import CheckedMatrix
from ..._matrix.passes import gram_of
from ..._matrix.rows import Rows, RowSet
from ..row_space import may_be_dependent, projected
from .directions import curvature_at
from .hessian import SketchedInverseHessians
from .line_search import Ray, backtrack
from .losses import Loss
from .objective import Fitted, Point, evaluate
from .observed import Observed, by_row
from .structure import Structure, resting_rows

_PATIENCE = 6  # steps in which the movement must halve
_LONG_PATIENCE = 25
_ACCURACY = 1e-5  # the movement that rounding may leave in a converged fit
_SAFE_AMPLIFICATION = 1e4
_VANISHED = 1e-28  # of the objective at the start: all that rounding leaves of a perfect fit

_SEPARABLE = "the data are separable, so some coefficients grow without bound; pass ridge= greater than 0"
_ROUNDING = (
    "rounding hides some of the coefficients; centre columns with a large offset, "
    "give groups of very unequal weight their own columns, or raise ridge"
)


@public
@dataclass(frozen=True)
class NewtonStep:
    objective: float  # after the step
    gap: float  # the estimated distance of the objective from its minimum, before the step
    step: float  # the length that the line search took; 1 is the full step
    refreshed: bool  # whether scores were computed afresh


def _stalls(movements: list[float], patience: int) -> bool:
    return len(movements) > patience and not min(movements[-patience:]) < min(movements[:-patience]) / 2


def _with_gradient_terms(rows: Rows[Fitted], loss: Loss, total_rows: int) -> Rows[Fitted]:
    xp, observed = rows.backend.xp, rows.facts.observed
    with np.errstate(all="ignore"):
        slope = observed.weighted(xp, loss.terms(xp, rows.facts.predictions, observed.targets)[1])
    return replace(rows, root_weights=abs(slope).reshape(rows.n, -1).max(axis=1) / total_rows)


class Descent:
    def __init__(
        self, matrix: CheckedMatrix, rows: RowSet[Observed], start: HostArray, loss: Loss, tol: float, max_iter: int,
        watch: Callable[[HostArray], object],
    ) -> None:  # fmt: skip
        self._matrix, self._loss, self._tol, self._max_iter, self._watch = matrix, loss, tol, max_iter, watch
        self._structure, self._space = Structure(rows, matrix), list[HostArray | None]()
        self.point, self.history = evaluate(rows, start, loss, matrix.ridge), list[NewtonStep]()
        if not math.isfinite(self.point.value):
            matrix.require_finite()
            raise ValueError(
                "the loss or its gradient is not finite at x = 0; rescale X, y and offset, or check the loss"
            )
        self._floor, self._settled = _VANISHED * self.point.magnitude, 10 * math.sqrt(tol)

    def run(self, hessians: SketchedInverseHessians | None) -> str:
        """What kept it from converging, if anything."""
        return "" if hessians is not None and self._sketched_steps(hessians) else self._exact_steps()

    def _space_for(self, factor: Factor) -> HostArray | None:
        if not self._space and may_be_dependent(factor, self._matrix.ridge, _SAFE_AMPLIFICATION):
            self._space.append(space := self._structure.space)
            if space is not None and self.point.x.any():  # the predictions stay as they are
                self.point = evaluate(self.point.rows, projected(self.point.x, space), self._loss, self._matrix.ridge)
        return self._space[0] if self._space else None

    def _is_close(self, gap: float) -> bool:
        return gap <= self._tol * self.point.magnitude + self._floor

    def _advance(self, point: Point, gap: float, step: float, refreshed: bool) -> None:
        self.point = point
        self.history.append(NewtonStep(point.value, gap, step, refreshed))
        self._watch(point.x)

    def _sketched_steps(self, hessians: SketchedInverseHessians) -> bool:
        """Whether they have converged."""
        movements, logarithmic = list[float](), self._loss.uphill is not None
        while len(self.history) < self._max_iter and not _stalls(movements, _PATIENCE):
            inverse = hessians(replace(self._matrix, rows=self.point.rows))
            if inverse is None or self._structure.is_lost_in(inverse.factor):
                return False
            root = inverse.root.within(self._space_for(inverse.factor))
            whitened, uphill = root.whitened_and_solved(self.point.gradient)
            gap, direction = float(whitened @ whitened) / 2, -uphill
            close, found = self._is_close(gap), backtrack(self.point, direction, self._loss, self._matrix.ridge)
            if found is None or (logarithmic and found[0].movement.lurches):
                return False
            point, step = found
            self._advance(point, gap, step, inverse.refreshed)
            movement = point.movement.times(1 / step)
            # The predictions do not show a direction that mostly the ridge holds.
            shift, size = (np.abs(inverse.factor.scale * vector).max() for vector in (direction, point.x))
            if close and movement.relative <= self._settled and shift <= self._settled * size:
                return not self._is_blurred([inverse.factor], root.solve)
            if logarithmic and movement.crawls:
                return False
            if close or gap <= 1e-8 * self.history[0].gap or len(self.history) > 5 * _PATIENCE:
                movements.append(movement.relative)
        return False

    def _exact_steps(self) -> str:
        loss, ridge, movements = self._loss, self._matrix.ridge, list[float]()
        while len(self.history) < self._max_iter:
            curvature = curvature_at(self.point, self._matrix, self._space_for)
            lost = [factor for factor in curvature.factors if self._structure.is_lost_in(factor)]
            direction = -curvature.solve(self.point.gradient)
            if lost and loss.uphill is None and len(self.history) % 2:  # the caller's loss is straight there
                null = projected(lost[0].null, self._space_for(lost[0]))
                direction = -null @ (null.T @ self.point.gradient)
            gap, ray = -float(np.vdot(self.point.gradient, direction)) / 2, Ray(self.point, direction, loss, ridge)
            if not math.isfinite(ray.movement.absolute):
                return _ROUNDING
            separated = loss.uphill is not None and not ridge and self._structure.is_separated_along(ray)
            if loss.uphill is not None and ray.movement.crawls and not separated and self._leaps(ray, gap):
                continue
            step, close = ray.best_step()[0], self._is_close(gap)
            point = evaluate(self.point.rows, self.point.x + step * direction, loss, ridge)
            if not step or not math.isfinite(point.value):
                return "no step lowers the objective; check the loss's derivatives"
            self._advance(point, gap, step, False)
            if separated:
                return _SEPARABLE
            movements.append(ray.movement.relative)
            if (close and ray.movement.relative <= self._settled) or (_stalls(movements, 2) and self._is_accurate(ray)):
                return _ROUNDING if lost or self._is_blurred(curvature.factors, curvature.solve) else ""
            if _stalls(movements, _LONG_PATIENCE) and self._is_blurred(curvature.factors, curvature.solve):
                return _ROUNDING
        return f"it stopped at max_iter={self._max_iter}; raise max_iter, m or q, or pass ridge="

    def _leaps(self, crawl: Ray, gap: float) -> bool:
        """A far row hides the others from the Hessian. Take their own step, if that leaves it on its flat side."""
        loss, ridge = self._loss, self._matrix.ridge
        rest = evaluate(resting_rows(crawl), self.point.x, loss, ridge)
        direction = -curvature_at(rest, self._matrix, self._space_for).solve(rest.gradient)
        step, seen = Ray(self.point, direction, loss, ridge).best_step()
        if not (seen and 0.5 <= step <= 2):
            return False
        point = evaluate(self.point.rows, self.point.x + step * direction, loss, ridge)
        if leapt := point.movement.absolute > crawl.movement.absolute and math.isfinite(point.value):
            self._advance(point, gap, step, False)
        return leapt

    def _is_accurate(self, ray: Ray) -> bool:
        """A perfect fit of a target of 0 has no scale of its own, and goes by the largest prediction."""
        movement = ray.movement
        return movement.relative <= _ACCURACY or (
            self._loss.uphill is None and movement.absolute <= 1e-13 * movement.size
        )

    def _is_blurred(self, factors: list[Factor], solve: Callable[[HostArray], HostArray]) -> bool:
        """Whether the gradient's own rounding would move the predictions. It can erase a light group's part."""
        if max(factor.amplification for factor in factors) <= _SAFE_AMPLIFICATION:
            return False
        terms = self.point.rows.map(_with_gradient_terms, self._loss, self.point.rows.n)
        sizes = np.finfo(float).eps * np.sqrt(to_host(terms.sum(gram_of).diagonal()))
        noise = np.random.default_rng(0).standard_normal(self.point.x.shape)
        noise *= by_row(sizes, noise)
        ray = Ray(self.point, solve(noise), self._loss, self._matrix.ridge)
        return not self._is_accurate(ray) and ray.movement.relative > self._settled
