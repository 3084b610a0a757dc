"""Preconditioned conjugate gradients with iterative refinement (Epperly, Meier and Nakatsukasa, arXiv:2406.03468).

Conjugate gradients alone stall at an error that grows with the condition number. Restarting them from a freshly
computed residual removes that stall. Errors are measured as ‖A·(x - x*)‖, which is the norm of the whitened gradient.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._backends.protocol import ignore
from ..._base.device import fetch, to_host
from ..._base.threads import thin_algebra
from ..._base.types import Array, HostArray
from ..._data.rows import RowSet
from ..._linalg.factor import EPSILON
from ..._linalg.iteration import Iterated, conjugate_gradients
from .passes import gradient_of
from .preconditioners import Preconditioner

_ROUNDS = 6  # two are enough in theory; the others are for a preconditioner that is worse than expected
_STEPS_PER_ROUND = 200  # enough for 16 digits at a preconditioned condition number of 100
_ROUNDING_SLACK = 30  # a fresh gradient's own rounding error, in units of the error that rounding leaves
_OVERSHOOT = 0.8  # of the wanted error, so that the check by a fresh residual seldom asks for another round
_FAR_ABOVE_ROUNDING = 1e3  # an error of this many floors is one that the recurrences know to 0.1%
_SMALL_CORRECTION = 1e-3  # of the residual; a larger one would cancel digits from the residual's updated norm

_PLAIN_CONTRACTION = 0.02  # Conjugate gradients would halve it, and need a further pass to check their result.


@dataclass(frozen=True)
class Problem:
    """Solve (AᵀA + ridge·I)·x = Aᵀb + pull. With b = 0, a unit vector as the pull gives a column of the inverse."""

    rows: RowSet[Any]  # with their `Targets`, unless b is 0
    ridge: float
    pull: HostArray | None = None
    # The error that is good enough, as shares of ‖A·x‖ and of the residual's norm. With neither, rounding sets it.
    share_of_fit: float = 0.0
    share_of_residual: HostArray | float = 0.0
    has_targets: bool = True
    after_pass: Callable[[int], object] = ignore


@dataclass(frozen=True)
class Refined:
    x: HostArray
    converged: bool
    steps: int
    residual_norm: HostArray
    error: HostArray  # an estimate of ‖A·(x - x*)‖, for each column

    @classmethod
    def direct(cls, x: HostArray, residual_norm: HostArray) -> "Refined":
        """A solution that has taken no iteration."""
        return cls(x, converged=True, steps=0, residual_norm=residual_norm, error=np.zeros(len(residual_norm)))


class _Residual(NamedTuple):
    """What one pass shows about a point."""

    whitened: Array  # the gradient
    of_data: Array  # the gradient's part that comes from A
    error: HostArray
    norm: HostArray
    floor: HostArray  # the error that rounding leaves
    wanted: HostArray


def refine(problem: Problem, preconditioner: Preconditioner, start: Array) -> Refined:
    """`start` has a column for each target."""
    with thin_algebra(*start.shape):
        return _Refinement(problem, preconditioner).run(start)


class _Refinement:
    """The vectors stay where the preconditioner is, and only their norms come to the host."""

    def __init__(self, problem: Problem, preconditioner: Preconditioner) -> None:
        self._problem, self._preconditioner = problem, preconditioner
        self._algebra = preconditioner.root.algebra
        self._root = preconditioner.root.matrix
        self._xp: Any = self._algebra.xp
        self._steps = 0

    def run(self, start: Array) -> Refined:
        x = self._algebra.put(start)
        previous = np.full(x.shape[1], np.inf)
        for round_number in range(_ROUNDS + 1):
            residual = self._residual_at(x)
            while self._takes_plain_steps(residual, previous):
                x = x + self._times_root(residual.whitened)
                previous, residual = residual.error, self._residual_at(x)
                self._steps += 1
            if self._one_step_is_enough(residual):
                return self._after_one_step(x, residual)

            # At least one round is made. After two, an error that is only the check's own rounding is accepted.
            slack = _ROUNDING_SLACK if round_number >= 2 else 1
            is_close = bool((residual.error <= np.maximum(residual.floor * slack, residual.wanted)).all())
            converged = is_close and (round_number > 0 or not residual.error.any())
            stalled = round_number > 2 and not (residual.error < previous / 2).any()
            if converged or stalled or round_number == _ROUNDS:
                break

            previous = residual.error
            progress = self._iterated(residual)
            step = self._times_root(progress.solution)
            if (found := self._without_a_check(x, step, residual, progress)) is not None:
                return found
            x = x + step
        error = np.maximum(residual.error, residual.floor)
        return Refined(to_host(x), converged, self._steps, residual.norm, error)

    def _norms(self, columns: Array) -> Array:
        return self._xp.sqrt((columns * columns).sum(axis=0))

    def _times_root(self, whitened: Array) -> Array:
        return self._algebra.plain_product(self._root, whitened)

    def _whitened(self, gradient: Array) -> Array:
        return self._algebra.plain_product(self._root.T, gradient)

    def _pass(self, x: Array, *, with_target: bool) -> Array:
        sums = self._problem.rows.sum(gradient_of, x, with_target).value
        self._problem.after_pass(1)
        return sums

    def _residual_at(self, x: Array) -> _Residual:
        problem = self._problem
        preconditioner = self._preconditioner
        put = self._algebra.put
        sums = self._pass(x, with_target=problem.has_targets)
        gradient = sums[:-1] - problem.ridge * x
        whitened = self._whitened(gradient if problem.pull is None else gradient + put(problem.pull))
        # Within a constant factor, ‖A·x‖ is the size of x in the preconditioner's own norm.
        fit = self._norms(preconditioner.fitted(x)) if problem.share_of_fit else 0.0
        scaled = self._norms(put(preconditioner.scale)[:, None] * x)
        error, squares, fit, scaled = fetch(self._norms(whitened), sums[-1], fit, scaled)
        norm = np.sqrt(squares)
        # What a backward stable method leaves: A and b disturbed by eps, entry by entry.
        noise = preconditioner.amplification * norm * math.sqrt(preconditioner.rank / problem.rows.n)
        wanted = problem.share_of_fit / 2 * fit + problem.share_of_residual * norm
        floor = EPSILON / 2 * (scaled + noise)
        return _Residual(whitened=whitened, of_data=sums[:-1], error=error, norm=norm, floor=floor, wanted=wanted)

    def _takes_plain_steps(self, residual: _Residual, previous: HostArray) -> bool:
        """With so good an inverse, conjugate gradients gain little over plain steps from fresh residuals."""
        if not self._preconditioner.contraction < _PLAIN_CONTRACTION or self._one_step_is_enough(residual):
            return False
        is_far = residual.error > _FAR_ABOVE_ROUNDING * residual.floor
        return bool((is_far & (residual.error < previous * _PLAIN_CONTRACTION)).any())

    def _one_step_is_enough(self, residual: _Residual) -> bool:
        """With a nearly exact inverse, the error after a plain step is known without another pass."""
        if not self._preconditioner.contraction < 1:
            return False
        left = self._preconditioner.contraction * residual.error
        keeps_norm = residual.error <= np.maximum(_SMALL_CORRECTION * residual.norm, _ROUNDING_SLACK * residual.floor)
        return bool((keeps_norm & (left <= np.maximum(residual.floor, residual.wanted))).all())

    def _after_one_step(self, x: Array, residual: _Residual) -> Refined:
        step = self._times_root(residual.whitened)
        # ‖r - A·δ‖² = ‖r‖² - 2·δᵀAᵀr + ‖A·δ‖², and the whitened step's length holds ‖A·δ‖² and the ridge's part.
        fall = (step * (2 * residual.of_data + self._problem.ridge * step)).sum(axis=0)
        x, fall = fetch(x + step, fall)
        norm = np.sqrt(np.maximum(residual.norm**2 - fall + residual.error**2, 0.0))
        return Refined(
            x, True, self._steps, norm, np.maximum(residual.floor, self._preconditioner.contraction * residual.error)
        )

    def _reach(self, start: _Residual) -> HostArray:
        """As far as one round can get."""
        return np.maximum(start.floor, EPSILON * self._preconditioner.amplification * start.error)

    def _without_a_check(self, x: Array, step: Array, start: _Residual, progress: Iterated) -> Refined | None:
        """Far above rounding, a fresh residual would only repeat what the recurrences say."""
        problem, put = self._problem, self._algebra.put
        if problem.share_of_fit or not (start.wanted > _FAR_ABOVE_ROUNDING * self._reach(start)).all():
            return None
        pull = 0.0 if problem.pull is None else put(problem.pull)
        rise_of_other_terms = (step * (problem.ridge * (2 * x + step) - 2 * pull)).sum(axis=0)
        x, fall = fetch(x + step, progress.fall + rise_of_other_terms)
        squares = start.norm**2 - fall
        # A residual that has fallen by much has lost digits here, and has also changed the error that is wanted.
        if (squares < start.norm**2 / 2).any() or (progress.error > problem.share_of_residual * np.sqrt(squares)).any():
            return None
        return Refined(x, True, self._steps, np.sqrt(squares), progress.error)

    def _iterated(self, start: _Residual) -> Iterated:
        """One round, in whitened coordinates."""

        def times(whitened: Array) -> Array:
            point = self._times_root(whitened)
            return self._whitened(self._problem.ridge * point - self._pass(point, with_target=False)[:-1])

        wanted = np.maximum(self._reach(start), _OVERSHOOT * start.wanted)
        found = conjugate_gradients(times, start.whitened, wanted, _STEPS_PER_ROUND)
        self._steps += found.steps
        return found
