"""Losses: for predictions z and targets y, the value and its first two derivatives in z."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..._base.checks import check_choice
from ..._base.types import Array
from ..._matrix.rows import Rows, RowSet, Targets

Terms = tuple[Array, Array, Array]
_LEAST_CURVATURE = 1e-30  # gives a direction to rows on a straight piece of the caller's loss


@dataclass(frozen=True)
class Loss:
    """Its functions take the array module first."""

    terms: Callable[[Any, Array, Array], Terms]
    check_targets: Callable[[RowSet[Targets]], None] | None = None
    # For a loss on the log scale, which can fall for ever: how far a change of z moves each row towards a rising side.
    uphill: Callable[[Any, Array, Array], Array] | None = None


def _squared(xp: Any, z: Array, y: Array) -> Terms:
    return (z - y) ** 2 / 2, z - y, xp.ones(z.shape)


def _logistic(xp: Any, z: Array, y: Array) -> Terms:
    share = xp.maximum(y, 0.0)
    small = xp.exp(-abs(z))  # never overflows
    unlikely, against = small / (1 + small), xp.where(z > 0, 1 - share, share)
    slope = xp.where(z > 0, against - unlikely, unlikely - against)
    return xp.log1p(small) + against * abs(z), slope, unlikely / (1 + small)


def _logistic_uphill(xp: Any, change: Array, y: Array) -> Array:
    return xp.where(xp.where(change > 0, y < 1, y > 0), abs(change), 0.0)


def _poisson(xp: Any, z: Array, y: Array) -> Terms:
    mean = xp.exp(z)
    return mean - y * z, mean - y, mean


def _poisson_uphill(xp: Any, change: Array, y: Array) -> Array:
    return xp.where(y > 0, abs(change), xp.maximum(change, 0.0))


def softmax(xp: Any, z: Array) -> tuple[Array, Array, Array]:
    """Each class's probability, its logarithm, and 1 minus it, all to full relative accuracy."""
    below = z - z.max(axis=1)[:, None]
    powers, top = xp.exp(below), below == 0
    others = xp.where(top, 0.0, powers).sum(axis=1)[:, None] + (top.sum(axis=1)[:, None] - 1)
    chances = powers / (1 + others)
    return chances, below - xp.log1p(others), xp.where(top, others / (1 + others), 1 - chances)


def _multinomial(xp: Any, z: Array, y: Array) -> Terms:
    """z and y have a column for each class. The curvature is the diagonal of each row's Hessian."""
    chances, logs, rest = softmax(xp, z)
    return -y * logs, xp.where(y > 0, -rest, chances), chances * rest


def _multinomial_uphill(xp: Any, change: Array, y: Array) -> Array:
    return xp.maximum(change - (change * y).sum(axis=1)[:, None], 0.0)


def _users(function: Callable[[Array, Array], Terms], xp: Any, z: Array, y: Array) -> Terms:
    terms = function(z, y)
    shapes = [getattr(term, "shape", ()) for term in terms] if isinstance(terms, tuple | list) else []
    if len(shapes) != 3 or shapes[0] != z.shape or not set(shapes) <= {z.shape, ()}:
        raise TypeError("loss(z, y) must return three arrays shaped like z: the value and its first two derivatives")
    value, slope, curvature = (xp.zeros(z.shape) + term for term in terms)
    if bool((curvature < 0).any()):
        raise ValueError("loss returned a negative second derivative; Newton's method needs a convex loss")
    return value, slope, xp.maximum(curvature, _LEAST_CURVATURE)


def _first_where(rows: Rows[Targets], test: Callable[[Array], Array]) -> str:
    found = test(rows.facts.values)
    row = int(found.argmax())
    return f"y[{rows.offset + row}]={float(rows.facts.values[row]):g}" if bool(found[row]) else ""


def _find(rows: RowSet[Targets], test: Callable[[Array], Array]) -> str:
    return next(filter(None, rows.each(_first_where, test)), "")


def _check_labels(rows: RowSet[Targets]) -> None:
    bad = _find(rows, lambda y: (y > 1) | ((y < 0) & (y != -1)))
    if not bad and _find(rows, lambda y: abs(y) != 1):
        bad = _find(rows, lambda y: y == -1)
    if bad:
        raise ValueError(f"a logistic model needs y from 0 to 1, or in {{-1, 1}}, got {bad}; recode the labels")


def _check_counts(rows: RowSet[Targets]) -> None:
    if bad := _find(rows, lambda y: y < 0):
        raise ValueError(f"a Poisson model needs non-negative y, got {bad}")


_LOSSES = {
    "squared": Loss(_squared),
    "logistic": Loss(_logistic, _check_labels, _logistic_uphill),
    "poisson": Loss(_poisson, _check_counts, _poisson_uphill),
}
MULTINOMIAL = Loss(_multinomial, uphill=_multinomial_uphill)


def loss_from(loss: object) -> Loss:
    if isinstance(loss, Loss):
        return loss
    return Loss(partial(_users, loss)) if callable(loss) else _LOSSES[check_choice("loss", loss, _LOSSES)]
