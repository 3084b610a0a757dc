"""A small, plain linear regression in one straight run. Most of its time would otherwise be the choice of a route.

It takes only what leaves nothing to decide: float64 arrays that are finite, well-conditioned and not fitted exactly.
"""

import math
from typing import Any

import numpy as np
import scipy.linalg.lapack

from ..._base.types import FLOAT64
from ..._linalg.factor import EPSILON
from .design import Coding
from .fitted_rows import rounding_margin
from .goodness import Goodness
from .result import Regression
from .statistic import Statistic

_MOST_ENTRIES = 2**14  # Beyond, the products themselves take longer than the general route's overhead.
_LARGEST_SQUARE = 1e100  # of a column's length, either way
_LEAST_RESIDUAL = 1e-6  # of y's squared length. A closer fit needs the general route's refinement
_MOST_AMPLIFICATION = 100.0  # Its square times eps is then well below what counts as exact there.


def small_fit(X: Any, y: Any, intercept: bool, errors: str) -> Regression | None:
    """None for anything else."""
    if not (type(X) is type(y) is np.ndarray and X.dtype == y.dtype == FLOAT64 and X.ndim == 2):
        return None
    n, given = X.shape
    if (
        y.shape != (n,)
        or not 0 < X.size <= _MOST_ENTRIES
        or n <= 2 * given + 2
        or errors not in ("classical", "HC0", "HC1")
    ):
        return None
    constants = X[0, (X[0] == X).all(axis=0)].tolist()
    if constants != [1.0] and (constants or not intercept):
        return None
    coding = Coding(None, (None,) * given, intercept=not constants)
    d = given + coding.intercept
    both = np.ones((d + 1, n))
    both[coding.intercept : d], both[d] = X.T, y
    with np.errstate(all="ignore"):
        gram = both @ both.T
    squares = gram.diagonal()
    if not all(1 / _LARGEST_SQUARE < square < _LARGEST_SQUARE for square in squares.tolist()):
        return None
    upper, status = scipy.linalg.lapack.dpotrf(gram[:d, :d])
    whitener = upper if status else scipy.linalg.lapack.dtrtri(upper)[0]
    variances = (whitener * whitener).sum(axis=1)
    if status or not (squared_amplification := float(variances @ squares[:d])) < _MOST_AMPLIFICATION**2:
        return None

    # The residuals are taken from the orthonormal basis twice, which is one step of refinement.
    basis = whitener.T @ both[:d]
    along = basis @ y
    residuals = y - along @ basis
    along += (correction := basis @ residuals)
    residuals -= correction @ basis
    if not (deviance := float(residuals @ residuals)) > _LEAST_RESIDUAL * squares[d]:
        return None
    noise = scale = math.sqrt(deviance / (n - d))
    middle = None
    if errors != "classical":
        terms = basis * (residuals / noise)
        middle, influences = terms @ terms.T, whitener @ terms
        variances = (influences * influences).sum(axis=1)
        scale *= math.sqrt(n / (n - d)) if errors == "HC1" else 1.0
    values = np.sqrt(variances) * scale
    rounding = rounding_margin(EPSILON * squared_amplification)
    spread = y - y.sum() / n
    inference = {"root": whitener * scale, "middle": middle, "noise": noise, "effects": np.empty(0), "null": None}
    goodness = Goodness(
        deviance, 1 - deviance / float(spread @ spread), -n * (math.log(2 * math.pi * deviance / n) + 1) / 2
    )
    return Regression(
        coefficients=whitener @ along,
        standard_errors=Statistic(values, rounding, (values / (1 + rounding), values * (1 + rounding))),
        n=n,
        df_resid=n - d,
        dropped=(),
        converged=True,
        family="gaussian",
        errors=errors,
        route="exact",
        _layout=coding.plain,
        _focus=tuple(range(d)),
        _backend="auto",
        _inference=inference | goodness._asdict() | {"n_clusters": None},
    )
