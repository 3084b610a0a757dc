"""A checked matrix with its ridge and weights, its fingerprint, and the rounding of its entries."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, SupportsFloat, cast

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .._backends.choice import host_backend, place, requested_backend
from .._backends.costs import is_tiny, repays_kernels
from .._backends.protocol import Digest
from .._base.checks import as_scalar, check_number, check_switch
from .._base.device import is_sparse, later, to_host
from .._base.errors import RankDeficientError
from .._base.types import FLOAT64, Array, Client, HostArray, Matrix, SparseMatrix, lazy
from .centring import Centre, LateCentre, centred, weight_of
from .constant import WithConstant, bordered, with_first_column
from .dask_frames import partitioned
from .foreign import check_same_index, is_dask_array, is_dask_frame
from .inputs import (
    Input,
    Labels,
    NamedArray,
    Residence,
    as_input,
    as_non_negative,
    as_stored_array,
    column_names,
    epsilon_of,
    working_dtype,
)
from .passes import kurtosis, require_finite, squared_length_of
from .rows import Rows, RowSet, plain_rows, reads_no_entries, require_one_part
from .transport import detached
from .zeros import without_zeros

NOT_TAKEN = "not taken"  # in place of a fingerprint


class Fingerprints(NamedTuple):
    """64-bit hashes of the values, whatever their layout, sparsity, chunks or backend.

    They guard against mix-ups, and are not cryptographic. Stored results hold them, so they must not change.
    """

    matrix: str
    weights: str | None  # None if there are no weights


def digest_of(rows: Rows[object]) -> Digest:
    return later(rows.backend.digest(rows.stored))


@reads_no_entries
def weights_digest_of(rows: Rows[object]) -> Digest:
    if rows.root_weights is None:
        return 0
    return digest_of(rows.weighting(rows.root_weights[:, None]))


def fingerprints_from(digest: Digest, weights_digest: Digest) -> Fingerprints:
    matrix = int(digest) % 2**64
    weights = int(weights_digest) % 2**64
    return Fingerprints(f"{matrix:016x}", f"{weights:016x}" if weights else None)


_GLANCE_ROWS = 32  # that rule out nearly every column that does not hold whole numbers


@dataclass(frozen=True)
class InputPrecision:
    """How finely the entries of A were rounded before they came, which limits the rank that they can show."""

    epsilons: HostArray  # of the input's own dtype: one, or one for each column
    find_whole_columns: Callable[[], HostArray]
    mean_lengths: HostArray | float = 0.0  # of what centring has taken from each column

    @lazy
    def whole_columns(self) -> HostArray:
        """Which columns hold only whole numbers. Counts and dummies carry no rounding. It may take a pass."""
        return self.find_whole_columns()

    def centred(self, mean: HostArray, weight: float) -> "InputPrecision":
        return replace(self, mean_lengths=np.abs(mean) * np.sqrt(weight))

    def of_columns(self, chosen: HostArray) -> "InputPrecision":
        def picked(values: HostArray | float) -> HostArray:
            return np.asarray(values)[chosen] if np.ndim(values) else np.asarray(values)

        return InputPrecision(picked(self.epsilons), lambda: picked(self.whole_columns), picked(self.mean_lengths))


EXACT_ENTRIES = InputPrecision(np.array(0.0), partial(np.array, True))


def whole_columns_in(rows: RowSet[object], candidates: HostArray | None = None) -> HostArray:
    chosen = np.ones(rows.d, bool) if candidates is None else candidates
    return np.all(rows.each(_whole_columns_of, chosen), axis=0) if chosen.any() else chosen


def _whole_columns_of(rows: Rows[object], candidates: HostArray) -> HostArray:
    rows, xp = replace(rows, root_weights=None, shift=None, rest=None), rows.backend.xp

    def fractions_in(span: range) -> Array:
        block = rows.block(span, rows.dtype)
        if is_sparse(block):
            block = to_host(block)
            return np.bincount(block.indices[block.data != np.rint(block.data)], minlength=rows.d)
        return (block != xp.rint(block)).sum(axis=0)

    whole = candidates & (to_host(fractions_in(range(min(rows.n, _GLANCE_ROWS)))) == 0)
    if not whole.any() or rows.n <= _GLANCE_ROWS:
        return whole
    return whole & (to_host(rows.backend.sum(fractions_in, range(rows.n), rows.block_rows())) == 0)


_LEAST_DAMPING = 1e-22  # of d times the trace: a hundred times the square of what the test of rank can see

_LEAST_TRACE = 1e-20  # A smaller one from float32 products may have lost terms to underflow.


_COPIED_ENTRIES = 2**14  # Up to here, a copy takes less time than the steps that avoid one.


@dataclass(frozen=True)
class CheckedMatrix:
    """Its type and shape are sound. Its entries are checked by the first pass that reads them all."""

    rows: RowSet[object]
    ridge: float = 0.0
    labels: Labels = field(default_factory=Labels)
    residence: Residence = field(default_factory=Residence)
    backend_name: str = "auto"  # as requested
    input_precision: InputPrecision = EXACT_ENTRIES
    taken_out: Centre | LateCentre | None = None  # of `rows`
    pinv: bool | float = False  # whether dependent columns give the pseudo-inverse; or the threshold for that
    is_casual: bool = False  # whether its result will never be merged or resumed, and so needs no fingerprint
    damp: float = 0.0  # a share of the mean diagonal that is still to be added to the ridge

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
    def kurtosis(self) -> SupportsFloat:
        return kurtosis(self.rows)

    def queue_for_a_record(self) -> None:
        """On a GPU, start the sums that the result will need, so that they come back with the next copy."""
        if self.rows.algebra.on_device:
            _ = self._weight, self._weights_digest

    def queue_for_a_plan(self, *, kurtosis: bool) -> None:
        """The same for the sums that the plan will need."""
        if not self.rows.algebra.on_device:
            return
        if kurtosis:
            _ = self.kurtosis
        if self.is_centred:  # The scores of centred rows come without their digest.
            _ = self.digest

    @property
    def is_centred(self) -> bool:
        return self.taken_out is not None

    @property
    def centre(self) -> Centre | None:
        """It may take a pass."""
        return self.taken_out.centre if isinstance(self.taken_out, LateCentre) else self.taken_out

    @property
    def threshold(self) -> float:
        """The caller's own for the pseudo-inverse, or 0. Only the exact factor tells which directions lie above it."""
        return 0.0 if isinstance(self.pinv, bool) or self.ridge or self.damp else self.pinv

    @property
    def total_weight(self) -> float:
        return float(np.asarray(self._weight)[0])

    @property
    def weighted_rows(self) -> int:
        """The number of rows with a positive weight."""
        return int(np.asarray(self._weight)[1])

    @property
    def squared_length(self) -> float:
        """The trace of the Gram matrix. It takes a pass, unless centring has found it."""
        return float(self.rows.sum(squared_length_of)) if self.centre is None else self.centre.squared_length

    @property
    def mean(self) -> HostArray:
        """What has been taken from each row."""
        return np.zeros(self.rows.d) if self.centre is None else self.centre.mean

    def centred(self) -> "CheckedMatrix":
        labels = replace(self.labels, centred=True)
        if not isinstance(self.rows, Rows) and not self.rows.sparse:
            late = LateCentre(self.rows, self.labels)
            precision = replace(self.input_precision, mean_lengths=cast(HostArray, late))
            return replace(
                self, rows=cast(Any, self.rows).knowing(late), taken_out=late, input_precision=precision, labels=labels
            )
        rows, centre = centred(self.rows, self.labels)
        precision = self.input_precision.centred(centre.mean, centre.weight)
        return replace(self, rows=rows, taken_out=centre, input_precision=precision, labels=labels)

    def sketched(self, sketch: Array) -> "CheckedMatrix":
        """With a dense sketch in place of its rows."""
        backend = self.rows.backend if isinstance(self.rows, Rows) else host_backend(self.backend_name)
        rows = plain_rows(backend, sketch, self.rows.dtype)
        return replace(self, rows=replace(rows, cancellation=self.rows.cancellation))

    def regularised(self, damp: object, pinv: object) -> "CheckedMatrix":
        """With `damp` times the mean diagonal of the Gram matrix added to the ridge.

        Runs that are merged must agree on the ridge to all digits. A casual one can wait for its Gram matrix's trace.
        """
        share = check_number("damp", damp, allow_zero=True)
        waiting = replace(self, pinv=check_pinv(pinv), damp=share) if share or pinv is not False else self
        return waiting if self.is_casual and not isinstance(self.taken_out, Centre) else waiting.damped()

    def damped(self, gram: Array | None = None) -> "CheckedMatrix":
        """With no damping left waiting. It takes a pass, unless the Gram matrix is given, and is well within range."""
        if not self.damp:
            return self
        with np.errstate(over="ignore"):
            trace = 0.0 if gram is None else float(to_host(gram.diagonal().sum(dtype=FLOAT64)))
        trace = trace if _LEAST_TRACE < trace < math.inf else self.squared_length
        if not math.isfinite(trace):
            self.require_finite()
        return replace(
            self, damp=0.0, ridge=self.ridge + damping(self.damp, trace, self.rows.d, self.ridge, self.labels)
        )

    @property
    def fingerprints(self) -> Fingerprints:
        return self.fingerprints_with(0 if self.is_casual else self.digest)

    def fingerprints_with(self, digest: Digest) -> Fingerprints:
        """For a pass that has found the rows' digest on its way."""
        found = fingerprints_from(digest, self._weights_digest)
        return found._replace(matrix=NOT_TAKEN) if self.is_casual else found

    def require_finite(self) -> RowSet[object]:
        return self._finite_rows

    @lazy
    def _finite_rows(self) -> RowSet[object]:
        self.rows.each(require_finite, self.labels)
        return self.rows

    def require_tall(self) -> None:
        n, d, name = self.rows.n, self.rows.d, self.labels.name
        if n < d and not self.ridge and not self.damp and not self.pinv:
            raise RankDeficientError(
                f"{name} is wide: it has {n} rows and {d} columns, so the columns are dependent. "
                f"Pass {name}.T if its rows are the variables, or else pinv=True, damp= or ridge=",
                [self.labels.column(j) for j in range(d)],
            )

    def suited_to(self, work: float) -> "CheckedMatrix":
        """The same matrix on a faster backend, if it is on NumPy for being small and this much work repays the wait."""
        rows = self.rows
        if not repays_kernels(work) or not isinstance(rows, Rows) or rows.backend.name != "numpy":
            return self
        if not starts_on_numpy(rows.data, self.residence, self.backend_name):
            return self
        moved = self.placed("auto")
        return self if moved.rows.backend.name == rows.backend.name else moved

    def placed(self, backend_name: str) -> "CheckedMatrix":
        """The same matrix on another backend."""
        rows = require_one_part(self.rows, "moving a matrix")
        backend, data = place(backend_name, to_host(rows.data), rows.dtype)
        moved = detached(rows).attached(backend, data, rows.dtype)
        backend.wait()
        return replace(
            self,
            rows=moved,
            input_precision=replace(self.input_precision, find_whole_columns=partial(whole_columns_in, moved)),
        )


