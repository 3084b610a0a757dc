"""What a caller gets where columns are dependent: an error, the pseudo-inverse, or a fit without some of them.

The solution of least norm lies in the span of A's rows, and so does every ridge solution. Outside it only the ridge
holds x in place, and a small ridge is no match for the rounding in a gradient.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backends.algebra import Algebra
from .._base.device import to_host
from .._base.threads import small_algebra
from .._base.types import FLOAT64, Array, DType, HostArray
from .._data.checked import InputPrecision
from .._data.inputs import Labels
from .factor import Factor, deviations_of
from .graded import graded_qr
from .orthonormal import orthonormalised
from .rank import truncated, warn_if_in_doubt

EVEN_COLUMNS = 1e4  # up to this ratio of their lengths, an orthonormal basis of the null space loses only 8 digits


def invertible(
    factor: Factor, labels: Labels, ridge: float, pinv: bool | float, input_precision: InputPrecision
) -> Factor:
    if ridge or not pinv:
        factor.require_full_rank(labels, ridge)
    elif pinv is not True:
        factor = factor if factor.is_projected else truncated(factor, pinv)
    if factor.rank < len(factor.scale) and not factor.is_projected:
        with small_algebra(len(factor.scale)):
            factor = _within_row_space(factor)
    if pinv is True and not ridge:
        warn_if_in_doubt(factor, input_precision, labels)
    factor.require_representable()
    return factor


def _within_row_space(factor: Factor) -> Factor:
    """Any whitener gives a generalised inverse. Its projection onto the span of the rows gives Moore and Penrose's."""
    algebra = factor.algebra
    whitener = factor.whitener.astype(FLOAT64, copy=False)
    # A column that lies in the null space by itself has no length to compare, and no part in the result.
    is_dead = np.linalg.norm(factor.null * factor.scale[:, None], axis=1) > 1 - 1e-12
    is_dead |= factor.deviations == 0
    lengths = factor.scale[~is_dead]
    if factor.rank and lengths.max() > EVEN_COLUMNS * lengths.min():
        space = algebra.put(graded_qr(to_host(factor.root).astype(FLOAT64) * ~is_dead).row_space()[0])
        whitener = algebra.product(space, algebra.product(space.T, whitener))
    elif 0 < 2 * factor.rank < len(factor.scale):
        basis, turn, _ = orthonormalised(factor.root.T.astype(FLOAT64) * algebra.put(~is_dead)[:, None])
        space = algebra.plain_product(basis, algebra.put(turn))
        whitener = algebra.product(space, algebra.product(space.T, whitener))
    elif factor.rank:
        scale = np.where(is_dead, lengths.max(), factor.scale)
        null = algebra.xp.linalg.qr(algebra.put(factor.null * (factor.scale / scale)[:, None]))[0]
        whitener = whitener - algebra.product(null, algebra.product(null.T, whitener))
    whitener = whitener * algebra.put(~is_dead)[:, None]
    deviations = to_host(deviations_of(algebra, whitener, factor.scale))
    return replace(factor, whitener=whitener, deviations=deviations, is_projected=True)


_TRUSTED_AMPLIFICATION = 3.0  # rounding moves x along a null direction by about eps times its square


def may_be_dependent(factor: Factor, ridge: float, limit: float = _TRUSTED_AMPLIFICATION) -> bool:
    """Whether the factor, which includes the ridge, leaves room for dependent columns that matter."""
    ridges_share = factor.rank - factor.effective_dimension(ridge)  # each dependence adds 1
    return bool(factor.null.size) or (ridges_share > 0.5 and factor.amplification > limit)


def row_space_of(unridged: Factor) -> HostArray | None:
    """An orthonormal basis, or None if the rows span everything."""
    if not unridged.null.size:
        return None
    if not unridged.rank:
        return to_host(unridged.whitener)
    return graded_qr(to_host(unridged.root)).row_space()[0]


def projected(root: HostArray, space: HostArray | None) -> HostArray:
    return root if space is None else space @ (space.T @ root)


_ROUNDINGS = 100  # that a null vector's entries may be off by
_LEAST_PART = 1e-9  # a smaller part in a unit null vector is its rounding, however well-conditioned the rest is


class Exchange(NamedTuple):
    """Adding null vectors changes no prediction. These bring the dropped columns' coefficients to zero."""

    dropped: HostArray  # each column that depends on earlier ones, as R drops them
    vectors: HostArray  # (d, dropped), each with a 1 for its own column

    @classmethod
    def of(
        cls, unit_null: HostArray, scale: HostArray, roundings: HostArray, order: HostArray | None = None
    ) -> "Exchange":
        """From an orthonormal null basis of the unit columns, and each row's error. `order` says which are earlier."""
        order = np.arange(len(unit_null)) if order is None else order
        dropped = np.sort(order[_last_independent_rows(unit_null[order], roundings[order])])
        vectors = np.linalg.solve(unit_null[dropped].T, unit_null.T).T
        return cls(dropped, vectors * scale[dropped] / scale[:, None])

    @classmethod
    def none(cls, d: int) -> "Exchange":
        return cls(np.empty(0, np.int64), np.empty((d, 0)))

    def applied(self, algebra: Algebra, coefficients: Array) -> Array:
        if not len(self.dropped):
            return coefficients
        places = algebra.put(self.dropped)
        moved = coefficients - algebra.plain_product(algebra.put(self.vectors), coefficients[places])
        moved[places] = 0
        return moved


def dependent_columns(factor: Factor, dtype: DType, order: HostArray | None = None) -> Exchange:
    """`dtype` is that of the work on A."""
    if not factor.null.size:
        return Exchange.none(len(factor.scale))
    # A null vector's entry errs by the rounding of A times the length of that row of the pseudo-inverse.
    roundings = _ROUNDINGS * float(np.finfo(dtype).eps) * factor.deviations * factor.scale
    roundings = np.maximum(roundings, max(factor.null_error, _LEAST_PART))
    return Exchange.of(factor.null * factor.scale[:, None], factor.scale, roundings, order)


def _last_independent_rows(null: HostArray, roundings: HostArray) -> HostArray:
    """A column depends on earlier ones just if its row of the null basis is independent of the rows after it."""
    # Some row of an orthonormal basis is at least 1/√d long, so a tenth of that always finds enough.
    most = 0.1 / math.sqrt(len(null))
    basis = np.empty((null.shape[1],) * 2)
    doubts = np.empty(len(basis))  # of each basis vector's direction
    found: list[int] = []
    for place in np.flatnonzero(np.linalg.norm(null, axis=1) > np.minimum(roundings, most))[::-1].tolist():
        if len(found) == len(basis):
            break
        rest = null[place]
        known = basis[: len(found)]
        # A row inherits the doubt about each direction that is taken from it.
        rounding = math.hypot(roundings[place], np.linalg.norm(known @ rest * doubts[: len(found)]))
        for _ in range(2):  # Gram-Schmidt is accurate when it is done twice.
            rest = rest - (known @ rest) @ known
        if (length := np.linalg.norm(rest)) > min(rounding, most):
            basis[len(found)] = rest / length
            doubts[len(found)] = roundings[place] / length
            found.append(place)
    return np.array(found[::-1], np.int64)
