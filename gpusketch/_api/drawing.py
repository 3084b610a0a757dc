"""Sketches, their operators and their inverses, handed to the caller whole."""

import numpy as np
import scipy.sparse

from .._base.device import to_host
from .._base.memory import host_memory, require_memory
from .._base.types import FLOAT64, Array, DType, Operator
from .._data.checked import CheckedMatrix
from .._data.rows import require_one_part
from .._estimate.job import Stages
from .._estimate.loop import report_rejections
from .._sketch.families.base import sketch_work


def draw_sketches(stages: Stages, m: int, q: int | None, start: int) -> Array:
    """(q, m, d), or (m, d) if q is None."""
    matrix = stages.matrix
    source = stages.source
    count = q or 1
    rows = source.rows
    out = _allocate(matrix, (count, m, rows.d), rows.dtype)

    def work(sketches: range) -> None:
        part = source.sketches(m, sketches)
        if not bool(rows.backend.xp.isfinite(part).all()):
            matrix.require_finite()
            raise ValueError(f"the sketch overflows {rows.dtype}; rescale A, or convert it to float64")
        out[sketches.start - start : sketches.stop - start] = matrix.residence.deliver(part)

    size = source.batch_size(out[0].nbytes, sketch_work(stages.family, rows, m), count)
    rows.backend.run(work, range(start, start + count), size)
    return matrix.residence.deliver(out[0] if q is None else out)


def draw_operator(stages: Stages, m: int, number: int) -> Operator:
    root_weights = require_one_part(stages.matrix.rows, "operator()").root_weights
    operator = stages.source.operator(stages.matrix, m, number)
    from scipy.sparse.linalg import LinearOperator, aslinearoperator

    roots = np.ones(stages.matrix.rows.n) if root_weights is None else to_host(root_weights)
    if root_weights is not None:
        weights = scipy.sparse.diags_array(roots)
        operator = operator @ (aslinearoperator(weights) if isinstance(operator, LinearOperator) else weights)
    if stages.matrix.centre is None:
        return operator
    of_ones = operator @ np.ones((len(roots), 1))
    shares = roots[None] ** 2 / (roots @ roots)
    return aslinearoperator(operator) - aslinearoperator(of_ones) @ aslinearoperator(shares)


def draw_inverses(stages: Stages, m: int, q: int, start: int, correction: str | float) -> Array:
    matrix = stages.matrix
    out = _allocate(matrix, (q, matrix.rows.d, matrix.rows.d), FLOAT64)
    inverter = stages.inverter(m, correction)
    backend = matrix.rows.backend
    kept_counts = list[int]()

    def work(sketches: range) -> int:
        inverses, kept = inverter.inverses(sketches)
        whitener = backend.asarray(inverter.whitener)
        part = backend.matmul(backend.matmul(whitener, inverses.astype(whitener.dtype)), whitener.T).astype(FLOAT64)
        part = backend.xp.where(kept[:, None, None], (part + part.transpose(0, 2, 1)) / 2, np.nan)
        out[sketches.start - start : sketches.stop - start] = matrix.residence.deliver(part)
        return int(kept.sum())

    backend.run(work, range(start, start + q), inverter.batch_size(q), kept_counts.append)
    report_rejections(q, sum(kept_counts), m, tolerated=0, effect="given as NaN")
    return matrix.residence.deliver(out)


def _allocate(matrix: CheckedMatrix, shape: tuple[int, int, int], dtype: DType) -> Array:
    available = matrix.rows.backend.memory() if matrix.residence.device else host_memory()
    needed = shape[0] * shape[1] * shape[2] * dtype.itemsize
    fix = "lower q and go through the sketches with start=, or use inverse_covariance, which keeps only their sum"
    require_memory(f"a result of shape {shape}", needed, available, fix)
    return matrix.residence.xp.empty(shape, dtype)
