"""The rows and residuals that a caller passes beside an `Estimate`, checked against it."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.device import to_host
from ..._base.types import FLOAT64, HostArray
from ..._data.centring import about_mean
from ..._data.checked import CheckedMatrix, check_matrix
from ..._data.foreign import check_same_index, pandas_index
from ..._data.inputs import as_values, check_names
from ..._estimate.results.estimate import error_bound
from ..._estimate.results.record import Record, beside
from ..._linalg.roots import InverseRoot
from ..._linalg.targets import SPECTRAL
from .fitted_rows import FittedRows, rounding_margin


class EstimatedRows(NamedTuple):
    fitted: FittedRows
    residuals: HostArray  # as they were given


def estimated_rows(record: Record, X: Any, residuals: Any, weights: Any, confidence: float) -> EstimatedRows:
    check_same_index(X=X, residuals=residuals, weights=weights)
    matrix = check_matrix(X, weights=weights, name="X")
    _require_same_data(record, matrix, weights)
    rows = matrix.rows if record.mean is None else about_mean(matrix.rows, record.mean)
    values = to_host(as_values(residuals, "residuals", rows.n, per="row of X"))
    roots = np.ones(rows.n) if weights is None else np.sqrt(to_host(as_values(weights, "weights", rows.n)))
    root = beside(record.root, rows).astype(FLOAT64, copy=False)
    ridge = record.settings["ridge"]
    fitted = FittedRows(
        rows=rows,
        root=InverseRoot(rows.algebra, rows.algebra.put(root)),
        error=error_bound(record, SPECTRAL, confidence) + rounding_margin(record.rounding),
        is_exact=record.route == "exact",
        residuals=roots * values,
        count=int(np.count_nonzero(roots)),
        parameters=record.rank + (record.mean is not None) - (ridge * record.squared_length if ridge else 0.0),
        index=pandas_index(X, residuals),
        ridge=ridge,
        intercept_leverage=None if record.mean is None else roots**2 / record.weight,
    )
    leverage = fitted.plain_leverage
    if not np.isfinite(leverage).all():
        matrix.require_finite()
    if abs(leverage.sum() - fitted.parameters) > (2 * fitted.error + 1e-6) * rows.d:
        raise ValueError(
            f"X does not belong to this estimate: its leverage adds up to {leverage.sum():.6g}, and not to "
            f"{fitted.parameters:.6g}; pass the matrix and the weights= that the estimate was made from"
        )
    if weights is None and record.settings["weights"] is not None:
        # The weights have been multiplied in, so a row of weight 0 has become all zeros.
        fitted = fitted.counting(int(np.count_nonzero((leverage > 0) | (values != 0))))
    if fitted.count <= fitted.parameters:
        raise ValueError(f"X has {fitted.count} rows for as many coefficients, so its residuals say nothing; add rows")
    return EstimatedRows(fitted, values)


def _require_same_data(record: Record, matrix: CheckedMatrix, weights: Any) -> None:
    shape = tuple(record.settings["shape"])
    found = (matrix.rows.n, matrix.rows.d)
    if found != shape:
        raise ValueError(f"X must be the matrix of the estimate, of shape {shape}, got shape {found}")
    check_names(matrix.labels.columns, record.columns, "X")
    stored = record.settings["fingerprint"], record.settings["weights"]
    differ_in_weights = matrix.fingerprints.matrix == stored[0] and matrix.fingerprints != stored
    if differ_in_weights and not _are_ones(weights, stored[1], shape[0]):
        raise ValueError(
            "weights must be those that the estimate was made with: pass the same weights=, "
            "or X and residuals each times the square root of the weights"
        )


def _are_ones(weights: Any, stored: str | None, n: int) -> bool:
    """Whether one side has no weights, and the other has weights of 1."""
    if weights is None:
        return check_matrix(np.broadcast_to(0.0, (n, 1)), weights=np.ones(n)).fingerprints.weights == stored
    return stored is None and bool((as_values(weights, "weights", n) == 1).all())
