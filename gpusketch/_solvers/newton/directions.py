"""Newton directions from the exact Hessian: by its factor, or for several classes by conjugate gradients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._base.device import to_host
from ..._base.types import FLOAT64, Array, HostArray
from ..._factor.factor import Factor
from ..._factor.full_precision import factor_of
from ..._matrix.checked import CheckedMatrix
from ..._matrix.rows import Rows, RowSet
from ..roots import InverseRoot
from .losses import softmax
from .objective import Fitted, Point
from .observed import Observed

_FORCING = 1e-6  # of the residual, at which conjugate gradients stop
_MOST_STEPS = 500


@dataclass(frozen=True)
class Curvature:
    """The Hessian at one point."""

    factors: list[Factor]  # of the whole, or of each class's own block
    solve: Callable[[HostArray], HostArray]


def curvature_at(point: Point, matrix: CheckedMatrix, space_for: Callable[[Factor], HostArray | None]) -> Curvature:
    parts = (
        [point.rows]
        if point.x.ndim == 1
        else (point.rows.map(_of_class, k, point.rows.n) for k in range(point.x.shape[1]))
    )
    factors = [factor_of(replace(matrix, rows=rows)) for rows in parts]
    spaces = [space_for(factor) for factor in factors]
    space = next((found for found in spaces if found is not None), None)
    roots = [InverseRoot(factor.algebra, factor.whitener).within(space) for factor in factors]
    if point.x.ndim == 1:
        return Curvature(factors, roots[0].solve)
    scales = np.column_stack([factor.scale for factor in factors])
    shares = (scales / np.hypot.reduce(scales, axis=1, keepdims=True)) ** 2
    return Curvature(factors, partial(_conjugate_gradients, point.rows.map(_with_chances), matrix.ridge, roots, shares))


def _of_class(rows: Rows[Fitted], k: int, total_rows: int) -> Rows[Fitted]:
    xp, fitted = rows.backend.xp, rows.facts
    chances, _, rest = softmax(xp, fitted.predictions)
    return replace(rows, root_weights=xp.sqrt(fitted.observed.weighted(xp, chances[:, k] * rest[:, k]) / total_rows))


@dataclass(frozen=True)
class _Chances:
    values: Array
    likeliest: Array  # 1 for each row's likeliest class, shared out among ties
    observed: Observed


def _with_chances(rows: Rows[Fitted]) -> Rows[_Chances]:
    chances = softmax(rows.backend.xp, rows.facts.predictions)[0]
    top = chances == chances.max(axis=1)[:, None]
    return rows.knowing(_Chances(chances, top / top.sum(axis=1)[:, None], rows.facts.observed))


def _hessian_times(rows: Rows[_Chances], vector: HostArray) -> HostArray:
    backend, right = rows.backend, rows.backend.asarray(vector)

    def work(span: range) -> Array:
        block, at = rows.block(span, FLOAT64), slice(span.start, span.stop)
        change, chances = block @ right, rows.facts.values[at]
        change = change - (change * rows.facts.likeliest[at]).sum(axis=1)[:, None]  # or a sure row would cancel
        bent = chances * (change - (chances * change).sum(axis=1)[:, None])
        return block.T @ rows.facts.observed.within(span).weighted(backend.xp, bent)

    return np.asarray(to_host(backend.sum(work, range(rows.n), 2 * rows.block_rows())))


def _conjugate_gradients(
    rows: RowSet[_Chances], ridge: float, roots: list[InverseRoot], shares: HostArray, right: HostArray
) -> HostArray:
    """Among coefficients that add up to zero over the classes, as those of least norm do."""

    def centred(vector: HostArray) -> HostArray:
        return vector - vector.mean(axis=1, keepdims=True)

    def balanced(vector: HostArray) -> HostArray:
        """A gradient adds up to zero too. Its rounding is taken from the classes that it came from."""
        return vector - shares * vector.sum(axis=1, keepdims=True)

    def preconditioned(vector: HostArray) -> HostArray:
        return np.column_stack(list(map(InverseRoot.solve, roots, vector.T)))

    solution, residual = np.zeros_like(right), balanced(right)
    direction = preconditioned(residual)
    size = first = np.vdot(residual, direction)
    for _ in range(_MOST_STEPS):
        direction = centred(direction)
        image = rows.sum(_hessian_times, direction) / rows.n + ridge * direction
        if not (size > _FORCING**2 * first and (bend := np.vdot(direction, image)) > 0):
            break
        solution, residual = solution + size / bend * direction, balanced(residual - size / bend * image)
        fresh, before = preconditioned(residual), size
        size = np.vdot(residual, fresh)
        direction = fresh + size / before * direction
    return solution
