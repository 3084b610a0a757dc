"""What both solvers need from a sketched inverse."""

import numpy as np

from .._base.types import HostArray
from .._leverage.factor import Factor


def within_row_space(root: HostArray, factor: Factor) -> HostArray:
    """Remove the null space of A from the steps, so that they lead to the solution of least norm."""
    if not factor.null.size:
        return root
    null = factor.null * factor.scale[:, None]
    # Rounding noise in a short column's entry would swamp the direction once the scaling is undone.
    null[np.abs(null) < 1e-15 * factor.amplification] = 0
    basis = np.linalg.qr(null / factor.scale[:, None])[0]
    return root - basis @ (basis.T @ root)
