"""Newton directions from the exact Hessian: by its factor, or for several classes by conjugate gradients.

With one prediction a row, the Hessian is the Gram matrix of the rows under the weights of the loss's curvature, and is
factored like any other. With K classes it is (d·K)×(d·K), and is never formed. Each step of conjugate gradients
multiplies by it in one pass, and the K diagonal blocks are the preconditioner.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..._base.device import to_host
from ..._base.types import FLOAT64, Array, DType, HostArray
from ..._data.checked import CheckedMatrix
from ..._data.rows import Rows, RowSet, reads_no_entries
from ..._linalg.absorbed import Absorbed
from ..._linalg.factor import Factor
from ..._linalg.factorize import factorize
from ..._linalg.iteration import Iterated, conjugate_gradients
from ..._linalg.roots import InverseRoot
from .losses import softmax
from .objective import Fitted, Point
from .observed import Observed

_FORCING = 1e-6  # of the residual, at which conjugate gradients stop

_ONE_PASS_LIMIT = 1e4  # of the amplification: a direction then has eight digits, which is all that a step can use
_MOST_STEPS = 500  # only a safeguard: with each class's own block as preconditioner, it takes some tens

_MANY_CLASSES = 5  # With fewer, their own blocks cost little more than a shared one.
_RAREST_CLASS = 1e-4  # of the mean curvature. Only its own block resolves a class with less
_STEPS_BESIDE_BLOCKS = 30  # that they would take too. Forming them costs d / 4 more
_ROUGH_FACTOR = 0.05  # a rounding that costs a preconditioner nothing
_FLOAT32_LIMIT = 1e3  # of the amplification: products in float32 then keep four digits
_LEAST_SHARED_FORCING = 1e-3  # and so can reach this


@dataclass(frozen=True)
class Curvature:
    """The Hessian at one point."""

    factors: list[Factor]  # of the whole, or of each class's own block
    solve: Callable[[HostArray], HostArray]


def curvature_at(
    point: Point, matrix: CheckedMatrix, space_for: Callable[[Factor], HostArray | None], forcing: float = _FORCING
) -> Curvature:
    """For many classes, the solution may leave the share `forcing` of the residual."""
    if point.x.ndim > 1 and matrix.ridge and point.x.shape[1] >= _MANY_CLASSES:
        return _shared_curvature_at(point, matrix, space_for, max(forcing, _LEAST_SHARED_FORCING))
    return _own_curvature_at(point, matrix, space_for)


def _own_curvature_at(
    point: Point, matrix: CheckedMatrix, space_for: Callable[[Factor], HostArray | None]
) -> Curvature:
    parts: Iterable[RowSet[Fitted]] = [point.rows]
    if point.x.ndim > 1:
        parts = (point.rows.map(_of_class, k, point.rows.n) for k in range(point.x.shape[1]))
    factors = [factorize(replace(matrix, rows=rows), limit=_ONE_PASS_LIMIT).factor for rows in parts]
    spaces = [space_for(factor) for factor in factors]
    space = next((found for found in spaces if found is not None), None)
    roots = [InverseRoot(factor.algebra, factor.whitener).within(space) for factor in factors]
    if point.x.ndim == 1:
        return Curvature(factors, roots[0].solve)
    scales = np.column_stack([factor.scale for factor in factors])
    shares = (scales / np.hypot.reduce(scales, axis=1, keepdims=True)) ** 2
    rows = point.rows.map(_with_probabilities)

    def precondition(residual: HostArray) -> HostArray:
        return np.column_stack(list(map(InverseRoot.solve, roots, residual.T)))

    def solve(right: HostArray) -> HostArray:
        found = _solved_for_classes(rows, matrix.ridge, precondition, shares, right, _FORCING, _MOST_STEPS, FLOAT64)
        return np.asarray(found.solution).reshape(right.shape)

    return Curvature(factors, solve)


def _shared_curvature_at(
    point: Point, matrix: CheckedMatrix, space_for: Callable[[Factor], HostArray | None], forcing: float
) -> Curvature:
    """One Gram matrix for all classes, times their mean curvature: the Kronecker product of Böhning (1992).

    Once it has taken as long as the classes' own blocks would, those take over.
    """
    d, classes = point.x.shape
    rows = point.rows.map(_with_probabilities)
    shared = replace(matrix, rows=point.rows, ridge=(classes - 1) * matrix.ridge)
    factor = factorize(shared, _ROUGH_FACTOR).factor
    between = rows.sum(_class_curvature)
    own = between.diagonal() / between.trace()
    if not (factor.amplification <= _ONE_PASS_LIMIT and own.min() * classes > _RAREST_CLASS):
        return _own_curvature_at(point, matrix, space_for)
    root = InverseRoot(factor.algebra, factor.whitener.astype(FLOAT64, copy=False)).within(space_for(factor))
    inverse = np.linalg.inv(between / between.trace() + 1 / classes**2)  # The constant vector has no curvature.
    dtype = point.rows.dtype if factor.amplification <= _FLOAT32_LIMIT else FLOAT64
    steps = _STEPS_BESIDE_BLOCKS + d // 4

    def solve(right: HostArray) -> HostArray:
        found = _solved_for_classes(
            rows, matrix.ridge, lambda r: root.solve(r) @ inverse, own, right, forcing, steps, dtype
        )
        if found.steps >= steps:
            return _own_curvature_at(point, matrix, space_for).solve(right)
        return np.asarray(found.solution).reshape(right.shape)

    return Curvature([factor], solve)


def absorbed_curvature_at(point: Point, matrix: CheckedMatrix, explicit: HostArray) -> Curvature:
    """With no d×d matrix."""
    inverse = Absorbed(replace(matrix, rows=point.rows), explicit)
    # The gradient is Aᵀ times weighted residuals, whose length is about the root of the objective's size.
    lengths = np.sqrt([point.magnitude])
    return Curvature([], lambda gradient: inverse.solve(gradient[:, None], lengths)[:, 0])


@reads_no_entries
def _of_class(rows: Rows[Fitted], k: int, total_rows: int) -> Rows[Fitted]:
    xp, fitted = rows.backend.xp, rows.facts
    model = softmax(xp, fitted.predictions)
    curvature = fitted.observed.weighted(xp, model.probabilities[:, k] * model.complements[:, k])
    return replace(rows, root_weights=xp.sqrt(curvature / total_rows))


@dataclass(frozen=True)
class _Probabilities:
    values: Array
    likeliest: Array  # 1 for each row's likeliest class, shared out among ties
    observed: Observed


@reads_no_entries
def _with_probabilities(rows: Rows[Fitted]) -> Rows[_Probabilities]:
    probabilities = softmax(rows.backend.xp, rows.facts.predictions).probabilities
    top = probabilities == probabilities.max(axis=1)[:, None]
    return rows.knowing(_Probabilities(probabilities, top / top.sum(axis=1)[:, None], rows.facts.observed))


@reads_no_entries
def _class_curvature(rows: Rows[_Probabilities]) -> HostArray:
    """The sum of the rows' K×K Hessians."""
    probabilities = rows.facts.values
    products = to_host(probabilities.T @ rows.facts.observed.weighted(rows.backend.xp, probabilities))
    np.fill_diagonal(products, 0.0)
    return np.asarray(np.diag(products.sum(axis=1)) - products)


