"""The result for a stack of problems."""

import io
import numbers
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np

from ..._backends.algebra import HOST, Algebra
from ..._backends.choice import backend_beside
from ..._backends.protocol import Backend
from ..._base.checks import as_scalar, check_confidence, check_switch
from ..._base.device import array_module, device_of, to_host
from ..._base.files import PathLike, as_path, replacing
from ..._base.types import FLOAT64, Array, DType, HostArray, lazy, public
from ..._data.checked import NOT_TAKEN, Fingerprints
from ..._data.forms import Form, converted, form_of
from ..._data.inputs import Residence, as_permutation, as_real_array, describe_non_finite
from ..._data.stacks import diagonals_of
from ..._linalg.factor import lower_root
from ..._linalg.stacked import Roots
from ..._linalg.targets import check_target
from .estimate import Estimate
from .record import EXACT, Record, problem_of
from .storage import dump_archive, finite_array, parse_archive


@dataclass(frozen=True)
class StackRecord:
    roots: Roots
    means: HostArray | None  # (g, d), if they were taken out
    totals: HostArray  # of each problem's weights
    counts: HostArray  # of its rows
    dtype: DType
    backend: str

    def moved(self, residence: Residence) -> "StackRecord":
        return replace(self, roots=replace(self.roots, lower=residence.deliver(self.roots.lower)))

    def some(self, problems: HostArray) -> "StackRecord":
        roots = self.roots
        lower = roots.lower[array_module(roots.lower).asarray(problems)]
        return replace(
            self,
            roots=Roots(lower, roots.ranks[problems], roots.ridges[problems], roots.roundings[problems]),
            means=None if self.means is None else self.means[problems],
            totals=self.totals[problems],
            counts=self.counts[problems],
        )

    def one(self, k: int, algebra: Algebra) -> Record:
        roots, centred = self.roots, self.means is not None
        shape = int(self.counts[k]), roots.lower.shape[1]
        settings = problem_of(shape, self.dtype, Fingerprints(NOT_TAKEN, None), float(roots.ridges[k]), centred)
        return Record(
            whitener=roots.lower[k, :, : roots.ranks[k]].copy(),
            sums=None,
            settings=settings | EXACT,
            runs=(),
            backend=self.backend,
            columns=None,
            rounding=float(roots.roundings[k]),
            mean=None if self.means is None else self.means[k],
            total_weight=float(self.totals[k]),
            algebra=algebra,
        )


def _dump(file: BinaryIO, record: StackRecord) -> None:
    roots = record.roots
    arrays = {"lower": to_host(roots.lower), "ranks": roots.ranks, "ridges": roots.ridges, "roundings": roots.roundings}
    arrays |= {"totals": record.totals, "counts": record.counts}
    arrays |= {} if record.means is None else {"means": record.means}
    header = {"shape": roots.lower.shape[:2], "dtype": record.dtype.name, "backend": record.backend}
    dump_archive(file, "stack", header, arrays)


def parse_stack(file: BinaryIO, name: str) -> StackRecord:
    return parse_archive(file, name, "stack", _parsed)


def _parsed(archive: Any, header: dict[str, Any]) -> StackRecord:
    g, d = header["shape"]
    ranks, counts = (finite_array(archive, name, g).astype(np.int64) for name in ("ranks", "counts"))
    ridges, roundings, totals = (finite_array(archive, name, g) for name in ("ridges", "roundings", "totals"))
    roots = Roots(finite_array(archive, "lower", g, d, d), ranks, ridges, roundings)
    means = finite_array(archive, "means", g, d) if "means" in archive else None
    return StackRecord(roots, means, totals, counts, np.dtype(header["dtype"]), header["backend"])


