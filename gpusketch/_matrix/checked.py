"""A checked matrix with its ridge and weights, placed on a backend."""

from dataclasses import dataclass, replace
from typing import Any, SupportsFloat

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .._backends.choice import place, requested_backend
from .._backends.protocol import Digest
from .._base.checks import check_number, check_switch
from .._base.device import is_sparse, to_host
from .._base.errors import RankDeficientError
from .._base.types import Client, Matrix, lazy
from .._costs.backends import is_tiny, repays_kernels
from .centring import Centre, centred, weight_of
from .constant import WithConstant, bordered, with_first_column
from .fingerprint import Fingerprints, digest_of, fingerprints_from, weights_digest_of
from .foreign import check_same_index, is_dask_array
from .inputs import Input, Labels, as_input, as_non_negative, as_stored_array, column_names, working_dtype
from .passes import require_finite
from .residence import Residence
from .rows import Rows, RowSet, plain_rows, require_one_part
from .samples import spikiness
from .transport import detached
from .zeros import without_zeros


@dataclass(frozen=True)
class CheckedMatrix:
    """Its type and shape are sound. Its entries are checked by the first pass that reads them all."""

    rows: RowSet[object]
    ridge: float
    labels: Labels
    residence: Residence
    backend_name: str  # as requested
    centre: Centre | None = None  # which `rows` have had taken out

    # On a device, these small values are queued when they are first asked for, and come with a later copy.

    @lazy
    def _weight(self) -> ArrayLike:
        return self.rows.sum(weight_of)

    @lazy
    def _weights_digest(self) -> Digest:
        return self.rows.sum(weights_digest_of)

    @lazy
    def digest(self) -> Digest:
        return self.rows.sum(digest_of)

    @lazy
    def spikiness(self) -> SupportsFloat:
        return spikiness(self.rows)

    def _queue(self, *names: str) -> None:
        for name in names if self.rows.algebra.on_device else ():
            getattr(self, name)

    def queue_for_a_record(self) -> None:
        self._queue("_weight", "_weights_digest")

    def queue_for_a_plan(self, *, spikiness: bool) -> None:
        """The scores of centred rows come without their digest."""
        self._queue(*["spikiness"] * spikiness, *["digest"] * (self.centre is not None))

    @property
    def total_weight(self) -> float:
        return float(np.asarray(self._weight)[0])

    @property
    def weighted_rows(self) -> int:
        """The number of rows with a positive weight."""
        return int(np.asarray(self._weight)[1])

    def centred(self) -> "CheckedMatrix":
        rows, centre = centred(self.rows, self.labels)
        return replace(self, rows=rows, centre=centre, labels=replace(self.labels, centred=True))

    @property
    def fingerprints(self) -> Fingerprints:
        return self.fingerprints_with(self.digest)

    def fingerprints_with(self, digest: Digest) -> Fingerprints:
        """For a pass that has found the rows' digest on its way."""
        return fingerprints_from(digest, self._weights_digest)

    def require_finite(self) -> RowSet[object]:
        return self._finite_rows

    @lazy
    def _finite_rows(self) -> RowSet[object]:
        self.rows.each(require_finite, self.labels)
        return self.rows

    def require_tall(self) -> None:
        n, d, name = self.rows.n, self.rows.d, self.labels.name
        if n < d and not self.ridge:
            raise RankDeficientError(
                f"{name} is wide: it has {n} rows and {d} columns, so the columns are dependent. "
                f"Pass {name}.T if its rows are the variables, or ridge= greater than 0",
                [self.labels.column(j) for j in range(d)],
            )

    def suited_to(self, work: float) -> "CheckedMatrix":
        """The same matrix on a faster backend, if it is on NumPy for being small and this much work repays the wait."""
        rows = self.rows
        if not repays_kernels(work) or not isinstance(rows, Rows) or rows.backend.name != "numpy":
            return self
        if not _is_tiny(rows.data, self.residence, self.backend_name):
            return self
        moved = self.placed("auto")
        return self if moved.rows.backend.name == rows.backend.name else moved

    def placed(self, backend_name: str) -> "CheckedMatrix":
        """The same matrix on another backend."""
        rows = require_one_part(self.rows, "moving a matrix")
        backend, data = place(backend_name, to_host(rows.data), rows.dtype)
        moved = detached(rows).attached(backend, data, rows.dtype)
        backend.wait()
        return replace(self, rows=moved)


def _is_tiny(data: Matrix, residence: Residence, backend_name: str) -> bool:
    return requested_backend(backend_name) == "auto" and not residence.device and is_tiny(data.size)


def check_matrix(
    A: Any,
    *,
    ridge: object = 0.0,
    weights: Any = None,
    center: object = False,
    backend: str = "auto",
    name: str = "A",
    client: Client | None = None,
    skip_zeros: bool = False,
) -> CheckedMatrix:
    """With `skip_zeros`, a dense matrix that is mostly zeros is held as its non-zeros."""
    if check_switch("center", center):
        # Under uneven weights, a sparse column's mean can be too far above its spread to be taken out.
        skip_zeros = skip_zeros and weights is None
        return check_matrix(
            A, ridge=ridge, weights=weights, backend=backend, name=name, client=client, skip_zeros=skip_zeros
        ).centred()
    ridge, local_name = check_number("ridge", ridge, allow_zero=True), requested_backend(backend)
    A, constant = (A.matrix, A.value) if isinstance(A, WithConstant) else (A, None)
    if is_dask_array(A):
        from .chunked import chunked_rows, chunks_with_constant

        chunked = chunked_rows(A, name, weights, backend, client)
        chunked = chunked if constant is None else chunks_with_constant(chunked, constant)
        return CheckedMatrix(chunked, ridge, Labels(name), Residence(), backend)
    check_same_index(**{name: A, "weights": weights})
    given = A if isinstance(A, Input) else without_zeros(A, name, local_name) if skip_zeros else as_input(A, name)
    if constant is not None and is_sparse(given.data):
        given, constant = replace(given, data=with_first_column(_host_csr(given.data), constant)), None
    dtype = working_dtype(given.data.dtype)
    weights = None if weights is None else as_non_negative(weights, "weights", given.data.shape[0])
    tiny = not given.scanned and _is_tiny(given.data, given.residence, backend)
    chosen, data = place(local_name, given.data, dtype, tiny=tiny)
    rows = plain_rows(chosen, data, dtype, None if weights is None else chosen.xp.sqrt(chosen.asarray(weights)))
    rows = rows if constant is None else bordered(rows, constant)
    return CheckedMatrix(rows, ridge, given.labels, given.residence, backend)


def _host_csr(matrix: Matrix) -> Matrix:
    return scipy.sparse.csr_array(to_host(matrix))


def check_vectors(X: Any, name: str) -> tuple[CheckedMatrix, Any, bool]:
    """One vector or the rows of a matrix; the names of their entries, if any; and whether it was one vector."""
    names = column_names(X) or (X.index if hasattr(X, "iloc") else None)
    if not (is_sparse(X) or is_dask_array(X)) and column_names(X) is None:
        X = as_stored_array(X, name)
    single = len(X.shape) == 1
    return check_matrix(X.reshape(1, -1) if single else X, name=name), names, single
