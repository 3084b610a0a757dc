"""Prepare a matrix once, then sketch it many times."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from ._averaging import report_rejections
from ._checks import check_integer
from ._estimate import Estimate
from ._families import Family, family_from
from ._files import PathLike
from ._inversion import Inverter, check_correction, check_size_range, checked_inverter
from ._job import Request, averaged_estimate, check_request, exact_estimate
from ._memory import host_memory, require_memory
from ._plan import DEFAULT_Q, default_m, rows_needed
from ._problem import Problem, make_problem
from ._random import Batch
from ._residence import to_host
from ._rows import RowSet, require_one_part
from ._types import FLOAT64, Array, Seed


class Sketcher:
    """A matrix prepared for sketching: checked, scored and placed on a backend, once.

    Sketch number k depends only on the seed and k, so ranges of sketches can be drawn in any order,
    from any thread. A is not copied: do not change it while the sketcher is in use.

    Parameters
    ----------
    A : array_like, sparse matrix or DataFrame, (n, d)
    method : str or sketch family
        A name such as "less" or "exact", or a value such as ``LESS(nnz_per_row=4)``.
    ridge, weights
        The target is (Aᵀ·diag(weights)·A + ridge·I)⁻¹.
    rng : int, numpy.random.Generator or None
        Whatever `numpy.random.default_rng` takes.
    backend : {"auto", "cuda", "numba", "numpy"}

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> A = np.random.default_rng(0).standard_normal((1000, 5))
    >>> sk = gs.Sketcher(A, rng=7)
    >>> np.allclose(sk.operator(20, index=3) @ A, sk.sketch(20, q=4)[3])
    True
    """

    def __init__(
        self,
        A: Any,
        method: str | Family = "less",
        *,
        ridge: float = 0.0,
        weights: Any = None,
        rng: Seed = None,
        backend: str = "auto",
    ) -> None:
        self._family = family_from(method)
        problem = make_problem(A, ridge=ridge, weights=weights, rng=rng, backend=backend)
        self._state = self._prepared(problem)
        self._state[0].require_finite()

    def _prepared(self, problem: Problem) -> tuple[Problem, RowSet]:
        problem.require_tall()
        if self._family is None:
            return problem, problem.rows
        problem = replace(problem, leverage=self._family._leverage_mode)
        return problem, self._family._prepare(problem)

    @classmethod
    def _from_problem(cls, problem: Problem, family: Family | None) -> "Sketcher":
        """A sketcher that leaves the search for NaN to its first pass over A."""
        sketcher = cls.__new__(cls)
        sketcher._family = family
        sketcher._state = sketcher._prepared(problem)
        return sketcher

    def _sketching_family(self) -> Family:
        if self._family is None:
            raise ValueError("method='exact' draws no sketches; use it with inverse_covariance, or use method='less'")
        return self._family

    def _inverter(self, m: int, q: int, correction: str | float) -> Inverter:
        family, problem, rows = self._ready_for(m, q)
        return checked_inverter(problem, family, rows, m, correction)

    def _ready_for(self, m: int, count: float) -> tuple[Family, Problem, RowSet]:
        family, (problem, rows) = self._sketching_family(), self._state
        check_size_range(family, problem, m)
        require_memory(f"one sketch of m={m} rows", 24 * m * rows.d, rows.backend.memory(), "lower m")
        suited = problem.suited_to(count * family._work(rows, m))
        if suited is not problem:
            self._state = problem, rows = self._prepared(suited)
        return family, problem, rows

    def sketch(self, m: int, q: int | None = None, *, start: int = 0) -> Array:
        """S·A for sketch number `start`, (m, d), or for q sketches from there on, (q, m, d)."""
        m, count, start = check_integer("m", m), 1 if q is None else check_integer("q", q), check_start(start)
        family, problem, rows = self._ready_for(m, count)
        out = _allocate(problem, (count, m, rows.d), rows.dtype)

        def work(sketches: range) -> None:
            part = family._sketch(rows, Batch(problem.key, m, start + sketches.start, len(sketches)))
            if not bool(rows.backend.xp.isfinite(part).all()):
                problem.require_finite()
                raise ValueError(f"the sketch overflows {rows.dtype}; rescale A, or convert it to float64")
            out[sketches.start : sketches.stop] = problem.residence.deliver(part)

        rows.backend.run(work, range(count), rows.backend.batch_size(out[0].nbytes, family._work(rows, m), count))
        return out[0] if q is None else out

    def operator(self, m: int, index: int = 0) -> Any:
        """S itself, on the host, with the weights folded in: ``S @ A`` is sketch number `index`."""
        m, index = check_integer("m", m), check_integer("index", index, minimum=0)
        family, problem, rows = self._ready_for(m, 0)
        root_weights = require_one_part(problem.rows, "operator()").root_weights
        operator = family._operator(problem, require_one_part(rows, "operator()"), Batch(problem.key, m, index))
        if root_weights is None:
            return operator
        from scipy.sparse.linalg import LinearOperator, aslinearoperator

        weights = scipy.sparse.diags_array(to_host(root_weights))
        return operator @ (aslinearoperator(weights) if isinstance(operator, LinearOperator) else weights)

    def inverse_estimates(self, m: int, q: int, *, start: int = 0, correction: str | float = "auto") -> Array:
        """The q corrected inverses, (q, d, d). A singular sketch gives all NaN, and a warning."""
        m, q, start = check_integer("m", m), check_integer("q", q), check_start(start)
        correction = check_correction(correction)
        family, problem, rows = self._ready_for(m, q)
        out = _allocate(problem, (q, rows.d, rows.d), FLOAT64)
        inverter = checked_inverter(problem, family, rows, m, correction)
        backend, kept_counts = rows.backend, list[int]()

        def work(sketches: range) -> int:
            inverses, kept = inverter.invert(inverter.grams(sketches))
            whitener = backend.asarray(inverter.whitener)
            part = whitener @ inverses.astype(FLOAT64) @ whitener.T
            part = backend.xp.where(kept[:, None, None], (part + part.transpose(0, 2, 1)) / 2, np.nan)
            out[sketches.start - start : sketches.stop - start] = problem.residence.deliver(part)
            return int(kept.sum())

        backend.run(work, range(start, start + q), inverter.batch_size(q), kept_counts.append)
        report_rejections(q, sum(kept_counts), m, tolerated=0, effect="given as NaN")
        return out

    def inverse_covariance(
        self,
        m: int | None = None,
        q: int | None = None,
        *,
        start: int = 0,
        tol: float | None = None,
        correction: str | float = "auto",
        progress: bool | None = None,
        checkpoint: PathLike | None = None,
        client: Any = None,
    ) -> Estimate:
        """Average the corrected inverses of sketches start, start + 1, ...; see `inverse_covariance`."""
        return self._estimate(check_request(m, q, start, tol, correction, progress, checkpoint, client))

    def _estimate(self, request: Request) -> Estimate:
        problem = self._state[0]
        if self._family is None:
            return exact_estimate(problem, request)
        if (reseeded := request.reseeded(problem)) is not problem:
            return Sketcher._from_problem(reseeded, self._family)._estimate(request)
        m = request.m or default_m(self._family, problem.rows.n, problem.rows.d)
        count = request.q or (DEFAULT_Q if request.tol is None else rows_needed(problem.rows.d, request.tol) / m)
        family, problem, rows = self._ready_for(m, count)
        return averaged_estimate(problem, family, rows, request)


def check_start(start: object) -> int:
    return check_integer("start", start, minimum=0)


def _allocate(problem: Problem, shape: tuple[int, int, int], dtype: Any) -> Array:
    available = problem.rows.backend.memory() if problem.residence.device else host_memory()
    needed = shape[0] * shape[1] * shape[2] * dtype.itemsize
    fix = "lower q and go through the sketches with start=, or use inverse_covariance, which keeps only their sum"
    require_memory(f"a result of shape {shape}", needed, available, fix)
    return problem.residence.xp.empty(shape, dtype)
