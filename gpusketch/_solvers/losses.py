"""Losses: for predictions z and targets y, the value and its first two derivatives in z."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from .._base.checks import check_choice
from .._base.types import Array
from .._matrix.rows import Rows, RowSet, Targets

Terms = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Loss:
    terms: Callable[[Any, Array, Array], Terms]  # takes the array module first
    check_targets: Callable[[RowSet[Targets]], None] | None = None
    flattens: bool = False  # it can fall for ever as predictions grow, so that there is no minimiser


def _squared(xp: Any, z: Array, y: Array) -> Terms:
    return (z - y) ** 2 / 2, z - y, xp.ones(z.shape)


def _logistic(xp: Any, z: Array, y: Array) -> Terms:
    sign = xp.where(y > 0, 1.0, -1.0)
    margin = sign * z
    small = xp.exp(-abs(margin))  # never overflows
    miss = xp.where(margin > 0, small, 1.0) / (1 + small)
    return xp.log1p(small) + xp.maximum(-margin, 0.0), -sign * miss, small / (1 + small) ** 2


def _poisson(xp: Any, z: Array, y: Array) -> Terms:
    mean = xp.exp(z)
    return mean - y * z, mean - y, mean


def _users(function: Callable[[Array, Array], Terms], xp: Any, z: Array, y: Array) -> Terms:
    terms = function(z, y)
    shapes = [getattr(term, "shape", ()) for term in terms] if isinstance(terms, tuple | list) else []
    if len(shapes) != 3 or shapes[0] != z.shape or not set(shapes) <= {z.shape, ()}:
        raise TypeError("loss(z, y) must return three arrays shaped like z: the value and its first two derivatives")
    value, slope, curvature = (xp.zeros(z.shape) + term for term in terms)
    if bool((curvature < 0).any()):
        raise ValueError("loss returned a negative second derivative; Newton's method needs a convex loss")
    return value, slope, curvature


def _first_where(rows: Rows[Targets], test: Callable[[Array], Array]) -> str:
    found = test(rows.facts.values)
    row = int(found.argmax())
    return f"y[{rows.offset + row}]={float(rows.facts.values[row]):g}" if bool(found[row]) else ""


def _find(rows: RowSet[Targets], test: Callable[[Array], Array]) -> str:
    return next(filter(None, rows.each(_first_where, test)), "")


def _check_labels(rows: RowSet[Targets]) -> None:
    bad = _find(rows, lambda y: (y != 0) & (abs(y) != 1))
    if not bad and _find(rows, lambda y: y == 0):
        bad = _find(rows, lambda y: y == -1)
    if bad:
        raise ValueError(f"loss='logistic' needs y in {{0, 1}} or in {{-1, 1}}, got {bad}; recode the labels")


def _check_counts(rows: RowSet[Targets]) -> None:
    if bad := _find(rows, lambda y: y < 0):
        raise ValueError(f"loss='poisson' needs non-negative y, got {bad}")


_LOSSES = {
    "squared": Loss(_squared),
    "logistic": Loss(_logistic, _check_labels, flattens=True),
    "poisson": Loss(_poisson, _check_counts, flattens=True),
}


def loss_from(loss: object) -> Loss:
    return Loss(partial(_users, loss)) if callable(loss) else _LOSSES[check_choice("loss", loss, _LOSSES)]
