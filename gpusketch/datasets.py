"""Test matrices. Each is a float64 array, and `rng` is whatever `numpy.random.default_rng` takes."""

import numpy as np

from ._base.checks import check_integer, check_number
from ._base.types import HostArray, Seed

__all__ = ["coherent", "gaussian", "heavy_tailed", "ill_conditioned", "lower_bound"]


def gaussian(n: int, d: int, *, rng: Seed = None) -> HostArray:
    """Independent standard normal entries. The leverage is nearly uniform."""
    d = check_integer("d", d)
    return np.random.default_rng(rng).standard_normal((check_integer("n", n, minimum=d), d))


def heavy_tailed(n: int, d: int, *, df: float = 2.0, rng: Seed = None) -> HostArray:
    """Multivariate Student t rows with `df` degrees of freedom. A few rows hold much of the leverage."""
    df = check_number("df", df)
    generator = np.random.default_rng(rng)
    return gaussian(n, d, rng=generator) / np.sqrt(generator.chisquare(df, (n, 1)) / df)


def coherent(n: int, d: int, *, spikes: int | None = None, rng: Seed = None) -> HostArray:
    """Gaussian, except that each of the first `spikes` columns is 1 in one row and 0 elsewhere.

    Those rows have leverage 1. By default half of the columns, rounded up, are spikes.

    Examples
    --------
    >>> import gpusketch as gs
    >>> int((gs.leverage_scores(gs.datasets.coherent(100, 6, rng=0)) > 0.999).sum())
    3
    """
    generator = np.random.default_rng(rng)
    matrix = gaussian(n, d, rng=generator)
    spikes = (d + 1) // 2 if spikes is None else check_integer("spikes", spikes, minimum=0, maximum=d)
    matrix[:, :spikes] = 0
    matrix[generator.choice(n, spikes, replace=False), np.arange(spikes)] = 1
    return matrix


def ill_conditioned(n: int, d: int, *, condition: float = 1e8, rng: Seed = None) -> HostArray:
    """Random singular vectors, and singular values that fall geometrically from 1 to 1 / condition."""
    if check_number("condition", condition) < 1:
        raise ValueError(f"condition must be at least 1, got condition={condition}")
    generator = np.random.default_rng(rng)
    left, right = (np.linalg.qr(gaussian(rows, d, rng=generator))[0] for rows in (n, d))
    return left @ (np.geomspace(1, 1 / condition, d)[:, None] * right)


def lower_bound(d: int) -> HostArray:
    """The 2d×d matrix with AᵀA = I on which uniform row sampling keeps a bias of order d / m under any scalar.

    Each column is split between two rows: evenly, except that the first is split 1/4 to 3/4.
    """
    matrix = np.repeat(np.eye(check_integer("d", d)), 2, axis=0) * np.sqrt(0.5)
    matrix[:2, 0] = np.sqrt([0.25, 0.75])
    return matrix
