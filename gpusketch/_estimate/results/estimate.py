"""The result of the main job."""

import io
import math
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._backends.algebra import Algebra
from ..._backends.choice import within_device_memory
from ..._base.checks import check_confidence, check_switch
from ..._base.device import device_of, to_host
from ..._base.files import PathLike, as_path
from ..._base.types import FLOAT64, Array, HostArray, lazy, public
from ..._data.centring import about_mean
from ..._data.checked import NOT_TAKEN, Vectors, check_vectors
from ..._data.foreign import is_dask_array, is_pandas, pandas_index
from ..._data.forms import Form, converted, form_of
from ..._data.inputs import Residence, as_permutation, as_values, check_names, column_names
from ..._data.passes import rows_at, squared_norms_of
from ..._linalg.factor import lower_root
from ..._linalg.targets import SPECTRAL, Target, check_target
from .distances import distances_of, whitened_of
from .record import Record, Run, beside
from .storage import dump_record, parse_record, write_record


@public
class Estimate:
    """An estimate of (Aᵀ·diag(weights)·A + ridge·I)⁻¹, as `inverse_gram` and `inverse_covariance` return it.

    It is kept in factored form, so its methods stay accurate when A is too ill-conditioned for
    ``matrix`` itself to hold every direction.

    Attributes
    ----------
    matrix : array, (d, d)
        Q, the estimate itself.
    route : str
        "exact", "rounded", "one sketch" or "average".
    error : float
        Its typical spectral error. `error_of` gives a bound.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> A = np.random.default_rng(0).standard_normal((2000, 4))
    >>> est = gs.inverse_covariance(A, m=64, q=200, rng=0)
    >>> bool(np.isclose(est.quadratic_form(A).sum(), 4, rtol=est.error))
    True
    """

    def __init__(self, record: Record, residence: Residence, form: Form | None = None) -> None:
        self._record, self._residence, self._form = record, residence, form

    def __getstate__(self) -> tuple[Any, ...]:
        """The versioned record, as in a file. The labels go beside it, because a file turns some into text."""
        dump_record(file := io.BytesIO(), self._record)
        return file.getvalue(), self.columns, self._residence.device, self._form and tuple(self._form)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        content, columns, device = state[:3]
        form = state[3] if len(state) > 3 else None  # earlier releases stored none
        self._record = replace(parse_record(io.BytesIO(content), "the pickled estimate"), columns=columns)
        self._residence, self._form = Residence(device), form and Form(*form)

    def _delivered(self, result: Array) -> Any:
        if self._form is None or is_dask_array(result):
            return self._residence.deliver(result)
        return converted(result, self._form)

    def like(self, array: Any) -> "Estimate":
        """The same estimate, which gives its arrays in this one's library and dtype, and on its device.

        Parameters
        ----------
        array : array_like
            Of NumPy, CuPy, PyTorch or another library of the array API.

        Returns
        -------
        Estimate
            It shares this one's factor.

        Examples
        --------
        >>> import numpy as np, gpusketch as gs
        >>> A = np.eye(2, dtype=np.float32)
        >>> gs.inverse_covariance(A, method="exact").like(A).cholesky().dtype
        dtype('float32')
        """
        return Estimate(self._record, self._residence, form_of(array, "array"))

    @lazy
    def matrix(self) -> Array:
        """The (d, d) estimate in float64, exactly symmetric.

        As a whole it is within ``error_of("spectral")``, which is far above a `tol` that was for another target.
        """
        return self._delivered(self._record.matrix)

    def cholesky(self, upper: bool = False, *, order: Any = None) -> Array:
        """Lower triangular L with L·Lᵀ = ``matrix``, or its transpose. It cannot fail, whatever the conditioning.

        For a pseudo-inverse, the columns after the first ``rank`` are zero.

        Parameters
        ----------
        upper : bool
            Give Lᵀ, which is the factor that GPTQ takes.
        order : array_like of int, (d,), optional
            A permutation. The factor is then that of ``matrix[order][:, order]``, as in activation ordering.

        Returns
        -------
        array, (d, d)
            With a non-negative diagonal.

        Examples
        --------
        >>> import gpusketch as gs
        >>> est = gs.inverse_gram([[1, 0], [0, 2]])
        >>> est.cholesky(order=[1, 0]).diagonal().tolist()
        [0.5, 1.0]
        """
        upper = check_switch("upper", upper)
        if order is None:
            lower = self._record.lower
        else:
            places = as_permutation(order, self._d)
            lower = self._record.from_root(lambda algebra, root: lower_root(algebra, root[algebra.put(places)]))
        with device_of(lower):
            copy = (lower.T if upper else lower).astype(FLOAT64, order="C")
        return self._delivered(copy)

    @property
    def rank(self) -> int:
        """The rank of ``matrix``. It is below d only after ``pinv=True``."""
        return self._record.rank

    @property
    def ridge(self) -> float:
        """All that was added to the diagonal, by `ridge` and by `damp`."""
        return float(self._record.settings["ridge"])

    @property
    def mean(self) -> Array | None:
        """The weighted column means that ``center=True`` took out, or else None."""
        return None if self._record.mean is None else self._delivered(self._record.mean.copy())

    @property
    def error(self) -> float:
        """The estimated spectral error: that of ``matrix`` and ``solve``, whatever target `tol` was for.

        It comes from the spread of the sketches. For one sketch it comes from its rows after `tol`, and is otherwise
        infinite.
        """
        return self._record.rounding + self._record.noise + self._record.dither_error(SPECTRAL, risk=0.5)

    def error_of(self, target: Any = "spectral", *, confidence: float = 0.95) -> float:
        """A bound on the largest relative error among the target's values, bias included.

        The relative error of a value r times the true one is max(r - 1, 1/r - 1).

        Parameters
        ----------
        target : {"spectral", "diagonal", "trace"} or array_like, (k, d) or (d,)
            Every xᵀQx at once, the diagonal, the trace, or xᵀQx for each row x of the array.
        confidence : float
            The probability that the bound holds for all the values at once.

        Returns
        -------
        float
            It is infinite where nothing can be promised.

        Examples
        --------
        >>> import numpy as np, gpusketch as gs
        >>> est = gs.inverse_covariance(gs.datasets.gaussian(5000, 64, rng=0), m=512, q=32, rng=0)
        >>> est.error_of("trace") < est.error_of("diagonal") < est.error_of("spectral")
        True
        """
        return error_bound(self._record, check_target(target), check_confidence(confidence))

    @property
    def bias(self) -> float:
        """An estimate of the error that more sketches would not remove.

        It carries noise of its own, about sqrt(d / m) times ``error``, so it errs on the high side.
        """
        return self._record.bias

    @property
    def route(self) -> str:
        """How it was found: "exact", "rounded", "one sketch" or "average"."""
        return self._record.route

    @property
    def m(self) -> int:
        """The rows in each sketch; 0 for an exact result."""
        return int(self._record.settings["m"])

    @property
    def q(self) -> int:
        """The sketches drawn, rejected ones included; 0 for an exact result."""
        return self._record.drawn

    @property
    def n_rejected(self) -> int:
        """The singular sketches, which were left out."""
        return self.q - self._record.kept

    @property
    def backend(self) -> str:
        """The backend that computed it; several are joined by "+", and a dask.array gives "dask"."""
        return self._record.backend

    @property
    def columns(self) -> tuple[Any, ...] | None:
        """A's column names, if it had any."""
        return self._record.columns

    @property
    def settings(self) -> dict[str, Any]:
        """The data's shape and fingerprint, and the options, that runs must share to be merged."""
        return deepcopy(self._record.settings)

    @property
    def runs(self) -> tuple[Run, ...]:
        """The seeds and ranges of the sketches that went in."""
        return self._record.runs

    def save(self, path: PathLike) -> None:
        """Write it, atomically, for `load`, `merge` or ``checkpoint=``."""
        write_record(as_path(path, "path"), self._record)

    def solve(self, b: Any) -> Array:
        """Q·b. Its accuracy is ``error_of("spectral")``, and not a `tol` that was for another target.

        Parameters
        ----------
        b : array_like, (d,) or (d, k)
            One right-hand side, or k of them.

        Returns
        -------
        array
            In the shape of b.

        Examples
        --------
        >>> import gpusketch as gs
        >>> est = gs.inverse_gram([[1, 0], [0, 2]])
        >>> est.solve([1, 8]).tolist()
        [1.0, 2.0]
        """
        check_names(getattr(b, "index", None) if hasattr(b, "iloc") else None, self.columns, "b")
        right = as_values(b, "b", self._d, per="column of A", columns=True)

        def times(algebra: Algebra, root: Array) -> Array:
            return algebra.plain_product(root, algebra.plain_product(root.T, algebra.put(right)))

        return self._delivered(self._record.from_root(times))

    @property
    def _d(self) -> int:
        return len(self._record.whitener)

    def _vectors(self, X: Any, name: str = "X") -> Vectors:
        vectors = check_vectors(X, name)
        check_names(vectors.names, self.columns, name)
        if vectors.matrix.rows.d != self._d:
            shape = (*vectors.shape, vectors.matrix.rows.d)
            raise ValueError(f"{name} must have {self._d} columns, as A has, got shape {shape}")
        vectors.matrix.require_finite()
        return vectors

    @within_device_memory
    def _forms(self, X: Any, mean: HostArray | None, factor: float = 1.0) -> Any:
        matrix, _, shape = self._vectors(X)
        rows = matrix.rows if mean is None else about_mean(matrix.rows, mean)
        root = beside(self._record.root, rows)
        values = rows.collect(squared_norms_of, root, np.result_type(root.dtype, rows.dtype)) * factor
        return self._delivered(values.reshape(shape)) if shape else float(values[0])

    @within_device_memory
    def _distances(self, X: Any, means: Any) -> Any:
        matrix, _, shape = self._vectors(X)
        given = self._vectors(means, "means")
        if len(given.shape) > 1:
            raise ValueError(f"means must have shape (c, {self._d}), got shape {(*given.shape, self._d)}")
        centres = to_host(rows_at(given.matrix.rows.promoted(), np.arange(given.matrix.rows.n)))
        # Squares about the means' own middle cancel the least.
        middle = centres.mean(axis=0)
        rows = about_mean(matrix.rows, middle)
        root = beside(self._record.root, matrix.rows)
        work = partial(distances_of, root=root, means=centres - middle, factor=self._record.weight)
        values = rows.tabulate(work, len(centres), FLOAT64)
        shape = (*shape, *given.shape)
        return self._delivered(values.reshape(shape)) if shape else float(values[0, 0])

    @within_device_memory
    def whiten(self, X: Any) -> Array:
        """(X - μ)·L·√(total weight), for L = ``cholesky()``. Its squared row norms are ``mahalanobis(X)``.

        Parameters
        ----------
        X : array_like, (..., d)
            One vector, the rows of a matrix or a table, or vectors along the last axis.

        Returns
        -------
        array
            In the shape of X, and the same kind of array.

        Examples
        --------
        >>> import gpusketch as gs
        >>> gs.inverse_covariance([[9.0], [11.0]], method="exact", center=True).whiten([[13.0]]).round(9)
        array([[3.]])
        """
        matrix, _, shape = self._vectors(X)
        record = self._record
        rows = matrix.rows if record.mean is None else about_mean(matrix.rows, record.mean)
        lower = beside(record.lower, rows)
        dtype = matrix.rows.dtype
        product_dtype = np.result_type(lower.dtype, dtype)
        work = partial(
            whitened_of, root=lower, factor=math.sqrt(record.weight), product_dtype=product_dtype, dtype=dtype
        )
        values = rows.tabulate(work, self._d, dtype).reshape((*shape, self._d))
        if is_pandas(X, "DataFrame"):
            return type(X)(to_host(values), X.index, X.columns)
        return values if is_dask_array(values) else converted(values, form_of(X, "X"))

    def quadratic_form(self, X: Any) -> float | Array:
        """xᵀ·Q·x.

        Parameters
        ----------
        X : array_like, (..., d)
            One vector, the rows of a matrix or a table, or vectors along the last axis.

        Returns
        -------
        float or array
            One value for each vector.

        Examples
        --------
        >>> import gpusketch as gs
        >>> est = gs.inverse_gram([[1, 0], [0, 2]])
        >>> est.quadratic_form([1, 2])
        2.0
        """
        return self._forms(X, None)

    def mahalanobis(self, X: Any, means: Any = None) -> float | Array:
        """The squared distance (x - μ)ᵀ·Q·(x - μ) times the total weight.

        It is that of scikit-learn's ``EmpiricalCovariance``. Without ``center=True``, μ is 0.

        Parameters
        ----------
        X : array_like, (..., d)
            One vector, the rows of a matrix or a table, or vectors along the last axis.
        means : array_like, (c, d), optional
            Measure from each of these, in place of μ.

        Returns
        -------
        float or array
            One value for each vector, or with `means` c of them.

        Examples
        --------
        >>> import gpusketch as gs
        >>> round(gs.inverse_covariance([[9.0], [11.0]], method="exact", center=True).mahalanobis([13.0]), 9)
        9.0
        """
        if means is not None:
            return self._distances(X, means)
        return self._forms(X, self._record.mean, self._record.weight)

    def logdet(self) -> float:
        """The logarithm of the determinant of Q.

        Returns
        -------
        float
            For a pseudo-inverse, its zero eigenvalues are left out.

        Examples
        --------
        >>> import gpusketch as gs
        >>> est = gs.inverse_gram([[1, 0], [0, 2]])
        >>> round(est.logdet(), 4)
        -1.3863
        """

        def of_root(algebra: Algebra, root: Array) -> float:
            root = root.astype(FLOAT64, copy=False)
            if self.rank < self._d:
                heavy_first = root[algebra.xp.argsort(-algebra.squared_norms(root))]  # as Householder's method wants
                diagonal = algebra.xp.linalg.qr(heavy_first, mode="r").diagonal()
                return 2 * float(algebra.xp.log(abs(diagonal)).sum())
            sizes = abs(root).max(axis=1)
            return 2 * float(algebra.xp.linalg.slogdet(root / sizes[:, None])[1] + algebra.xp.log(sizes).sum())

        return self._record.from_root(of_root)

    def trace(self, C: Any = None) -> float:
        """tr(C·Q).

        Parameters
        ----------
        C : array_like, (d, d), optional
            By default the identity.

        Returns
        -------
        float
            The trace.

        Examples
        --------
        >>> import gpusketch as gs
        >>> est = gs.inverse_gram([[1, 0], [0, 2]])
        >>> est.trace()
        1.25
        """
        if C is None:
            return self._record.squared_length
        check_names(column_names(C), self.columns, "C")
        check_names(pandas_index(C), self.columns, "the index of C")
        weights = as_values(C, "C", self._d, per="column of A", columns=True)
        if weights.shape != (self._d, self._d):
            raise ValueError(f"C must have shape {self._d, self._d}, got shape {weights.shape}")
        return self._record.from_root(
            lambda algebra, root: float((root * algebra.plain_product(algebra.put(weights), root)).sum())
        )

    def diagonal(self) -> Array:
        """The diagonal of Q.

        Returns
        -------
        array, (d,)
            It is found without the whole matrix.

        Examples
        --------
        >>> import gpusketch as gs
        >>> est = gs.inverse_gram([[1, 0], [0, 2]])
        >>> est.diagonal().tolist()
        [1.0, 0.25]
        """
        squares = self._record.from_root(lambda algebra, root: algebra.squared_norms(root).astype(FLOAT64, copy=False))
        return self._delivered(squares)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> HostArray:
        return np.array(to_host(self.matrix if self._form is None else self._record.matrix), dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        accuracy, aim = f"error={self.error:.3g}", self._record.aim
        if aim is not None:
            accuracy = f"tol={aim.tol:g} for target={aim.target!r}, spectral {accuracy}"
        is_beaten = self.q and self.settings["fingerprint"] != NOT_TAKEN and self._record.was_slower_than_exact
        hint = "; the exact product would have been faster: see inverse_gram" if is_beaten else ""
        return (
            f"Estimate(d={self._d}, route={self.route!r}, m={self.m}, q={self.q}, {accuracy}, "
            f"n_rejected={self.n_rejected}, backend={self.backend!r}{hint})"
        )


def error_bound(record: Record, target: Target, confidence: float) -> float:
    target.require_fit(len(record.whitener), record.columns)
    return record.bound(target, confidence).total


def record_of(estimate: Estimate) -> Record:
    return estimate._record


def in_own_form(estimate: Estimate) -> Estimate:
    """Without what `like` has asked for."""
    return estimate if estimate._form is None else Estimate(estimate._record, estimate._residence)


def residence_of(estimate: Estimate) -> Residence:
    return estimate._residence
