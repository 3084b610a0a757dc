"""Prepare a matrix once, then sketch it many times."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from .._backends.choice import MemoryFallback
from .._base.checks import check_correction, check_integer, check_optional_integer, check_start
from .._base.files import PathLike
from .._base.random import seeding_from
from .._base.types import Array, Operator, Seed, T, public
from .._data.checked import check_matrix
from .._estimate.costs import drawing_work
from .._estimate.job import Stages, open_job, require_sketching
from .._estimate.results.estimate import Estimate
from .._estimate.routes import check_method, estimate
from .._sketch.families.base import Family
from .drawing import draw_inverses, draw_operator, draw_sketches


@public
class Sketcher:
    """A matrix prepared for sketching: checked, scored and placed on a backend, once.

    Sketch number k depends only on the seed and k, so ranges of sketches can be drawn in any order,
    from any thread. A is not copied: do not change it while the sketcher is in use.

    Parameters
    ----------
    method : str or sketch family
        A name such as "less", "exact" or "auto", or a value such as ``LESS(nnz_per_row=4)``.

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
        damp: float = 0.0,
        pinv: bool | float = False,
        weights: Any = None,
        center: bool = False,
        rng: Seed = None,
        backend: str = "auto",
    ) -> None:
        self._method, family = check_method(method)
        seeding = seeding_from(rng)
        skip_zeros = self._method != "sketch"
        self._fallback = MemoryFallback()
        self._is_evacuated = False

        def prepare() -> Stages:
            matrix = check_matrix(
                A, ridge=ridge, weights=weights, center=center, backend=backend, skip_zeros=skip_zeros
            ).regularised(damp, pinv)
            matrix.require_tall()
            stages = Stages(matrix, family, seeding)
            if self._method == "sketch":
                stages.check_entries()
            else:
                matrix.require_finite()
            matrix.rows.backend.wait()
            return stages

        self._held = self._fallback.run(prepare, lambda: None)

    @property
    def _stages(self) -> Stages:
        """After the GPU has run out of memory, they are worked out afresh from the copy on the host."""
        stages = self._held
        if self._is_evacuated:
            stages = self._held = replace(stages, matrix=stages.matrix.placed(stages.matrix.backend_name))
            self._is_evacuated = False
        return stages

    def _evacuate(self) -> None:
        self._held, self._is_evacuated = replace(self._held, matrix=self._held.matrix.placed("numpy")), True

    def _in_memory(self, work: Callable[[], T]) -> T:
        """A matrix that has had to leave the GPU stays away, unless that did not help."""
        placement = self._fallback.placement
        try:
            return self._fallback.run(work, self._evacuate)
        except MemoryError:
            if self._fallback.placement is not placement:
                self._evacuate()
                self._fallback.placement = placement
            raise

    def _ready_for(self, m: int, count: int) -> Stages:
        require_sketching(None if self._method == "exact" else self._stages.family)
        stages = self._held = self._stages.suited_to_drawing(m, count)
        return stages

    def sketch(self, m: int, q: int | None = None, *, start: int = 0) -> Array:
        """S·A for sketch number `start`, or for q sketches from there on.

        Returns
        -------
        array, (m, d) or (q, m, d)
            The latter if q is given.
        """
        m = check_integer("m", m)
        q = check_optional_integer("q", q)
        start = check_start(start)
        return self._in_memory(lambda: draw_sketches(self._ready_for(m, q or 1), m, q, start))

    def operator(self, m: int, index: int = 0) -> Operator:
        """S itself, on the host, with weights and centring folded in: ``S @ A`` is sketch number `index`.

        Parameters
        ----------
        index : int
            The number of the sketch.

        Returns
        -------
        sparse matrix, array or LinearOperator, (m, n)
            As suits the family.
        """
        m = check_integer("m", m)
        index = check_integer("index", index, minimum=0)
        return self._in_memory(lambda: draw_operator(self._ready_for(m, 0), m, index))

    def inverse_estimates(self, m: int, q: int, *, start: int = 0, correction: str | float = "auto") -> Array:
        """The corrected inverses of q sketches.

        Returns
        -------
        array, (q, d, d)
            A singular sketch gives all NaN, and a warning.
        """
        m = check_integer("m", m)
        q = check_integer("q", q)
        start = check_start(start)
        correction = check_correction(correction)
        return self._in_memory(lambda: draw_inverses(self._ready_for(m, q), m, q, start, correction))

    def inverse_covariance(
        self,
        m: int | None = None,
        q: int | None = None,
        *,
        start: int = 0,
        tol: float | None = None,
        target: Any = "spectral",
        confidence: float = 0.95,
        correction: str | float = "auto",
        progress: bool | None = None,
        checkpoint: PathLike | None = None,
        client: Any = None,
    ) -> Estimate:
        """Average the corrected inverses of sketches start, start + 1, ...; see `inverse_covariance`.

        Parameters
        ----------
        tol : float, optional
            As in `inverse_covariance`.

        Returns
        -------
        Estimate
            The average.
        """
        opened = partial(
            open_job,
            m=m,
            q=q,
            start=start,
            tol=tol,
            target=target,
            confidence=confidence,
            correction=correction,
            progress=progress,
            checkpoint=checkpoint,
            client=client,
        )

        def work() -> Estimate:
            with opened() as job:
                stages = self._stages
                if self._method == "sketch":
                    drawing = drawing_work(stages.family, stages.matrix.rows, job)
                    stages = self._held = stages.suited_to(drawing)
                return estimate(stages.under(job.reseeded(stages.seeding)), self._method, job)

        return self._in_memory(work)
