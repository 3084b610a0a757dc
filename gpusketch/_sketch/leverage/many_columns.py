"""Leverage scores with no d×d matrix.

The scores are the diagonal of the hat matrix H, which is a projection. So for a vector z of random signs, the square
of entry i of H·z has the score as its mean. Each H·z is one least-squares fit, and many are averaged.
"""

import math
from typing import NamedTuple

from ..._base.device import to_host
from ..._base.progress import progress_bar
from ..._base.random import Batch, Law, Stream, random_values
from ..._base.types import FLOAT64, Array, HostArray
from ..._data.checked import CheckedMatrix
from ..._data.passes import product_rows, squared_norms_of
from ..._data.rows import Rows, RowSet
from ..._linalg.sparse_equations import SparseEquations
from .scores import Scores, with_zero_scores

_GROUP = 32  # probes that are solved for together
_GROUP_BYTES = 2**25  # for one (d, probes) array


class Probed(NamedTuple):
    rows: RowSet[Scores]
    converged: bool


def probes_in(rows: Rows[object], span: range, batch: Batch, law: Law, probes: range) -> Array:
    """Random values for each of some rows, which are the same in every pass."""
    return rows.backend.fill(batch, law, range(rows.offset + span.start, rows.offset + span.stop), probes, FLOAT64)


def transposed_probes_of(rows: Rows[object], batch: Batch, law: Law, probes: range) -> HostArray:
    def work(span: range) -> Array:
        return rows.transposed_times(span, probes_in(rows, span, batch, law, probes))

    return to_host(rows.backend.sum(work, range(rows.n), product_rows(rows, len(probes))))


def _with_more(rows: Rows[Scores], basis: HostArray) -> Rows[Scores]:
    return rows.knowing(Scores(rows.facts.values + squared_norms_of(rows, basis, FLOAT64)))


def probed_scores(matrix: CheckedMatrix, probes: int, key: int, progress: bool | None) -> Probed:
    rows = matrix.rows
    equations = SparseEquations(matrix)
    signs = Batch(key, 2**30, stream=Stream.PROJECTION)
    scored = rows.map(with_zero_scores)

    def solve(group: range) -> HostArray:
        right = rows.sum(transposed_probes_of, signs, Law.SIGN, group)
        if matrix.ridge:  # as if A had the rows of √ridge·I below it
            right += math.sqrt(matrix.ridge) * random_values(signs.on(Stream.PILOT), Law.SIGN, range(rows.d), group)
        return equations.solve(right) / math.sqrt(probes)

    with progress_bar(progress, probes, unit="probe") as bar:

        def add(basis: HostArray) -> None:
            nonlocal scored
            scored = scored.map(_with_more, basis)
            bar.update(basis.shape[1])

        rows.backend.run(solve, range(probes), min(_GROUP, max(4, _GROUP_BYTES // (8 * rows.d))), add)
    return Probed(scored, equations.converged)
