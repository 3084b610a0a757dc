"""Products of d×d matrices on the pool, for use inside `small_algebra`."""

import numpy as np
from numpy.typing import ArrayLike

from .._base.threads import run_in_threads
from .._base.types import HostArray

_PANEL = 256  # columns: wide enough for BLAS's full speed, and narrow enough to skip most of a triangle's zeros
POWER_STEPS = 6  # they give a norm to within some tens of percent, which is all that a threshold needs


def _support(used: ArrayLike) -> range:
    places = np.flatnonzero(used)
    return range(places[0], places[-1] + 1) if len(places) else range(0)


def product(left: HostArray, right: HostArray) -> HostArray:
    """left @ right. Most whiteners are triangular, so it passes over panels of zeros."""
    if len(left) * right.size <= 2**25:
        return left @ right
    out = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    panels = [slice(at, at + _PANEL) for at in range(0, right.shape[1], _PANEL)]
    supports = [_support(right[:, panel].any(axis=1)) for panel in panels]

    def work(rows: range) -> None:
        block = left[rows.start : rows.stop]
        own = range(len(right)) if block[:, 0].any() else _support(block.any(axis=0))
        for panel, other in zip(panels, supports, strict=True):
            inner = slice(max(own.start, other.start), min(own.stop, other.stop))
            np.matmul(block[:, inner], right[inner, panel], out=out[rows.start : rows.stop, panel])

    run_in_threads(work, range(len(left)), max(_PANEL, 2**26 // right.size, len(left) // 8), id)
    return out


def outer_product(root: HostArray) -> HostArray:
    """root @ root.T, exactly symmetric."""
    d = len(root)
    out = np.empty((d, d), root.dtype)

    def work(rows: range) -> None:
        at = slice(rows.start, rows.stop)
        # In an upper triangular root, these rows start further right than all those above.
        first = 0 if root[at, :1].any() else _support(root[at].any(axis=0)).start
        block = root[at, first:]
        out[at, at] = block @ block.T
        np.matmul(block, root[: rows.start, first:].T, out=out[at, : rows.start])
        out[: rows.start, at] = out[at, : rows.start].T
        out[at, at] = (out[at, at] + out[at, at].T) / 2

    run_in_threads(work, range(d), max(_PANEL // 2, d // 16), id)
    return out


def spectral_norm(matrix: HostArray) -> float:
    """Roughly, by power iteration from the longest row."""
    vector = matrix[np.einsum("ij,ij->i", matrix, matrix).argmax()]
    for _ in range(POWER_STEPS):
        vector = (matrix @ (vector / np.linalg.norm(vector))) @ matrix
    return float(np.sqrt(np.linalg.norm(vector)))
