"""Conjugate gradients (Hestenes and Stiefel, 1952), for every solver here."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.device import array_module, fetch, to_host
from .._base.types import Array, HostArray


class Iterated(NamedTuple):
    """For each column, as the recurrences tell it."""

    solution: Array
    error: HostArray  # the residual's length, in the preconditioner's norm
    fall: Array  # of xᵀ·M·x - 2·rightᵀx
    steps: int


def conjugate_gradients(
    times: Callable[[Array], Array],
    right: Array,
    wanted: HostArray | float,
    most_steps: int,
    *,
    precondition: Callable[[Array], Array] = lambda residual: residual,
    relative: bool = False,
) -> Iterated:
    """Solve M·x = right from x = 0, where `times` multiplies by M, which may be singular.

    Each column goes on by itself until its error is down to `wanted`, or with `relative` to that share of its first.
    The vectors stay on the side where `right` is, and only their norms come to the host.
    """
    xp = array_module(right)
    solution = xp.zeros_like(right)
    residual = right.copy()
    direction = precondition(residual).copy()
    squares = _dots(residual, direction)
    error = np.sqrt(to_host(squares).clip(0))
    limit = wanted * error if relative else wanted
    fall = xp.zeros(len(error))
    steps = 0
    while steps < most_steps and len(unfinished := np.flatnonzero(error > limit)):
        active = slice(None) if len(unfinished) == len(error) else xp.asarray(unfinished)
        along = direction[:, active]
        image = times(along)
        curvature = _dots(along, image)
        with np.errstate(all="ignore"):
            length = xp.where(curvature > 0, squares[active] / curvature, 0.0)
        solution[:, active] += length * along
        fall[active] += length * squares[active]
        residual[:, active] -= length * image

        steepest = precondition(residual[:, active])
        following = _dots(residual[:, active], steepest)
        direction[:, active] = steepest + following / squares[active] * along
        squares[active] = following
        found, has_moved = fetch(following, curvature > 0)
        error[unfinished] = np.sqrt(found.clip(0))
        steps += 1
        if not has_moved.any():  # Only rounding is left.
            break
    return Iterated(solution, error, fall, steps)


def _dots(one: Array, other: Array) -> Array:
    return (one * other).sum(axis=0)
