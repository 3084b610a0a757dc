"""The two conditions that give a sketch a small inversion bias, measured."""

import math
from typing import Any

import numpy as np

from ._api.drawing import draw_sketches
from ._backends.choice import within_device_memory
from ._base.checks import check_integer, check_optional_integer
from ._base.device import to_host
from ._base.docstrings import complete_docstrings as _complete_docstrings
from ._base.random import seeding_from
from ._base.types import HostArray, Seed
from ._data.checked import check_matrix
from ._data.inputs import as_real_array
from ._estimate.inversion import chosen_m
from ._estimate.job import Stages, require_sketching
from ._estimate.sums import error_of_spectrum
from ._linalg.factorize import exact_factor
from ._sketch.families.base import Family
from ._sketch.families.registry import family_from

__all__ = ["bai_silverstein", "distortion"]

_PLAIN_ROWS = 32  # of a sketch, each tried as a direction of its own


@within_device_memory
def distortion(
    sketch: Any, A: Any, *, ridge: float = 0.0, weights: Any = None, center: bool = False
) -> float | HostArray:
    """The smallest η with ‖Ax‖² / (1 + η) ≤ ‖SAx‖² ≤ (1 + η)·‖Ax‖² for every x.

    `sketch` is S·A, (m, d), for a float, or a stack (q, m, d), for q values on the host. A sketch
    that loses a direction of A has infinite distortion. With a ridge, both sides gain ridge·‖x‖².

    Parameters
    ----------
    sketch : array_like, (m, d)
        S·A.

    Returns
    -------
    float
        η.

    Examples
    --------
    >>> import gpusketch as gs
    >>> A = gs.datasets.gaussian(1000, 4, rng=0)
    >>> gs.diagnostics.distortion(gs.sketch(A, 400, rng=0), A) < 0.4
    True
    """
    matrix = check_matrix(A, ridge=ridge, weights=weights, center=center)
    sketches = to_host(as_real_array(sketch, "sketch"))
    d = matrix.rows.d
    if sketches.ndim not in (2, 3) or sketches.shape[-1] != d or not np.isfinite(sketches).all():
        raise ValueError(f"sketch must be S·A, finite and of shape (m, {d}) or (q, m, {d}), got shape {sketches.shape}")
    whitener = exact_factor(matrix).on_host().whitener
    white = sketches @ whitener
    ratios = np.linalg.eigvalsh(white.swapaxes(-1, -2) @ white + matrix.ridge * whitener.T @ whitener)
    ratios[ratios < 1e-14 * d * ratios[..., -1:]] = 0
    return error_of_spectrum(ratios) if sketches.ndim == 2 else np.array(list(map(error_of_spectrum, ratios)))


@within_device_memory
def bai_silverstein(
    A: Any,
    method: str | Family = "less",
    *,
    m: int | None = None,
    samples: int = 60_000,
    weights: Any = None,
    center: bool = False,
    rng: Seed = None,
    backend: str = "auto",
) -> float:
    """A Monte Carlo estimate of the restricted Bai-Silverstein constant α of a method on A.

    α is the largest Var[xᵀBx] / tr(B²) over positive semidefinite B in the column span of A, where
    xᵀ/√m is a row of S. It is 2 for a Gaussian sketch, and the inversion bias is O(α·√d / m).

    A third of the `samples` rows goes to searching for the worst B, a third to choosing among the
    candidates, and a third to measuring it. So noise does not inflate the result, and it is low if
    the search misses.

    Parameters
    ----------
    m : int, optional
        It matters only to methods whose rows depend on it, such as "sparse_iid".
    samples : int
        The rows of S to draw.

    Returns
    -------
    float
        α.

    Examples
    --------
    >>> import gpusketch as gs
    >>> round(gs.diagnostics.bai_silverstein(gs.datasets.gaussian(50, 3, rng=0), "gaussian", rng=0))
    2
    """
    samples = check_integer("samples", samples, minimum=30)
    family = require_sketching(family_from(method))
    m = check_optional_integer("m", m)
    seeding = seeding_from(rng)
    matrix = check_matrix(A, weights=weights, center=center, backend=backend)
    matrix.require_tall()
    m = chosen_m(family, matrix.rows, m)
    count = 3 * -(-samples // (3 * m))
    whitener = exact_factor(matrix).on_host().whitener * math.sqrt(m)
    white = to_host(draw_sketches(Stages(matrix, family, seeding).suited_to_drawing(m, count), m, count, 0)) @ whitener
    search, choose, measure = white.reshape(3, -1, matrix.rows.d)
    worst = max(_candidates(search), key=lambda B: float(_forms(choose, B).var()))
    return float(_forms(measure, worst).var(ddof=1))


def _forms(rows: HostArray, B: HostArray) -> HostArray:
    return np.einsum("ij,ij->i", rows @ B, rows)


def _candidates(rows: HostArray) -> list[HostArray]:
    """Matrices of unit norm, by power iteration within the semidefinite cone from a few starts."""
    lengths = np.einsum("ij,ij->i", rows, rows)
    starts = [np.eye(rows.shape[1]), *(np.outer(rows[i], rows[i]) for i in np.argsort(lengths)[-3:])]
    # Under row sampling all rows are equally long, and the worst B is one of them.
    candidates = [np.outer(row, row) / (row @ row) for row in rows[lengths > 0][:_PLAIN_ROWS]]
    for B in starts:
        for _ in range(8):
            if not B.any():
                break
            candidates.append(B / np.linalg.norm(B))
            forms = _forms(rows, candidates[-1])
            values, vectors = np.linalg.eigh(rows.T * (forms - forms.mean()) @ rows)
            B = vectors * values.clip(0) @ vectors.T
    return candidates


_complete_docstrings(globals())
