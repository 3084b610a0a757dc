"""The caller's rows, without those that fixed effects leave nothing to learn from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ..._backends.numpy_backend import NumpyBackend
from ..._base.device import entries_of, to_host
from ..._base.types import FLOAT64, HostArray
from ..._data.checked import CheckedMatrix, check_matrix
from ..._data.dask_frames import is_partitioned, partitioned
from ..._data.dummies import Coded, FactorTable, factor_table, label_columns, width_in
from ..._data.foreign import is_dask_frame, pandas_index
from ..._data.inputs import Labels, NamedArray, as_non_negative, as_values, check_matrix_shape, column_names
from ..._data.rows import Targets, plain_rows
from .effects import absorbed_positions, informative_rows, parameters_in
from .families import ModelFamily
from .fit import Clusters
from .goodness import root_weights_of


@dataclass(frozen=True)
class EstimationSample:
    X: Any
    y: Any
    weights: Any
    offset: Any
    cluster: Any
    index: Any  # the rows' pandas labels
    absorbed: tuple[int, ...] = ()  # the positions of the fixed effects
    effects: tuple[Coded, ...] = ()

    @classmethod
    def of(
        cls, X: Any, y: Any, weights: Any, offset: Any, cluster: Any, absorb: Any, family: ModelFamily
    ) -> "EstimationSample":
        whole = cls(X, y, weights, offset, cluster, pandas_index(X, y))
        if absorb is None:
            return whole
        if is_dask_frame(X):
            absorbed = absorbed_positions(absorb, tuple(X.columns), len(X.columns))
            return whole._absorbing(partitioned(X, "X", absorbed), absorbed, family) if absorbed else whole
        shape = X.shape if hasattr(X, "shape") else np.shape(X)
        check_matrix_shape(shape, "X")
        absorbed = absorbed_positions(absorb, column_names(X), shape[1])
        return whole._absorbing(factor_table(X, "X", absorbed), absorbed, family) if absorbed else whole

    def _absorbing(self, table: FactorTable, absorbed: tuple[int, ...], family: ModelFamily) -> "EstimationSample":
        n = table.shape[0]
        y = to_host(
            as_values(self.y if family.loss is None else family.loss.coded(self.y, "y"), "y", n, per="row of X")
        )
        weights = None if self.weights is None else to_host(as_non_negative(self.weights, "weights", n))
        offset = None if self.offset is None else to_host(as_values(self.offset, "offset", n, per="row of X"))
        ways = None if self.cluster is None else label_columns(self.cluster, "cluster", n)
        if family.loss and family.loss.check_targets:  # A message must give the row's number among all of them.
            family.loss.check_targets(plain_rows(NumpyBackend(), y[:, None], FLOAT64).knowing(Targets(y)))
        has_weight = np.ones(n, bool) if weights is None else weights > 0
        effects = table.factors_at(absorbed)
        kept = informative_rows(effects, y.clip(0) if family.limits else y, has_weight, family.limits)
        if kept.all():
            return EstimationSample(table, y, weights, offset, ways, self.index, absorbed, tuple(effects))

        _require_finite(table)
        table = table.of_rows(kept)
        return EstimationSample(
            X=table,
            y=y[kept],
            weights=None if weights is None else weights[kept],
            offset=None if offset is None else offset[kept],
            cluster=None if ways is None else [way.of_rows(kept) for way in ways],
            index=np.flatnonzero(kept) if self.index is None else self.index[kept],
            absorbed=absorbed,
            effects=tuple(effect.of_rows(kept) for effect in effects),
        )

    def clusters(self, matrix: CheckedMatrix) -> tuple[tuple[Clusters, ...], HostArray | None]:
        """For each way of clustering; and which rows have any weight, unless all have."""
        if self.cluster is None:
            return (), None
        ways = self.cluster if self.absorbed else label_columns(self.cluster, "cluster", matrix.rows.n)
        has_weight = None if self.weights is None else np.asarray(to_host(matrix.rows.collect(root_weights_of))) > 0
        found = tuple(Clusters.of(way.codes, has_weight) for way in ways)
        if min(way.number for way in found) < 2:
            raise ValueError("cluster has only one label, and clustered errors need two or more; use errors='HC1'")
        return found, has_weight

    def parameters(self, regressors: int, clusters: Sequence[Clusters] = ()) -> int | None:
        """Those that count against the degrees of freedom. It is None without fixed effects, where the rank does."""
        return regressors + parameters_in(list(self.effects), [way.codes for way in clusters]) if self.effects else None


def _require_finite(table: FactorTable) -> None:
    """Also in the rows that are left out, and while the rows still have their own numbers."""
    if is_partitioned(table):
        if not all(isinstance(part, Coded) or np.isfinite(part).all() for part in cast(Any, table).outline.parts):
            check_matrix(cast(Any, table).with_dummies(), name="X").require_finite()
        return
    for start, part in table.with_starts():
        if not isinstance(part, Coded) and not np.isfinite(entries_of(part)).all():
            labels = [Labels("X", table.column_names).column(start + k) for k in range(width_in(part))]
            check_matrix(
                NamedArray(part if part.ndim == 2 else part[:, None], tuple(labels)), name="X"
            ).require_finite()
