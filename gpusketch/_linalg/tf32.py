"""Whether a Gram matrix may be made in TF32, as a few of its rows tell before the work is done."""

import math

import numpy as np

from .._backends.protocol import TF32_EPSILON
from .._base.types import FLOAT32
from .._data.passes import rows_at
from .._data.rows import Rows, RowSet, plain_rows
from .rounded import RoundedGram, has_quick_float32

_SAMPLE_ROWS = 4  # for each column
_FEWEST_ROWS = 16  # for each column; with fewer, the sample's factor would cost what TF32 saves
# A sample's singular values spread over (1 ± √(d / rows)) times the true ones (Marchenko and Pastur).
_SAMPLE_SPREAD = (1 + math.sqrt(1 / _SAMPLE_ROWS)) / (1 - math.sqrt(1 / _SAMPLE_ROWS))


def tf32_is_promising(rows: RowSet[object], ridge: float, allowed: float) -> bool:
    """The factor that is made in TF32 shows the true conditioning, and has the last word."""
    if not isinstance(rows, Rows) or not has_quick_float32(rows) or rows.backend.with_tf32() is None:
        return False
    # Half precision is multiplied as it is, which is both faster and exact.
    if allowed <= TF32_EPSILON or rows.n < _FEWEST_ROWS * rows.d or rows.data.dtype != FLOAT32:
        return False
    count = _SAMPLE_ROWS * rows.d
    xp = rows.backend.xp
    sample = rows_at(rows, np.arange(count) * rows.n // count)
    # A long row would stand for many in so small a sample, so none counts for more than the mean.
    lengths = rows.backend.squared_norms(sample)
    roots = xp.sqrt(xp.minimum(lengths.mean() / lengths, 1.0))
    gram = RoundedGram.of(plain_rows(rows.backend, sample * roots[:, None], FLOAT32), FLOAT32)
    factor = gram.rough_factor(gram.queued(ridge * count / rows.n))
    return factor is not None and factor.tf32_rounding / _SAMPLE_SPREAD <= allowed
