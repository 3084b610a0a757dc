"""A Gram matrix that was added up elsewhere, as an accumulator's state."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._backends.algebra import HOST
from ..._backends.choice import LOADERS
from ..._backends.protocol import BLAS_SUM, Precision
from ..._base.device import on_device, to_host
from ..._base.types import FLOAT64, HostArray, is_half
from ..._data.inputs import Residence, as_real_array, as_stored_array, column_names, working_dtype
from ..._linalg.factorize import gram_noise
from .lean import LeanSum
from .stack import StackState, StackSums
from .state import State
from .tally import Tally

_SLACK = 100  # times the rounding of a sum, before a matrix counts as no Gram matrix


def state_from(gram: Any, n: Any, mean: Any) -> State | StackState:
    given = as_stored_array(gram, "gram")
    shape = tuple(given.shape)
    if len(shape) not in (2, 3) or shape[-1] != shape[-2] or 0 in shape:
        raise ValueError(f"gram must be a square matrix, or a stack of them, got shape {shape}")
    if is_half(given.dtype):
        raise TypeError("gram is in half precision, which keeps too few digits to invert; add it up in float32")
    dtype, d = working_dtype(given.dtype), shape[-1]
    weights = to_host(as_real_array(n, "n")).astype(FLOAT64)
    if weights.shape not in ((), (1,), shape[:-2]) or not (np.isfinite(weights) & (weights > 0)).all():
        raise ValueError(f"n must be the positive number of rows, or their total weight, got n={n!r:.80}")
    means = np.zeros(shape[:-1]) if mean is None else to_host(as_real_array(mean, "mean")).astype(FLOAT64)
    if means.shape != shape[:-1] or not np.isfinite(means).all():
        raise ValueError(f"mean must be finite and have the shape {shape[:-1]}, got shape {means.shape}")
    terms = int(min(weights.max() + 1, BLAS_SUM))
    total = _checked(to_host(given).astype(FLOAT64), _SLACK * gram_noise(dtype, terms, d, math.sqrt(d)))
    residence = Residence(on_device(given))
    if len(shape) == 3:
        weights = np.broadcast_to(weights, shape[:1]).copy()
        counts = np.ceil(weights).astype(np.int64)
        sums = StackSums(
            residence.deliver(total), means, weights, counts, dtype, dtype, 0.0, terms, 0, "numpy", residence.device
        )
        return StackState(shape[0], mean is not None, "auto", Precision.of(dtype), sums)
    tally = Tally.of_sum(math.ceil(weights.item()), weights.item(), means, dtype)
    algebra = LOADERS["cuda"]().for_size(d).algebra if residence.device else HOST
    tally = replace(tally, columns=column_names(gram), device=residence.device)
    return State.of_sum(tally, LeanSum(algebra.put(total.astype(dtype)), terms, 0, algebra), mean is not None)


def _checked(gram: HostArray, rounding: float) -> HostArray:
    """Exactly symmetric. `rounding` is what it may be off by, for columns of unit length."""
    if not np.isfinite(gram).all():
        raise ValueError("gram holds NaN or infinity; check the rows, or add them up in float64")
    squares = abs(gram.diagonal(0, -2, -1))
    scale = np.sqrt(np.where(squares > 0, squares, 1.0))
    unit = gram / scale[..., None] / scale[..., None, :]
    if abs(unit - unit.swapaxes(-1, -2)).max() > rounding:
        raise ValueError("gram is not symmetric; pass the whole of A.T @ A, with both of its triangles")
    try:
        np.linalg.cholesky(unit + rounding * np.eye(gram.shape[-1]))
    except np.linalg.LinAlgError:
        raise ValueError(
            "gram has a negative eigenvalue, so it is no A.T @ A; if the mean was taken out afterwards, "
            "centre the rows before the product, or work in float64"
        ) from None
    return np.asarray((gram + gram.swapaxes(-1, -2)) / 2)
