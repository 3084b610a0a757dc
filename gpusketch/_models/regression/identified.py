"""Which new rows a fit with dependent columns can predict: those that lie in the span of its own rows."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._base.device import is_sparse, to_host
from ..._base.types import FLOAT64, HostArray
from ..._data.passes import column_squares_of
from ..._data.rows import Rows, RowSet

_PROBES = 2  # random null vectors. A row outside the span is orthogonal to both only by a rare chance
_MARGIN = 100  # over the largest cosine that rounding has left in the fit's own rows
_LEAST_COSINE, _LARGEST_COSINE = 1e-8, 1e-3


class NullTest(NamedTuple):
    vectors: HostArray  # null vectors, of length 1 for columns of length 1
    scale: HostArray  # the columns' lengths
    limit: float  # on the cosine between a row and any of them

    @classmethod
    def of(cls, rows: RowSet[object], null: HostArray) -> "NullTest":
        lengths = np.sqrt(to_host(rows.sum(column_squares_of)))
        scale = np.where(lengths > 0, lengths, 1.0)
        units = null / np.linalg.norm(null * scale[:, None], axis=0)
        vectors = units @ np.random.default_rng(0).standard_normal((null.shape[1], _PROBES))
        test = cls(vectors / np.linalg.norm(vectors * scale[:, None], axis=0), scale, 0.0)
        own = max(rows.each(_largest_cosine, test))
        return test._replace(limit=min(max(_MARGIN * own, _LEAST_COSINE), max(_LARGEST_COSINE, 2 * own)))

    def cosines(self, rows: Rows[object], span: range) -> HostArray:
        block: Any = to_host(rows.block(span, FLOAT64))
        if is_sparse(block):
            units = scipy.sparse.csr_array(
                (block.data / self.scale[block.indices], block.indices, block.indptr), block.shape
            )
            lengths = np.sqrt(units.power(2) @ np.ones(rows.d))
        else:
            lengths = np.linalg.norm(block / self.scale, axis=1)
        return np.hypot(*(block @ self.vectors).T) / np.where(lengths > 0, lengths, 1.0)


def _largest_cosine(rows: Rows[object], test: NullTest) -> float:
    found: list[float] = []

    def work(span: range) -> float:
        roots = to_host(rows.weights_in(span))
        return float((test.cosines(rows, span) * (1 if roots is None else roots > 0)).max())

    rows.backend.run(work, range(rows.n), 4 * rows.block_rows(), found.append)
    return max(found)