def starts_on_numpy(data: Matrix, residence: Residence, backend_name: str) -> bool:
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
    any_order: bool = False,
) -> CheckedMatrix:
    """With `skip_zeros`, a dense matrix that is mostly zeros is held as its non-zeros.

    `any_order` is for a job that reads A only once or twice, and so is not worth a copy in C order.
    """
    center = check_switch("center", center)
    ridge = check_number("ridge", ridge, allow_zero=True)
    local_backend = requested_backend(backend)
    A, constant = (A.matrix, A.value) if isinstance(A, WithConstant) else (A, None)

    labels = Labels(name)
    if is_dask_frame(A):
        check_same_index(**{name: A, "weights": weights})
        A = partitioned(A, name, client=client).with_dummies()
    if isinstance(A, NamedArray) and is_dask_array(A.array):
        A = Input(A.array, Labels(name, A.column_names), Residence())
    if isinstance(A, Input) and is_dask_array(A.data):
        A, labels, epsilons = A.data, A.labels, A.epsilons
    else:
        epsilons = None
    if is_dask_array(A):
        from .chunked import chunked_rows

        chunked = chunked_rows(A, name, weights, backend, client, constant)
        epsilons = _column_epsilons(Input(A, labels, Residence(), epsilons), constant)
        input_precision = InputPrecision(epsilons, partial(whole_columns_in, chunked))
        matrix = CheckedMatrix(chunked, ridge, labels, Residence(), backend, input_precision)
        return matrix.centred() if center else matrix

    check_same_index(**{name: A, "weights": weights})
    # Under uneven weights, a sparse column's mean can be too far above its spread to be taken out.
    skip_zeros = skip_zeros and not (center and weights is not None)
    if isinstance(A, Input):
        given = A
    elif skip_zeros:
        given = without_zeros(A, name, local_backend)
    else:
        given = as_input(A, name)
    rows = _placed_rows(given, weights, constant, backend, any_order)
    input_precision = InputPrecision(_column_epsilons(given, constant), partial(whole_columns_in, rows))
    matrix = CheckedMatrix(rows, ridge, given.labels, given.residence, backend, input_precision)
    return matrix.centred() if center else matrix


