"""Inverse Hessians for successive Newton steps, with scores kept for as long as they fit."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._averaging import Runner, moments_of, report_rejections
from .._factor import factorize
from .._families import Family
from .._inversion import check_sketch_size, make_inverter
from .._moments import Moments
from .._plan import tuned_to_noise
from .._problem import Problem
from .._rows import RowSet
from .._scores import Geometry, score_total_of
from .._types import HostArray
from .preconditioner import within_row_space

_DRIFT = 3.0  # how far the Hessian may move from the whitener, beyond what sampling explains


@dataclass
class InverseHessians:
    problem: Problem
    family: Family | None
    m: int
    q: int
    correction: str | float
    runner: Runner
    geometry: Geometry | None = None
    drawn: int = 0
    kept: int = 0

    def at(self, rows: RowSet) -> tuple[HostArray, RowSet, bool]:
        """B with B·Bᵀ ≈ the inverse Hessian; the rows, carrying scores; and whether those were computed afresh."""
        if self.family is None:
            factor = factorize(rows, self.problem.ridge, self.problem.labels)
            return within_row_space(factor.whitener, factor), rows, False
        problem, stale = replace(self.problem, rows=rows, leverage=self.family._leverage_mode), self.geometry
        if stale is not None:
            problem = problem.with_geometry(
                replace(stale, rows=rows, score_total=rows.sum(score_total_of), exact=False)
            )
        geometry = problem.geometry
        if not geometry.factor.rank:
            return geometry.factor.whitener, geometry.rows, True
        check_sketch_size(problem, self.m, self.correction)
        family = tuned_to_noise(problem, self.family, self.m, self.q)
        inverter = make_inverter(problem, family, family._prepare(problem), self.m, self.correction)
        moments = moments_of(inverter, range(self.drawn, self.drawn + self.q), self.runner)
        if not moments.kept and stale is not None:
            self.geometry = None
            return self.at(rows)
        self.drawn, self.kept = self.drawn + moments.drawn, self.kept + moments.kept
        if not moments.kept:
            report_rejections(moments.drawn, 0, self.m)
        self.geometry = None if stale is not None and self._has_drifted(moments, stale) else stale or geometry
        return within_row_space(inverter.whitener @ moments.root, geometry.factor), geometry.rows, stale is None

    def _has_drifted(self, moments: Moments, geometry: Geometry) -> bool:
        """The mean whitened Gram matrix would be near I if the whitener still fitted."""
        spectrum = np.linalg.eigvalsh(moments.grams) / moments.drawn
        edge = math.sqrt(min(len(spectrum) / (self.m * self.q), 0.5))
        limit = _DRIFT * (1 if geometry.exact else 1.5)
        return bool(spectrum[0] * limit < (1 - edge) ** 2 or spectrum[-1] > limit * (1 + edge) ** 2)
