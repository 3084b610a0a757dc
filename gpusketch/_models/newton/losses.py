"""Losses: for predictions z and targets y, the value and its first two derivatives in z."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from ..._base.checks import check_choice
from ..._base.types import Array
from ..._data.dummies import two_labels_as_numbers
from ..._data.rows import Rows, RowSet, Targets, reads_no_entries

Terms = tuple[Array, Array, Array]
_LEAST_CURVATURE = 1e-30  # gives a direction to rows on a linear piece of the caller's loss


@dataclass(frozen=True)
class Loss:
    """Its functions take the array module first."""

    terms: Callable[[Any, Array, Array], Terms]
    check_targets: Callable[[RowSet[Targets]], None] | None = None
    # For a loss on the log scale, which can fall for ever: how far a change of z moves each row towards a rising side.
    uphill: Callable[[Any, Array, Array], Array] | None = None
    coded: Callable[[Any, str], Any] = lambda y, name: y  # Turns labels into numbers.

    @property
    def is_logarithmic(self) -> bool:
        return self.uphill is not None


def _squared(xp: Any, z: Array, y: Array) -> Terms:
    return (z - y) ** 2 / 2, z - y, xp.ones(z.shape)


def _logistic(xp: Any, z: Array, y: Array) -> Terms:
    """All is written in terms of the class that z makes less likely, so that nothing overflows or cancels."""
    positive_share = xp.maximum(y, 0.0)
    odds = xp.exp(-abs(z))
    probability = odds / (1 + odds)
    observed_share = xp.where(z > 0, 1 - positive_share, positive_share)
    value = xp.log1p(odds) + observed_share * abs(z)
    slope = xp.where(z > 0, observed_share - probability, probability - observed_share)
    return value, slope, probability / (1 + odds)


def _logistic_uphill(xp: Any, change: Array, y: Array) -> Array:
    return xp.where(xp.where(change > 0, y < 1, y > 0), abs(change), 0.0)


def _poisson(xp: Any, z: Array, y: Array) -> Terms:
    mean = xp.exp(z)
    return mean - y * z, mean - y, mean


def _poisson_uphill(xp: Any, change: Array, y: Array) -> Array:
    return xp.where(y > 0, abs(change), xp.maximum(change, 0.0))


class Softmax(NamedTuple):
    """For each row and class, all to full relative accuracy."""

    probabilities: Array
    logarithms: Array
    complements: Array  # 1 minus the probabilities


def softmax(xp: Any, z: Array) -> Softmax:
    shifted = z - z.max(axis=1)[:, None]
    powers = xp.exp(shifted)
    is_top = shifted == 0
    # The largest power is exactly 1. The sum of the others is kept apart from it, or 1 would swallow their digits.
    others = xp.where(is_top, 0.0, powers).sum(axis=1)[:, None] + (is_top.sum(axis=1)[:, None] - 1)
    probabilities = powers / (1 + others)
    complements = xp.where(is_top, others / (1 + others), 1 - probabilities)
    return Softmax(probabilities, shifted - xp.log1p(others), complements)


def _multinomial(xp: Any, z: Array, y: Array) -> Terms:
    """z and y have a column for each class. The curvature is the diagonal of each row's Hessian."""
    model = softmax(xp, z)
    slope = xp.where(y > 0, -model.complements, model.probabilities)
    return -y * model.logarithms, slope, model.probabilities * model.complements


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


@reads_no_entries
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
    "logistic": Loss(_logistic, _check_labels, _logistic_uphill, two_labels_as_numbers),
    "poisson": Loss(_poisson, _check_counts, _poisson_uphill),
}
MULTINOMIAL = Loss(_multinomial, uphill=_multinomial_uphill)


def loss_from(loss: object) -> Loss:
    if isinstance(loss, Loss):
        return loss
    return Loss(partial(_users, loss)) if callable(loss) else _LOSSES[check_choice("loss", loss, _LOSSES)]
