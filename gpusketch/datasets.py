"""Test matrices. Each is a float64 array, and `rng` is whatever `numpy.random.default_rng` takes."""

import numpy as np

from ._base.checks import check_integer, check_number
from ._base.docstrings import complete_docstrings as _complete_docstrings
from ._base.types import HostArray, Seed

__all__ = ["coherent", "gaussian", "heavy_tailed", "ill_conditioned", "lower_bound"]


def gaussian(n: int, d: int, *, rng: Seed = None) -> HostArray:
    """Independent standard normal entries. The leverage is nearly uniform.

    Parameters
    ----------
    n, d : int
        The shape.

    Returns
    -------
    array, (n, d)
        In float64.

    Examples
    --------
    >>> import gpusketch as gs
    >>> gs.datasets.gaussian(100, 3, rng=0).shape
    (100, 3)
    """
    d = check_integer("d", d)
    return np.random.default_rng(rng).standard_normal((check_integer("n", n, minimum=d), d))


def heavy_tailed(n: int, d: int, *, df: float = 2.0, rng: Seed = None) -> HostArray:
    """Multivariate Student t rows with `df` degrees of freedom. A few rows hold much of the leverage.

    Parameters
    ----------
    n, d : int
        The shape.
    df : float
        Fewer give heavier tails.

    Returns
    -------
    array, (n, d)
        In float64.

    Examples
    --------
    >>> import gpusketch as gs
    >>> bool(gs.leverage_scores(gs.datasets.heavy_tailed(1000, 3, df=1, rng=0)).max() > 0.5)
    True
    """
    df = check_number("df", df)
    generator = np.random.default_rng(rng)
    return gaussian(n, d, rng=generator) / np.sqrt(generator.chisquare(df, (n, 1)) / df)


def coherent(n: int, d: int, *, spikes: int | None = None, rng: Seed = None) -> HostArray:
    """Gaussian, except that each of the first `spikes` columns is 1 in one row and 0 elsewhere.

    Those rows have leverage 1.

    Parameters
    ----------
    n, d : int
        The shape.
    spikes : int, optional
        By default half of the columns, rounded up.

    Returns
    -------
    array, (n, d)
        In float64.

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
    """Random singular vectors, and singular values that fall geometrically from 1 to 1 / condition.

    Parameters
    ----------
    n, d : int
        The shape.
    condition : float
        The condition number.

    Returns
    -------
    array, (n, d)
        In float64.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> round(np.linalg.cond(gs.datasets.ill_conditioned(50, 4, condition=1000, rng=0)))
    1000
    """
    if check_number("condition", condition) < 1:
        raise ValueError(f"condition must be at least 1, got condition={condition}")
    generator = np.random.default_rng(rng)
    left, right = (np.linalg.qr(gaussian(rows, d, rng=generator))[0] for rows in (n, d))
    return left @ (np.geomspace(1, 1 / condition, d)[:, None] * right)


def lower_bound(d: int) -> HostArray:
    """The 2d×d matrix with AᵀA = I on which uniform row sampling keeps a bias of order d / m under any scalar.

    Each column is split between two rows: evenly, except that the first is split 1/4 to 3/4.

    Parameters
    ----------
    d : int
        The number of columns.

    Returns
    -------
    array, (2·d, d)
        In float64.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> np.allclose(gs.gram(gs.datasets.lower_bound(3)), np.eye(3))
    True
    """
    matrix = np.repeat(np.eye(check_integer("d", d)), 2, axis=0) * np.sqrt(0.5)
    matrix[:2, 0] = np.sqrt([0.25, 0.75])
    return matrix


_complete_docstrings(globals())