def _column_epsilons(given: Input, constant: float | None) -> HostArray:
    """The rounding of the input's own dtypes: one for all columns, or one for each."""
    epsilons = np.array(epsilon_of(given.data.dtype)) if given.epsilons is None else given.epsilons
    if constant is None:
        return epsilons
    return np.concatenate([[epsilon_of(FLOAT64)], np.broadcast_to(epsilons, given.data.shape[1])])


def _placed_rows(given: Input, weights: Any, constant: float | None, backend: str, any_order: bool) -> Rows[Any]:
    """The rows on their backend, after a column of `constant` if there is one."""
    data = given.data
    # A sparse matrix stores that column. A dense one has to be copied for it, so in a large one it stays implicit.
    if constant is not None and (is_sparse(data) or (isinstance(data, np.ndarray) and data.size <= _COPIED_ENTRIES)):
        data = with_first_column(_host_csr(data) if is_sparse(data) else data, constant)
        constant = None
    if weights is not None:
        weights = as_non_negative(weights, "weights", data.shape[0])
    dtype = working_dtype(given.data.dtype)
    tiny = not given.scanned and starts_on_numpy(data, given.residence, backend)
    chosen, placed = place(requested_backend(backend), data, dtype, tiny=tiny, any_order=any_order)
    root_weights = None if weights is None else chosen.xp.sqrt(chosen.asarray(weights))
    rows = plain_rows(chosen, placed, dtype, root_weights)
    return rows if constant is None else bordered(rows, constant)


