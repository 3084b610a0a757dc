"""A fit's rows under an estimate: their leverage, and the sandwich of their residuals, each with its bounds."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._averaging.targets import SPECTRAL
from .._base.device import to_host
from .._base.errors import warn
from .._base.types import FLOAT64, HostArray, lazy
from .._matrix.centring import about_mean
from .._matrix.checked import check_matrix
from .._matrix.foreign import check_same_index, is_pandas
from .._matrix.inputs import Labels, as_values, check_names
from .._matrix.passes import gram_of, require_finite, squared_norms_of
from .._matrix.rows import Rows, RowSet, Targets
from .estimate import error_bound
from .record import Record

_NAMED_ROWS = 10


class Bounded(NamedTuple):
    value: HostArray
    low: HostArray
    high: HostArray


def _reweighted(rows: Rows[Targets]) -> Rows[Targets]:
    values = rows.facts.values
    return replace(rows, root_weights=values if rows.root_weights is None else values * rows.root_weights)


@dataclass(frozen=True)
class FittedRows:
    record: Record
    rows: RowSet[object]
    residuals: HostArray
    root_weights: HostArray
    error: float  # spectral
    index: Any  # the rows' pandas labels, or None

    @property
    def parameters(self) -> float:
        """The trace of the hat matrix."""
        ridge = self.record.settings["ridge"]
        return self.rows.d + (self.record.mean is not None) - (ridge * self.record.squared_length if ridge else 0.0)

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.root_weights))

    @lazy
    def leverage(self) -> Bounded:
        values = np.asarray(to_host(self.rows.collect(squared_norms_of, self.record.root_beside(self.rows), FLOAT64)))
        if not np.isfinite(values).all():
            self.rows.each(require_finite, Labels("X", self.record.columns))
        if self.record.mean is not None:  # centring stands for an intercept
            values = values + self.root_weights**2 / self.record.weight
        if abs(values.sum() - self.parameters) > (2 * self.error + 1e-6) * self.rows.d:
            raise ValueError(
                f"X does not belong to this estimate: its leverage adds up to {values.sum():.6g}, and not to "
                f"{self.parameters:.6g}; pass the matrix and the weights= that the estimate was made from"
            )
        return Bounded(*(np.minimum(values * factor, 1.0) for factor in (1, 1 / (1 + self.error), 1 + self.error)))

    def slack(self, effect: str) -> Bounded:
        """1 - leverage, which is NaN for a row that may have leverage 1."""
        leverage = self.leverage
        alone = np.flatnonzero(leverage.high == 1)
        if len(alone):
            names = [repr(name) for name in (alone if self.index is None else self.index[alone])[:_NAMED_ROWS].tolist()]
            rows = (
                f"row {names[0]} has"
                if len(alone) == 1
                else f"rows {', '.join(names)}{', ...' * (len(alone) > _NAMED_ROWS)} have"
            )
            doubt = "" if self.record.sums is None else " as far as this estimate can tell (lower tol to see more)"
            warn(f"{rows} leverage 1{doubt}, so {effect}; drop such rows, and any column that they alone carry")
        return Bounded(
            *(np.where(leverage.high == 1, np.nan, 1 - x) for x in (leverage.value, leverage.high, leverage.low))
        )

    def sandwich(self, factors: HostArray) -> tuple[HostArray, HostArray]:
        """The square roots of the diagonal of Q·Xᵀ·diag(w·e·factor)²·X·Q, and how far Q's error can move each."""
        sizes = np.abs(self.root_weights * self.residuals * factors)
        root, unit = to_host(self.record.root), sizes.max() or 1.0
        meat = to_host(self.rows.with_targets(sizes / unit, "residuals")[0].map(_reweighted).sum(gram_of, root))
        reach = self.error * math.sqrt(np.linalg.eigvalsh(meat)[-1]) * np.linalg.norm(root, axis=1)
        return unit * np.sqrt(np.einsum("ij,ij->i", root @ meat, root).clip(0)), unit * reach


def fitted_rows(record: Record, X: Any, residuals: Any, weights: Any, confidence: float) -> FittedRows:
    check_same_index(X=X, residuals=residuals, weights=weights)
    matrix, shape = check_matrix(X, weights=weights, name="X"), tuple(record.settings["shape"])
    if (matrix.rows.n, matrix.rows.d) != shape:
        raise ValueError(
            f"X must be the matrix of the estimate, of shape {shape}, got shape {matrix.rows.n, matrix.rows.d}"
        )
    check_names(matrix.labels.columns, record.columns, "X")
    stored = record.settings["fingerprint"], record.settings["weights"]
    if (
        matrix.fingerprints.matrix == stored[0]
        and matrix.fingerprints != stored
        and not _are_ones(weights, stored[1], shape[0])
    ):
        raise ValueError(
            "weights must be those that the estimate was made with: pass the same weights=, "
            "or X and residuals each times the square root of the weights"
        )
    values = to_host(as_values(residuals, "residuals", shape[0], per="row of X"))
    roots = np.ones(shape[0]) if weights is None else np.sqrt(to_host(as_values(weights, "weights", shape[0])))
    # For an exact estimate, the margin is what keeps rounding from passing for 1 - leverage.
    error = error_bound(record, SPECTRAL, confidence) + 10 * record.rounding + 1e-13
    index = next((x.index for x in (X, residuals) if is_pandas(x, "DataFrame") or is_pandas(x, "Series")), None)
    rows = matrix.rows if record.mean is None else about_mean(matrix.rows, record.mean)
    return FittedRows(record, rows, values, roots, error, index)


def _are_ones(weights: Any, stored: str | None, n: int) -> bool:
    """Whether one side has no weights, and the other has weights of 1."""
    if weights is None:
        return check_matrix(np.broadcast_to(0.0, (n, 1)), weights=np.ones(n)).fingerprints.weights == stored
    return stored is None and bool((as_values(weights, "weights", n) == 1).all())