def _hessian_times(rows: Rows[_Probabilities], vector: HostArray) -> HostArray:
    backend = rows.backend
    right = backend.asarray(vector)

    def work(span: range) -> Array:
        block = rows.block(span, vector.dtype)
        at = slice(span.start, span.stop)
        probabilities = rows.facts.values[at]
        change = backend.matmul(block, right)
        # Changes are taken relative to the likeliest class. If its probability is nearly 1, they would cancel below.
        change = change - (change * rows.facts.likeliest[at]).sum(axis=1)[:, None]
        slope_change = probabilities * (change - (probabilities * change).sum(axis=1)[:, None])
        weighted = rows.facts.observed.within(span).weighted(backend.xp, slope_change)
        return backend.transposed_matmul(block, weighted.astype(vector.dtype, copy=False)).astype(FLOAT64, copy=False)

    return np.asarray(to_host(backend.sum(work, range(rows.n), 2 * rows.block_rows())))


def _solved_for_classes(
    rows: RowSet[_Probabilities],
    ridge: float,
    solve_roughly: Callable[[HostArray], HostArray],
    shares: HostArray,
    right: HostArray,
    forcing: float,
    most_steps: int,
    dtype: DType,
) -> Iterated:
    """Among coefficients that add up to zero over the classes, as those of least norm do. They are one long column."""

    def balanced(gradient: HostArray) -> HostArray:
        """A gradient adds up to zero too. Its rounding is taken from the classes that it came from."""
        return gradient - shares * gradient.sum(axis=1, keepdims=True)

    def precondition(residual: HostArray) -> HostArray:
        solved = solve_roughly(balanced(residual.reshape(right.shape)))
        return (solved - solved.mean(axis=1, keepdims=True)).reshape(-1, 1)

    def times(direction: HostArray) -> HostArray:
        vector = direction.reshape(right.shape)
        size = abs(vector).max() or 1.0  # It keeps float32 in range.
        image = rows.sum(_hessian_times, (vector / size).astype(dtype, copy=False)) * (size / rows.n)
        return balanced(image + ridge * vector).reshape(-1, 1)

    column = balanced(right).reshape(-1, 1)
    return conjugate_gradients(times, column, forcing, most_steps, precondition=precondition, relative=True)