@public
class EstimateStack:
    """The inverses of g separate problems, as `inverse_gram` and ``Accumulator(stack=g)`` return them.

    Its arrays are those of `Estimate`, with a leading axis of length g. ``result[i]`` is an `Estimate`, and a slice or
    a list of positions gives a smaller stack.

    Attributes
    ----------
    matrix : array, (g, d, d)
        The inverses.
    rank, ridge, error : array, (g,)
        For each problem. They are on the host.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> A = np.random.default_rng(0).standard_normal((100, 20, 3))
    >>> result = gs.inverse_gram(A)
    >>> np.allclose(result.matrix, np.linalg.inv(A.mT @ A)), result[7].rank
    (True, 3)
    """

    def __init__(self, record: StackRecord, residence: Residence, form: Form | None = None) -> None:
        self._record, self._residence, self._form = record.moved(residence), residence, form

    def __getstate__(self) -> tuple[Any, ...]:
        """The versioned record, as in a file."""
        _dump(file := io.BytesIO(), self._record)
        return file.getvalue(), self._form and tuple(self._form)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        content, form = state
        self._record = parse_stack(io.BytesIO(content), "the pickled stack")
        self._residence, self._form = Residence(), form and Form(*form)

    def __len__(self) -> int:
        return len(self._lower)

    def __iter__(self) -> Iterator[Estimate]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index := as_scalar(index), numbers.Integral):
            if not -len(self) <= (k := operator.index(index)) < len(self):
                raise IndexError(f"there is no problem {k} in a stack of {len(self)}")
            with device_of(self._lower):
                return Estimate(self._record.one(k, self._backend.algebra), self._residence, self._form)
        problems = np.arange(len(self))[to_host(index)]
        if problems.ndim != 1 or not len(problems):
            raise IndexError(f"the index must pick at least one problem, along one axis, got {index!r:.80}")
        with device_of(self._lower):
            return EstimateStack(self._record.some(problems), self._residence, self._form)

    @property
    def _lower(self) -> Array:
        return self._record.roots.lower

    @property
    def _backend(self) -> Backend:
        return backend_beside(self._lower, self._record.backend)

    def _delivered(self, result: Array) -> Any:
        return self._residence.deliver(result) if self._form is None else converted(result, self._form)

    def _each(self, work: Callable[[Backend, slice], Array], *shape: int) -> Array:
        """An array of that shape for each problem, made a few problems at a time."""
        g, d, _ = self._lower.shape
        with device_of(self._lower):
            backend = self._backend
            out = backend.xp.empty((g, *shape))

            def on_piece(span: range) -> None:
                at = slice(span.start, span.stop)
                out[at] = work(backend, at)

            backend.run(on_piece, range(g), max(1, backend.block_bytes // (8 * d * max(d, *shape[:1], 1))))
        return out

    def like(self, array: Any) -> "EstimateStack":
        """The same stack, which gives its arrays in this one's library and dtype, and on its device.

        Parameters
        ----------
        array : array_like
            As in `Estimate.like`.

        Returns
        -------
        EstimateStack
            It shares this one's factors.
        """
        return EstimateStack(self._record, self._residence, form_of(array, "array"))

    @lazy
    def matrix(self) -> Array:
        """The (g, d, d) inverses in float64."""

        def work(backend: Backend, at: slice) -> Array:
            return backend.fastest_grams(self._lower[at].transpose(0, 2, 1), FLOAT64)

        return self._delivered(self._each(work, *self._lower.shape[1:]))

    def diagonal(self) -> Array:
        """The diagonal of each inverse.

        Returns
        -------
        array, (g, d)
            It is found without the whole matrices.
        """
        return self._delivered(self._variances)

    def trace(self) -> Array:
        """The trace of each inverse.

        Returns
        -------
        array, (g,)
            One for each problem.
        """
        with device_of(self._lower):
            return self._delivered(self._variances.sum(axis=1))

    @property
    def _variances(self) -> Array:
        return self._each(lambda backend, at: backend.squared_norms(self._lower[at]), self._lower.shape[1])

    def cholesky(self, upper: bool = False, *, order: Any = None) -> Array:
        """Lower triangular L with L·Lᵀ = ``matrix``, for each problem.

        Parameters
        ----------
        upper : bool
            Give Lᵀ.
        order : array_like of int, (d,) or (g, d), optional
            One permutation of the columns for all problems, or one for each.

        Returns
        -------
        array, (g, d, d)
            With non-negative diagonals.
        """
        upper = check_switch("upper", upper)
        g, d, _ = self._lower.shape
        orders = None if order is None else np.broadcast_to(as_permutation(order, d, g), (g, d))

        def work(backend: Backend, at: slice) -> Array:
            lower = self._lower[at]
            if orders is not None:  # CUDA has no QR factorisation of a whole stack.
                lower = backend.asarray(lower_root(HOST, np.take_along_axis(to_host(lower), orders[at, :, None], 1)))
            return lower.transpose(0, 2, 1) if upper else lower

        return self._delivered(self._each(work, d, d))

    def logdet(self) -> Array:
        """The logarithm of each inverse's determinant.

        Returns
        -------
        array, (g,)
            For a pseudo-inverse, its zero eigenvalues are left out.
        """
        with device_of(self._lower), np.errstate(divide="ignore"):
            values = 2 * np.log(to_host(diagonals_of(self._lower))).sum(axis=1)
            for k in np.flatnonzero(self.rank < self._lower.shape[1]):
                values[k] = self[k].logdet()
            return self._delivered(values)

    def _checked(self, X: Any, name: str, axis: int) -> Array:
        """A finite array with g first, and d on that axis."""
        array = as_real_array(X, name)
        g, d, _ = self._lower.shape
        if array.ndim < 2 or len(array) != g or array.shape[axis] != d or (axis == 1 and array.ndim > 3):
            wanted = f"({g}, {d}) or ({g}, {d}, k)" if axis == 1 else f"({g}, ..., {d})"
            raise ValueError(f"{name} must have the shape {wanted}, with a part for each problem, got {array.shape}")
        if not bool((is_finite := array_module(array).isfinite(array)).all()):
            index = tuple(np.argwhere(~to_host(is_finite))[0].tolist())
            raise ValueError(f"{name} holds {describe_non_finite(float(array[index]))} at {index}; replace it")
        return array

    def solve(self, b: Any) -> Array:
        """Each inverse times its own b.

        Parameters
        ----------
        b : array_like, (g, d), (g, d, k) or (d,)
            One vector alone serves all problems.

        Returns
        -------
        array, (g, d) or (g, d, k)
            The products.
        """
        g, d, _ = self._lower.shape
        given = as_real_array(b, "b")
        given = self._checked(array_module(given).broadcast_to(given, (g, d)) if given.shape == (d,) else given, "b", 1)
        right = given.reshape(g, d, -1)

        def work(backend: Backend, at: slice) -> Array:
            lower = self._lower[at]
            return backend.matmul(lower, backend.matmul(lower.transpose(0, 2, 1), backend.asarray(right[at], FLOAT64)))

        return self._delivered(self._each(work, *right.shape[1:]).reshape(given.shape))

    def _whitened(self, X: Any, *, scaled: bool, squared: bool) -> Array:
        """If it is `scaled`, about the means and for the covariance."""
        given, record = self._checked(X, "X", -1), self._record
        rows = given.reshape(len(given), -1, given.shape[-1])

        def work(backend: Backend, at: slice) -> Array:
            block = backend.asarray(rows[at], FLOAT64)
            if scaled and record.means is not None:
                block = block - backend.asarray(record.means[at, None])
            block = backend.matmul(block, self._lower[at])
            if scaled:
                block *= backend.asarray(np.sqrt(record.totals[at, None, None]))
            return backend.squared_norms(block) if squared else block

        if squared:
            return self._each(work, rows.shape[1]).reshape(given.shape[:-1])
        return self._each(work, *rows.shape[1:]).reshape(given.shape)

    def quadratic_form(self, X: Any) -> Array:
        """xᵀ·Q·x, each under its own problem's inverse.

        Parameters
        ----------
        X : array_like, (g, ..., d)
            Each problem's own vectors.

        Returns
        -------
        array, (g, ...)
            One value for each vector.
        """
        return self._delivered(self._whitened(X, scaled=False, squared=True))

    def mahalanobis(self, X: Any) -> Array:
        """The squared distances of `Estimate.mahalanobis`.

        Parameters
        ----------
        X : array_like, (g, ..., d)
            Each problem's own vectors.

        Returns
        -------
        array, (g, ...)
            One value for each vector.
        """
        return self._delivered(self._whitened(X, scaled=True, squared=True))

    def whiten(self, X: Any) -> Array:
        """The whitened vectors of `Estimate.whiten`.

        Parameters
        ----------
        X : array_like, (g, ..., d)
            Each problem's own vectors.

        Returns
        -------
        array
            In the shape of X, and the same kind of array.
        """
        return converted(self._whitened(X, scaled=True, squared=False), form_of(X, "X"))

    @property
    def rank(self) -> HostArray:
        """Each problem's rank. It is below d only after ``pinv``."""
        return self._record.roots.ranks.copy()

    @property
    def ridge(self) -> HostArray:
        """All that was added to each problem's diagonal, by `ridge` and by `damp`."""
        return self._record.roots.ridges.copy()

    @property
    def mean(self) -> Array | None:
        """The (g, d) means that ``center=True`` took out, or else None."""
        return None if self._record.means is None else self._delivered(self._record.means.copy())

    @property
    def error(self) -> HostArray:
        """Each problem's spectral error, which is all rounding."""
        return self._record.roots.roundings.copy()

    def error_of(self, target: Any = "spectral", *, confidence: float = 0.95) -> HostArray:
        """The same as ``error``, which bounds every target's.

        Returns
        -------
        array, (g,)
            One bound for each problem.
        """
        check_target(target).require_fit(self._lower.shape[1], None)
        check_confidence(confidence)
        return self.error

    @property
    def route(self) -> str:
        """It is always "exact"."""
        return "exact"

    @property
    def backend(self) -> str:
        """The backend that computed it."""
        return self._record.backend

    def save(self, path: PathLike) -> None:
        """Write it, atomically, for `load`."""
        with replacing(as_path(path, "path")) as file, device_of(self._lower):
            _dump(file, self._record)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> HostArray:
        plain = self if self._form is None else EstimateStack(self._record, self._residence)
        return np.array(to_host(plain.matrix), dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        g, d, _ = self._lower.shape
        return f"EstimateStack(g={g}, d={d}, route='exact', error={self.error.max():.3g}, backend={self.backend!r})"
