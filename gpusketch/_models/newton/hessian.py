"""Inverse Hessians for successive Newton steps: from sketches, with scores kept while they fit, or from rounded rows.

A sketched step averages the corrected inverses of q new sketches of the weighted rows. A whitener and scores cost
more than that, so those of an earlier step are reused under the new weights. The sketches themselves tell when that
must end: their mean Gram matrix, under the old whitener, then leaves the range that sampling explains.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._backends.costs import factor_cost, gradient_cost, read_cost, rounded_cost, sampled_sketch_cost
from ..._base.device import fetch
from ..._base.types import FLOAT64, Array, HostArray
from ..._data.checked import CheckedMatrix
from ..._data.rows import Rows, RowSet, reads_no_entries
from ..._estimate.inversion import chosen_m, make_inverter
from ..._estimate.loop import Runner, run_locally, sums_of
from ..._estimate.plan import tuned_to_noise
from ..._linalg.factor import Factor
from ..._linalg.factorize import rounded_factor
from ..._linalg.roots import InverseRoot
from ..._linalg.widths import Allowance, possible_widths
from ..._sketch.families.base import Family, make_source, scoring_of
from ..._sketch.families.sampled import FEWEST_NONZEROS, LESS
from ..._sketch.leverage.preparation import PreparedMatrix, prepare
from ..._sketch.leverage.scores import Scores
from ..lstsq.costs import has_thin_rows

SKETCHES_PER_STEP = 4  # with the default m, a step then cuts the error to √(d / (q·(m - d))), which is a fifth
_DRIFT = 3.0  # how far the Hessian may move from the whitener, beyond what sampling explains
_ROUGH_PILOT = 1.5  # the further factor by which a sketched whitener is off from the start

_ROUNDED_ERROR = 0.05  # that a rounded Hessian's bound may reach. Its true error is a third of that or less
_SKETCHED_STEPS, _ROUNDED_STEPS = 17, 8  # Four are damped, and nine digits then take this many more.


@dataclass(frozen=True)
class _Unweighted:
    values: Array  # what the scores would be for rows of weight 1


@reads_no_entries
def _without_weights(rows: Rows[Scores]) -> Rows[_Unweighted]:
    xp = rows.backend.xp
    roots = 1.0 if rows.root_weights is None else rows.root_weights
    with np.errstate(all="ignore"):
        return rows.knowing(_Unweighted(xp.where(rows.facts.values > 0, rows.facts.values / roots / roots, 0.0)))


@reads_no_entries
def _reweighted(rows: Rows[tuple[object, _Unweighted]]) -> Rows[Scores]:
    """Under an unchanged whitener, a row's score is proportional to its weight."""
    roots = 1.0 if rows.root_weights is None else rows.root_weights
    return rows.knowing(Scores(rows.facts[1].values * roots * roots))


@dataclass(frozen=True)
class SketchedInverse:
    root: InverseRoot  # of the Hessian
    factor: Factor  # of the Hessian that the scores come from
    refreshed: bool  # whether that is this one


class _EarlierHessian(NamedTuple):
    """An earlier Hessian, whose whitener and scores serve for as long as they fit."""

    prepared: PreparedMatrix
    unweighted: RowSet[_Unweighted]


class SketchedInverseHessians:
    def __init__(self, family: Family, key: int, m: int, q: int, correction: str | float, runner: Runner) -> None:
        self._family = family
        self._key = key
        self._m = m
        self._q = q
        self._correction = correction
        self._runner = runner
        self._earlier: _EarlierHessian | None = None
        self._drawn = 0

    def __call__(self, matrix: CheckedMatrix) -> SketchedInverse | None:
        """For the matrix's Gram matrix. None if every sketch was singular."""
        earlier = self._earlier
        prepared = self._prepared(matrix)
        if not prepared.factor.rank:
            return None
        source = make_source(self._family, matrix, self._key, lambda: prepared)
        source = tuned_to_noise(prepared, source, self._m, self._q)
        inverter = make_inverter(prepared, source, self._m, self._correction)
        algebra = inverter.algebra
        sums = sums_of(inverter, range(self._drawn, self._drawn + self._q), self._runner).under(algebra)

        # The mean whitened Gram matrix is near I while the whitener fits.
        spectrum = 1.0 if earlier is None else algebra.eigenvalues(sums.grams) / sums.drawn
        root = InverseRoot(algebra, sums.root_by(algebra, inverter.whitener))
        kept, spectrum = fetch(sums.kept, spectrum)
        if not kept and earlier is not None:  # the old scores may be to blame
            self._earlier = None
            return self(matrix)
        self._drawn += sums.drawn
        if not kept:
            return None

        if earlier is None:
            self._earlier = _EarlierHessian(prepared, prepared.rows.map(_without_weights))
        elif self._has_drifted(spectrum, earlier.prepared):
            self._earlier = None
        return SketchedInverse(root, prepared.factor, refreshed=earlier is None)

    def _prepared(self, matrix: CheckedMatrix) -> PreparedMatrix:
        if self._earlier is None:
            return prepare(matrix, scoring_of(self._family) or "auto", self._key)
        rows = matrix.rows.beside(self._earlier.unweighted).map(_reweighted)
        return replace(self._earlier.prepared, matrix=matrix, rows=rows, exact=False, known_total=None)

    def _has_drifted(self, spectrum: HostArray, prepared: PreparedMatrix) -> bool:
        """Sampling alone spreads the eigenvalues over (1 ± √(d / rows))², by the law of Marchenko and Pastur."""
        edge = math.sqrt(min(len(spectrum) / (self._m * self._q), 0.5))
        limit = _DRIFT * (1 if prepared.exact else _ROUGH_PILOT)
        return bool(spectrum[0] * limit < (1 - edge) ** 2 or spectrum[-1] > limit * (1 + edge) ** 2)


class RoundedInverseHessians:
    """From all the rows, rounded at random. A step then gains two digits or more."""

    def __init__(self, key: int) -> None:
        self._keys = itertools.count(key // 2)

    @staticmethod
    def is_possible(rows: RowSet[object]) -> bool:
        return bool(possible_widths(rows, Allowance(0, _ROUNDED_ERROR)))

    def __call__(self, matrix: CheckedMatrix) -> SketchedInverse | None:
        """None if the Hessian is too ill-conditioned for it."""
        found = rounded_factor(matrix, _ROUNDED_ERROR / 2, Allowance(next(self._keys), _ROUNDED_ERROR))
        if found is None:
            return None
        factor = found.factor
        return SketchedInverse(InverseRoot(factor.algebra, factor.whitener.astype(FLOAT64)), factor, refreshed=False)


InverseHessians: TypeAlias = Callable[[CheckedMatrix], SketchedInverse | None]


def fastest_hessians(rows: RowSet[object], key: int) -> InverseHessians | None:
    """None for exact ones."""
    if has_thin_rows(rows):
        return None
    m = chosen_m(LESS(), rows, None)
    rest = 3 * gradient_cost(rows, 1) + factor_cost(rows)  # The objective, the line search and the movement.
    sketched = _SKETCHED_STEPS * (rest + SKETCHES_PER_STEP * sampled_sketch_cost(rows, m, FEWEST_NONZEROS))
    rounded = _ROUNDED_STEPS * (rest + read_cost(rows) + min(rounded_cost(rows, bits) for bits in (8, 16)))
    if rounded < sketched and RoundedInverseHessians.is_possible(rows):
        return RoundedInverseHessians(key)
    return SketchedInverseHessians(LESS(), key, m, SKETCHES_PER_STEP, "auto", run_locally)
