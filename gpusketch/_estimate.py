"""The result of the main job."""

from copy import deepcopy
from typing import Any

import numpy as np

from ._files import PathLike, as_path
from ._inputs import as_real_array, as_values, column_names, is_dask_array, is_sparse
from ._problem import make_problem
from ._record import Record, Run
from ._residence import Residence, to_host
from ._rows import require_finite, squared_norms_of
from ._storage import write_record
from ._types import FLOAT64, Array, HostArray, lazy


class Estimate:
    """An estimate of (Aᵀ·diag(weights)·A + ridge·I)⁻¹, as `inverse_covariance` returns it.

    It is kept in factored form, so its methods stay accurate when A is too ill-conditioned for
    ``matrix`` itself to hold every direction.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> A = np.random.default_rng(0).standard_normal((2000, 4))
    >>> est = gs.inverse_covariance(A, m=64, q=200, rng=0)
    >>> bool(np.isclose(est.quadratic_form(A).sum(), 4, rtol=est.error))
    True
    """

    def __init__(self, record: Record, residence: Residence) -> None:
        self._record = record
        self._residence = residence

    @lazy
    def _root(self) -> HostArray:
        record = self._record
        return record.whitener if record.moments is None else record.whitener @ record.moments.root

    @lazy
    def matrix(self) -> Array:
        """The (d, d) estimate in float64, exactly symmetric."""
        product = self._root @ self._root.T
        return self._residence.deliver((product + product.T) / 2)

    @property
    def error(self) -> float:
        """The estimated spectral error, from the spread of the sketches; infinite if only one was kept."""
        moments = self._record.moments
        return self._record.rounding + (0.0 if moments is None else moments.noise)

    @property
    def bias(self) -> float:
        """An estimate of the error that more sketches would not remove.

        It carries noise of its own, about sqrt(d / m) times ``error``, so it errs on the high side.
        """
        return 0.0 if self._record.moments is None else self._record.moments.bias

    @property
    def m(self) -> int:
        """The rows in each sketch; 0 for an exact result."""
        return int(self._record.settings["m"])

    @property
    def q(self) -> int:
        """The sketches drawn, rejected ones included; 0 for an exact result."""
        return 0 if self._record.moments is None else self._record.moments.drawn

    @property
    def n_rejected(self) -> int:
        """The singular sketches, which were left out."""
        return 0 if self._record.moments is None else self.q - self._record.moments.kept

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
        """Write one .npz file, atomically and under exactly this name, for `load`, `merge` or ``checkpoint=``."""
        write_record(as_path(path, "path"), self._record)

    def solve(self, b: Any) -> Array:
        """The estimate times b, a vector of length d or a (d, k) matrix."""
        self._check_names(getattr(b, "index", None) if hasattr(b, "iloc") else None, "b")
        right = self._residence.deliver(as_values(b, "b", len(self._root), per="column of A", columns=True))
        root = self._residence.deliver(self._root)
        return root @ (root.T @ right)

    def quadratic_form(self, X: Any) -> Any:
        """xᵀ·Q·x: a float for one vector, or an array with one value for each row of X."""
        self._check_names(column_names(X) or (X.index if hasattr(X, "iloc") else None), "X")
        if not (is_sparse(X) or is_dask_array(X)) and column_names(X) is None:
            X = as_real_array(X, "X")
        single = len(X.shape) == 1
        problem = make_problem(X.reshape(1, -1) if single else X, name="X")
        if problem.rows.d != len(self._root):
            raise ValueError(f"X must have {len(self._root)} columns, as A has, got shape {X.shape}")
        problem.rows.each(require_finite, problem.labels)
        values = problem.rows.collect(squared_norms_of, self._root, FLOAT64)
        return float(values[0]) if single else self._residence.deliver(values)

    def trace(self, C: Any = None) -> float:
        """tr(C·Q) for a (d, d) matrix C, or tr(Q)."""
        root = self._root
        if C is None:
            return float(np.sum(root * root))
        self._check_names(column_names(C), "C")
        weights = to_host(as_values(C, "C", len(root), per="column of A", columns=True))
        if weights.shape != root.shape:
            raise ValueError(f"C must have shape {root.shape}, got shape {weights.shape}")
        return float(np.sum(root * (weights @ root)))

    def diagonal(self) -> Array:
        """The diagonal of the estimate."""
        return self._residence.deliver(np.einsum("ij,ij->i", self._root, self._root))

    def _check_names(self, names: Any, argument: str) -> None:
        if names is None or self.columns is None:
            return
        names = tuple(names)
        if names not in (self.columns, tuple(range(len(names)))):
            raise ValueError(
                f"{argument} is labelled {list(names)}, but A's columns are {list(self.columns)}; "
                "select them in that order"
            )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> HostArray:
        return np.array(to_host(self.matrix), dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return (
            f"Estimate(d={len(self._record.whitener)}, m={self.m}, q={self.q}, error={self.error:.3g}, "
            f"n_rejected={self.n_rejected}, backend={self.backend!r})"
        )
