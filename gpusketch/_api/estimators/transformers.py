"""PCA and random projection."""

import math
from functools import partial
from typing import Any, Self, cast

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from ..._backends.choice import within_device_memory
from ..._base.checks import check_integer, check_switch
from ..._base.device import array_module, on_device, to_host
from ..._base.random import seeding_from
from ..._base.types import FLOAT64, Array, DType, HostArray, Matrix
from ..._data.centring import about_mean
from ..._data.checked import check_matrix
from ..._data.inputs import working_dtype
from ..._data.passes import product_of
from ..._linalg.rank import RANK_TOLERANCE
from ..._models.lowrank.components import are_signal, squared_remainder, triplets_for_share, weighted_squares_of
from ..._models.lowrank.svd import singular_triplets
from ..lowrank import checked_tol, matrix_for_svd, project, projection_family
from .base import Estimator, public_estimator, seed_from

_FLOATS = [np.float64, np.float32, np.float16]  # anything else becomes the first


class _Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    n_components_: int

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _checked(self, X: Any, *, reset: bool, least_rows: int = 1) -> Matrix:
        if on_device(X):
            return self._device_matrix(X, reset=reset)
        return validate_data(self, X, accept_sparse="csr", dtype=_FLOATS, reset=reset, ensure_min_samples=least_rows)


