"""How far rounding can move the Gram matrix of unit columns, in the spectral norm."""

import math

import numpy as np

from .._base.types import DType

# If the products in a sum are all equal, their roundings share a sign, and come to about this many eps for each.
_SYSTEMATIC_ROUNDING = 1 / 8
# In eps: about what the probes of `mended` report for normal rows with a geometric spectrum, at d = 384 and 1,024.
# These only choose a route.
_USUAL_OF_SUMS, _USUAL_OF_CHOLESKY = 3, 13


def gram_noise(dtype: DType, longest_sum: float, d: int, correlation: float) -> float:
    """At worst. `correlation` is the length of that matrix's longest row.

    Equal products make each entry err in proportion to itself. The signs differ from entry to entry, so the norm of
    those errors goes with the longest row. Other roundings are independent, and a d×d matrix of them has a norm of
    about 2·√d.
    """
    systematic = _SYSTEMATIC_ROUNDING * longest_sum * correlation
    return float(np.finfo(dtype).eps) * (systematic + 2 * math.sqrt(d))


def usual_noise(sum_dtype: DType, cholesky_dtype: DType) -> float:
    of_sums = _USUAL_OF_SUMS * float(np.finfo(sum_dtype).eps)
    return of_sums + _USUAL_OF_CHOLESKY * float(np.finfo(cholesky_dtype).eps)