def damping(share: float, trace: float, d: int, ridge: float, labels: Labels) -> float:
    """That share of the mean diagonal, or what it takes not to be lost in rounding."""
    if not (0 < trace < math.inf or (ridge and not trace)):
        cause = f"is {'constant' if labels.centred else 'zero'}" if not trace else "has squares beyond float64"
        raise ValueError(f"damp= is a share of the mean diagonal, but {labels.name} {cause}; pass ridge= instead")
    return trace * share_of_trace(share, d)


def share_of_trace(damp: float, d: int) -> float:
    return max(damp / d, _LEAST_DAMPING * d) if damp else 0.0


def check_pinv(pinv: object) -> bool | float:
    """True, False, or the share of the largest singular value up to which one counts as zero."""
    pinv = as_scalar(pinv)
    if isinstance(pinv, bool | np.bool_):
        return bool(pinv)
    if not isinstance(pinv, float | np.floating):
        raise TypeError(f"pinv must be True or False, or a threshold such as 1e-5, got pinv={pinv!r}")
    if not 0 < pinv < 1:
        raise ValueError(f"a threshold in pinv is a share of the largest singular value, below 1, got pinv={pinv}")
    return float(pinv)


def _host_csr(matrix: SparseMatrix) -> SparseMatrix:
    return scipy.sparse.csr_array(to_host(matrix))


class Vectors(NamedTuple):
    matrix: CheckedMatrix
    names: Any  # of their entries, if they have any
    shape: tuple[int, ...]  # in which they were laid out, without the last axis: () for a single vector


def check_vectors(X: Any, name: str, backend: str = "auto") -> Vectors:
    """One vector, the rows of a matrix, or vectors along the last axis of any array."""
    if is_dask_frame(X):
        matrix = check_matrix(X, name=name, backend=backend)
        return Vectors(matrix, matrix.labels.columns, (matrix.rows.n,))
    names = column_names(X) or (X.index if hasattr(X, "iloc") else None)
    if not (is_sparse(X) or is_dask_array(X)) and column_names(X) is None:
        X = as_stored_array(X, name)
    shape = tuple(X.shape)
    flat = X.reshape(math.prod(shape[:-1]), shape[-1]) if len(shape) not in (0, 2) else X
    return Vectors(check_matrix(flat, name=name, backend=backend), names, shape[:-1])
