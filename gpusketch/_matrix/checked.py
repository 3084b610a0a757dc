"""A checked matrix with its ridge and weights, placed on a backend."""

from dataclasses import dataclass, replace
from typing import Any

from .._backends.choice import place, requested_backend
from .._base.checks import check_number, check_switch
from .._base.device import is_sparse
from .._base.errors import RankDeficientError
from .._base.types import Client, Matrix, lazy
from .._costs.backends import is_tiny, repays_kernels
from .centring import Centre, centred, weight_of
from .fingerprint import Fingerprints, fingerprints_of
from .foreign import check_same_index, is_dask_array
from .inputs import Labels, as_input, as_non_negative, as_real_array, column_names, working_dtype
from .passes import require_finite
from .residence import Residence
from .rows import Rows, RowSet, plain_rows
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

    @lazy
    def total_weight(self) -> float:
        return float(self.rows.sum(weight_of)[0])

    def centred(self) -> "CheckedMatrix":
        rows, centre = centred(self.rows, self.labels)
        return replace(self, rows=rows, centre=centre, labels=replace(self.labels, centred=True))

    @lazy
    def fingerprints(self) -> Fingerprints:
        return fingerprints_of(self.rows)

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
        backend, data = place("auto", rows.data, rows.dtype)
        if backend.name == rows.backend.name:
            return self
        return replace(self, rows=detached(rows).attached(backend, data, rows.dtype))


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
    if is_dask_array(A):
        from .chunked import chunked_rows

        return CheckedMatrix(chunked_rows(A, name, weights, backend, client), ridge, Labels(name), Residence(), backend)
    check_same_index(**{name: A, "weights": weights})
    given = without_zeros(A, name, local_name) if skip_zeros else as_input(A, name)
    dtype = working_dtype(given.data.dtype)
    weights = None if weights is None else as_non_negative(weights, "weights", given.data.shape[0])
    tiny = not given.scanned and _is_tiny(given.data, given.residence, backend)
    chosen, data = place(local_name, given.data, dtype, tiny=tiny)
    rows = plain_rows(chosen, data, dtype, None if weights is None else chosen.xp.sqrt(chosen.asarray(weights)))
    return CheckedMatrix(rows, ridge, given.labels, given.residence, backend)


def check_vectors(X: Any, name: str) -> tuple[CheckedMatrix, Any, bool]:
    """One vector or the rows of a matrix; the names of their entries, if any; and whether it was one vector."""
    names = column_names(X) or (X.index if hasattr(X, "iloc") else None)
    if not (is_sparse(X) or is_dask_array(X)) and column_names(X) is None:
        X = as_real_array(X, name)
    single = len(X.shape) == 1
    return check_matrix(X.reshape(1, -1) if single else X, name=name), names, single