@public_estimator
class SketchedPCA(_Transformer):
    """`sklearn.decomposition.PCA` by `gpusketch.svd`. Sparse X stays sparse.

    Parameters
    ----------
    n_components : int, float or None
        Their number; or, below 1, the share of the variance that they must exceed. None takes all.
    whiten : bool
        Scale each score to a variance of 1. A component that is only rounding gets 0.
    tol : float, optional
        That of `gpusketch.svd`.

    Examples
    --------
    >>> from gpusketch.sklearn import SketchedPCA
    >>> SketchedPCA(1).fit_transform([[0, 5], [3, 9], [6, 13]]).round(9).ravel() + 0
    array([-5.,  0.,  5.])
    """

    def __init__(
        self,
        n_components: float | None = None,
        *,
        whiten: bool = False,
        tol: float | None = None,
        random_state: Any = None,
        backend: str = "auto",
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.tol = tol
        self.random_state = random_state
        self.backend = backend

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.
        y : None
            It is ignored.

        Returns
        -------
        SketchedPCA
            Itself.
        """
        self._fit(self._checked(X, reset=True, least_rows=2), seed_from(self.random_state))
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """`fit` and `transform`, with no further pass over X.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.
        y : None
            It is ignored.

        Returns
        -------
        array, (n, n_components)
            The scores.
        """
        X = self._checked(X, reset=True, least_rows=2)
        left = self._fit(X, seed_from(self.random_state))
        scores = left * array_module(left).asarray(self.singular_values_ * self._score_factors())
        return scores.astype(working_dtype(X.dtype), copy=False)

    @within_device_memory
    def _fit(self, X: Matrix, seed: int) -> Array:
        """Returns the left singular vectors."""
        check_switch("whiten", self.whiten)
        is_share = isinstance(self.n_components, float | np.floating) and 0 < self.n_components < 1
        k = min(X.shape) if self.n_components is None or is_share else check_integer("n_components", self.n_components)
        if k > min(X.shape):
            raise ValueError(
                f"n_components={k} must be at most n_samples={X.shape[0]} and at most n_features={X.shape[1]}"
            )
        matrix = matrix_for_svd(X, k, center=True, backend=self.backend, name="X")
        find = partial(singular_triplets, matrix, tol=checked_tol(self.tol), key=seeding_from(seed).key, progress=None)
        triplets = triplets_for_share(matrix, cast(float, self.n_components), find) if is_share else find(k)
        k = len(triplets.values)
        self.n_components_, self.n_samples_ = k, X.shape[0]
        self.components_, self.singular_values_ = triplets.right, triplets.values
        self.mean_ = matrix.mean
        self.explained_variance_ = triplets.values**2 / (X.shape[0] - 1)
        total_variance = matrix.squared_length / (X.shape[0] - 1)
        self.explained_variance_ratio_ = self.explained_variance_ / (total_variance or math.inf)
        others = min(X.shape) - k
        self.noise_variance_ = squared_remainder(matrix, triplets) / (X.shape[0] - 1) / others if others else 0.0
        self._is_signal = are_signal(matrix, triplets)
        return matrix.residence.deliver(triplets.left)

    def _score_factors(self) -> HostArray:
        """Whitening gives a component beyond the rank, which is only rounding, a score of zero."""
        if not self.whiten:
            return np.ones(self.n_components_)
        # An estimator from an earlier release knows only the rounding of its own arithmetic.
        is_signal = getattr(self, "_is_signal", self.singular_values_ > RANK_TOLERANCE * self.singular_values_[0])
        return 1 / np.sqrt(np.where(is_signal, self.explained_variance_, math.inf))

    def transform(self, X: Any) -> Array:
        """The scores of each row.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.

        Returns
        -------
        array, (n, n_components)
            On the side where X is.
        """
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        return self._scores(X, working_dtype(X.dtype))

    @within_device_memory
    def _scores(self, X: Matrix, dtype: DType) -> Array:
        matrix = check_matrix(X, backend=self.backend, name="X")
        rows = about_mean(matrix.require_finite() if on_device(X) else matrix.rows, self.mean_)
        work = partial(product_of, right=self.components_.T * self._score_factors())
        return matrix.residence.deliver(rows.tabulate(work, self.n_components_, FLOAT64).astype(dtype, copy=False))

    def inverse_transform(self, X: Any) -> Array:
        """The rows that have these scores.

        Parameters
        ----------
        X : array_like, (n, n_components)
            Scores.

        Returns
        -------
        array, (n, d)
            On the side where X is.
        """
        check_is_fitted(self)
        scores = check_array(to_host(X), dtype=_FLOATS)
        lengths = np.sqrt(self.explained_variance_)[:, None] if self.whiten else 1.0
        return array_module(X).asarray(scores @ (lengths * self.components_) + self.mean_)

    def _model_variances(self) -> HostArray:
        """Along the components, in probabilistic PCA (Tipping and Bishop, 1999). Elsewhere it is `noise_variance_`."""
        check_is_fitted(self)
        return np.maximum(self.explained_variance_, self.noise_variance_)

    def _noise_precision(self) -> float:
        has_others = self.n_components_ < self.n_features_in_
        if (has_others and not self.noise_variance_) or not self._model_variances().all():
            raise ValueError("the model's covariance is singular, as X has no variance left; pass fewer n_components")
        return 1 / self.noise_variance_ if has_others else 0.0

    def _spectral_form(self, values: HostArray, elsewhere: float) -> HostArray:
        return (self.components_.T * (values - elsewhere)) @ self.components_ + elsewhere * np.eye(self.n_features_in_)

    def get_covariance(self) -> HostArray:
        """The covariance of the probabilistic model.

        Returns
        -------
        array, (d, d)
            It does not depend on `whiten`.
        """
        return self._spectral_form(self._model_variances(), self.noise_variance_)

    def get_precision(self) -> HostArray:
        """The inverse of `get_covariance`.

        Returns
        -------
        array, (d, d)
            It is found without a factorisation.
        """
        variances, elsewhere = self._model_variances(), self._noise_precision()
        return self._spectral_form(1 / variances, elsewhere)

    def score_samples(self, X: Any) -> Array:
        """Each row's log-likelihood under the probabilistic model.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.

        Returns
        -------
        array, (n,)
            On the side where X is.
        """
        variances, elsewhere = self._model_variances(), self._noise_precision()
        d, k = self.n_features_in_, self.n_components_
        log_determinant = np.log(variances).sum() - ((d - k) * math.log(elsewhere) if elsewhere else 0.0)
        distances = self._distances(self._checked(X, reset=False), 1 / variances, elsewhere)
        return -(distances + log_determinant + d * math.log(2 * math.pi)) / 2

    @within_device_memory
    def _distances(self, X: Matrix, precisions: HostArray, elsewhere: float) -> Array:
        matrix = check_matrix(X, backend=self.backend, name="X")
        rows = about_mean(matrix.require_finite(), self.mean_)
        return matrix.residence.deliver(rows.collect(weighted_squares_of, self.components_, precisions, elsewhere))

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.
        y : None
            It is ignored.

        Returns
        -------
        float
            Higher is better.
        """
        return float(self.score_samples(X).mean())


@public_estimator
class SketchedProjection(_Transformer):
    """`gpusketch.project` as a transformer. All that it stores of S is `seed_`.

    Parameters
    ----------
    n_components : int
        The length of each result.
    method : str or sketch family
        That of `gpusketch.project`.

    Examples
    --------
    >>> import numpy as np
    >>> from gpusketch.sklearn import SketchedProjection
    >>> SketchedProjection(16, random_state=0).fit_transform(np.ones((2, 1000))).shape
    (2, 16)
    """

    def __init__(
        self, n_components: int = 256, *, method: Any = "sparse_sign", random_state: Any = None, backend: str = "auto"
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.random_state = random_state
        self.backend = backend

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fix the seed and the number of columns.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.
        y : None
            It is ignored.

        Returns
        -------
        SketchedProjection
            Itself.
        """
        self._checked(X, reset=True)
        self.n_components_ = check_integer("n_components", self.n_components)
        self.method_ = projection_family(self.method, self.n_components_)
        self.seed_ = seed_from(self.random_state)
        return self

    def transform(self, X: Any) -> Array:
        """Project each row.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.

        Returns
        -------
        array, (n, n_components)
            On the side where X is.
        """
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        return project(X, self.n_components_, method=self.method_, rng=self.seed_, backend=self.backend)
