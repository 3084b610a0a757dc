"""Ridge, logistic and Poisson regression on the solvers."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.metrics import accuracy_score, d2_tweedie_score, r2_score
from sklearn.utils import check_X_y, compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ..._backends.protocol import Operand
from ..._base.checks import check_flag, check_number
from ..._base.device import array_module, is_sparse, on_device, to_host
from ..._base.types import FLOAT64, Array, HostArray, Matrix
from ..._data.checked import check_matrix
from ..._data.constant import WithConstant
from ..._data.inputs import as_non_negative
from ..._data.passes import product_of
from ..._data.rows import require_one_part
from ..._models.lstsq.costs import has_thin_rows, is_small
from ..._models.newton.losses import MULTINOMIAL, softmax
from ..lstsq import lstsq
from ..newton import DEFAULT_TOL, newton_sketch
from .base import Estimator, public_estimator, seed_from


def _sample_weights(sample_weight: Any, n: int) -> HostArray:
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(n, 1.0 if sample_weight is None else sample_weight)
    weights = to_host(as_non_negative(sample_weight, "sample_weight", n))
    if not weights.any():
        raise ValueError("sample_weight is zero for every sample; at least one weight must be positive")
    return weights


def _require_two_classes(has_weight: HostArray) -> HostArray:
    if has_weight.sum() < 2:
        raise ValueError("y holds only one class with positive weight, and two classes are needed")
    return has_weight


class _Linear(Estimator):
    fit_intercept: bool
    coef_: HostArray
    intercept_: float | HostArray

    def _training_data(self, X: Any, y: Any, **checks: bool) -> tuple[Matrix, HostArray]:
        """A dense X stays on its GPU. The coefficients are always NumPy arrays."""
        if not on_device(X) or is_sparse(X):
            return validate_data(self, to_host(X), to_host(y), accept_sparse="csr", dtype=np.float64, **checks)
        stand_in = np.broadcast_to(0.0, (len(X), 1))
        y = check_X_y(stand_in, to_host(y), estimator=self, **checks)[1]
        return self._device_matrix(X, reset=True).astype(np.float64, copy=False), y

    def _design(self, X: Matrix, ridge: float, weights: HostArray) -> tuple[Matrix | WithConstant, float]:
        """X with its intercept column, and that column's value.

        The solvers are blind to a column's units, and the ridge is not. So a huge constant, whose
        coefficient is tiny, leaves the intercept unpenalised to far below rounding.
        """
        if not check_flag("fit_intercept", self.fit_intercept):
            return X, 0.0
        largest = max(1.0, math.sqrt(ridge / weights.mean()), float(X.max()), -float(X.min()))
        constant = 2.0 ** (40 + math.frexp(largest)[1])
        return WithConstant(X, constant), constant

    def _options(self) -> dict[str, Any]:
        seed = seed_from(self.random_state)
        return {"method": self.method, "m": self.m, "q": self.q, "tol": self.tol, "rng": seed, "backend": self.backend}

    def _store(self, x: HostArray, constant: float) -> None:
        self.coef_, self.intercept_ = (x[1:].T, x[0] * constant) if constant else (x.T, 0.0)

    def _fit_newton(self, X: Matrix, y: HostArray, weights: HostArray, loss: Any, ridge: float) -> int:
        design, constant = self._design(X, ridge, weights)
        options = self._options()
        if isinstance(self.method, str) and self.method == "auto":
            is_cheap = is_small(*X.shape) or (is_sparse(X) and has_thin_rows(Operand(X, FLOAT64)))
            options["method"] = "exact" if is_cheap and self.m is None and self.q is None else "less"
        fit = newton_sketch(design, y, loss=loss, ridge=ridge, weights=weights, max_iter=self.max_iter, **options)
        self._store(to_host(fit.x), constant)
        return fit.n_iter

    def _linear_predictor(self, X: Any) -> Array:
        check_is_fitted(self)
        if not on_device(X):
            return validate_data(self, X, accept_sparse="csr", reset=False) @ self.coef_.T + self.intercept_
        rows = check_matrix(self._device_matrix(X, reset=False), backend="cuda", name="X").require_finite()
        rows = require_one_part(rows, "predicting")
        products = product_of(rows, self.coef_.T.reshape(rows.d, -1))
        return products.reshape(rows.n, *self.coef_.shape[:-1]) + array_module(X).asarray(self.intercept_)

    def _scored(self, metric: Callable[..., float], X: Any, y: Any, sample_weight: Any) -> float:
        return float(metric(to_host(y), to_host(self.predict(X)), sample_weight=to_host(sample_weight)))


@public_estimator
class SketchedRidge(MultiOutputMixin, RegressorMixin, _Linear):
    """Minimises Σ wᵢ·(yᵢ - xᵢᵀcoef - intercept)² + alpha·‖coef‖², as `sklearn.linear_model.Ridge` does.

    Parameters
    ----------
    alpha : float or array_like
        The weight of the penalty, or one for each target.
    tol : float, optional
        That of `gpusketch.lstsq`.
    method, m, q
        Those of `gpusketch.lstsq`. "auto" chooses from the shape.

    Examples
    --------
    >>> from gpusketch.sklearn import SketchedRidge
    >>> SketchedRidge(alpha=0).fit([[0], [1], [2]], [5, 7, 9]).predict([[3]]).round(9)
    array([11.])
    """

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        fit_intercept: bool = True,
        tol: float | None = None,
        method: Any = "auto",
        m: int | None = None,
        q: int | None = None,
        random_state: Any = None,
        backend: str = "auto",
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.method = method
        self.m = m
        self.q = q
        self.random_state = random_state
        self.backend = backend

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.
        y : array_like
            The targets.

        Returns
        -------
        SketchedRidge
            Itself.
        """
        X, y = self._training_data(X, y, multi_output=True, y_numeric=True)
        weights = _sample_weights(sample_weight, X.shape[0])
        targets = y.reshape(len(y), -1)
        alphas = np.array([check_number("alpha", alpha, allow_zero=True) for alpha in np.ravel(self.alpha).tolist()])
        if len(alphas) not in (1, targets.shape[1]):
            raise ValueError(f"alpha must be one number, or one for each of the {targets.shape[1]} targets")
        alphas = np.resize(alphas, targets.shape[1])

        # A wide problem has a solution of least norm, which does see units: centre it instead.
        centred = self.fit_intercept and X.shape[0] <= X.shape[1]
        if centred:
            X = X.toarray() if scipy.sparse.issparse(X) else to_host(X)
            centre = np.average(X, 0, weights)
            level = np.average(targets, 0, weights)
            design = X - centre
            constant = 0.0
            targets = targets - level
        else:
            design, constant = self._design(X, alphas.max(), weights)
        x, self.n_iter_ = np.empty((X.shape[1] + bool(constant), len(alphas))), 0
        given_weights = None if sample_weight is None else weights  # weights cost a copy of each block
        for alpha in np.unique(alphas):
            chosen = targets if (alphas == alpha).all() else targets[:, alphas == alpha]
            fit = lstsq(design, chosen, ridge=alpha, weights=given_weights, **self._options())
            x[:, alphas == alpha], self.n_iter_ = to_host(fit.x), max(self.n_iter_, fit.n_iter)
        single = len(alphas) == 1
        self._store(x[:, 0] if single else x, constant)
        if centred:
            self.intercept_ = (level[0] if single else level) - self.coef_ @ centre
        return self

    def predict(self, X: Any) -> Array:
        """The mean of y for each row.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.

        Returns
        -------
        array
            On the side where X is.
        """
        return self._linear_predictor(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R².

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.
        y : array_like
            The targets.

        Returns
        -------
        float
            It is 1 at best.
        """
        return self._scored(r2_score, X, y, sample_weight)


@public_estimator
class SketchedLogisticRegression(ClassifierMixin, _Linear):
    """`sklearn.linear_model.LogisticRegression` with the L2 penalty; ``C=numpy.inf`` has none.

    More than two classes get the multinomial model, whose Newton steps are not sketched.

    Parameters
    ----------
    C : float
        The inverse of the penalty's weight.
    class_weight : dict or "balanced", optional
        A factor on the weight of each class's rows.
    tol : float, optional
        That of `gpusketch.newton_sketch`.
    method, m, q
        Those of `gpusketch.newton_sketch`. "auto" chooses from the shape.

    Examples
    --------
    >>> from gpusketch.sklearn import SketchedLogisticRegression
    >>> SketchedLogisticRegression().fit([[0], [1], [4], [5]], list("aabb")).predict([[9]]).tolist()
    ['b']
    """

    def __init__(
        self,
        C: float = 1.0,
        *,
        fit_intercept: bool = True,
        class_weight: Any = None,
        tol: float = DEFAULT_TOL,
        max_iter: int = 100,
        method: Any = "auto",
        m: int | None = None,
        q: int | None = None,
        random_state: Any = None,
        backend: str = "auto",
    ) -> None:
        self.C = C
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.tol = tol
        self.max_iter = max_iter
        self.method = method
        self.m = m
        self.q = q
        self.random_state = random_state
        self.backend = backend

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.
        y : array_like
            The targets.

        Returns
        -------
        SketchedLogisticRegression
            Itself.
        """
        X, y = self._training_data(X, y)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        weights = _sample_weights(sample_weight, len(y))
        weights = weights * self._class_weights(classes, labels, weights)[labels]
        has_weight = _require_two_classes(np.bincount(labels, weights) > 0)
        ridge = 0.0 if math.inf == self.C else 1 / (check_number("C", self.C) * len(y))
        if len(classes) == 2:
            steps = self._fit_newton(X, labels, weights, "logistic", ridge)
            self.coef_, self.intercept_ = self.coef_[None], np.zeros(1) + self.intercept_
        else:
            steps = self._fit_multinomial(X, labels, weights, ridge, has_weight | (not self.fit_intercept))
        self.classes_, self.n_iter_ = classes, np.array([steps])
        return self

    def _class_weights(self, classes: HostArray, labels: HostArray, weights: HostArray) -> HostArray:
        """A class of weight 0 takes no part in the balance."""
        has_weight = _require_two_classes(np.bincount(labels, weights) > 0)
        counted = has_weight | (not (isinstance(self.class_weight, str) and self.class_weight == "balanced"))
        rows = counted[labels]
        factors = np.zeros(len(classes))
        factors[counted] = compute_class_weight(
            self.class_weight, classes=classes[counted], y=classes[labels[rows]], sample_weight=weights[rows]
        )
        return factors

    def _fit_multinomial(
        self, X: Matrix, labels: HostArray, weights: HostArray, ridge: float, fitted: HostArray
    ) -> int:
        """A class that is not `fitted` gets the limit that a fit would tend to: an intercept of minus infinity."""
        indicators = np.eye(len(fitted))[:, fitted]
        indicators[~fitted, 0] = 1  # any class will do for rows of weight 0
        steps = self._fit_newton(X, indicators[labels], weights, MULTINOMIAL, ridge)
        coefficients = np.zeros((len(fitted), X.shape[1]))
        intercepts = np.full(len(fitted), -np.inf)
        coefficients[fitted], intercepts[fitted] = self.coef_, self.intercept_
        self.coef_ = coefficients
        self.intercept_ = intercepts
        return steps

    def decision_function(self, X: Any) -> Array:
        """The linear predictor of each class, or with two classes of the second.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.

        Returns
        -------
        array
            With a row for each of X.
        """
        scores = self._linear_predictor(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def _class_scores(self, X: Any) -> Array:
        scores = self._linear_predictor(X)
        return scores * array_module(scores).arange(2.0) if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Array:
        """The likeliest class of each row.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.

        Returns
        -------
        array
            On the side where X is.
        """
        best = self._class_scores(X).argmax(axis=1)
        if on_device(best) and self.classes_.dtype.kind in "biuf":
            return array_module(best).asarray(self.classes_)[best]
        return self.classes_[to_host(best)]

    def predict_proba(self, X: Any) -> Array:
        """Each class's probability.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.

        Returns
        -------
        array
            With a row for each of X.
        """
        return softmax(array_module(X), self._class_scores(X)).probabilities

    def predict_log_proba(self, X: Any) -> Array:
        """The logarithm of each class's probability.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.

        Returns
        -------
        array
            With a row for each of X.
        """
        return softmax(array_module(X), self._class_scores(X)).logarithms

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.
        y : array_like
            The targets.

        Returns
        -------
        float
            It is 1 at best.
        """
        return self._scored(accuracy_score, X, y, sample_weight)


@public_estimator
class SketchedPoissonRegressor(RegressorMixin, _Linear):
    """`sklearn.linear_model.PoissonRegressor`: half the mean deviance, plus (alpha/2)·‖coef‖².

    Parameters
    ----------
    alpha : float
        The weight of the penalty.
    tol : float, optional
        That of `gpusketch.newton_sketch`.
    method, m, q
        Those of `gpusketch.newton_sketch`. "auto" chooses from the shape.

    Examples
    --------
    >>> from gpusketch.sklearn import SketchedPoissonRegressor
    >>> SketchedPoissonRegressor(alpha=0).fit([[0], [1], [2]], [1, 2, 4]).predict([[3]]).round(6)
    array([8.])
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        tol: float = DEFAULT_TOL,
        max_iter: int = 100,
        method: Any = "auto",
        m: int | None = None,
        q: int | None = None,
        random_state: Any = None,
        backend: str = "auto",
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.method = method
        self.m = m
        self.q = q
        self.random_state = random_state
        self.backend = backend

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.
        y : array_like
            The targets.

        Returns
        -------
        SketchedPoissonRegressor
            Itself.
        """
        X, y = self._training_data(X, y, y_numeric=True)
        weights = _sample_weights(sample_weight, len(y))
        ridge = check_number("alpha", self.alpha, allow_zero=True) * weights.mean()
        self.n_iter_ = self._fit_newton(X, y, weights, "poisson", ridge)
        return self

    def predict(self, X: Any) -> Array:
        """The mean of y for each row.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.

        Returns
        -------
        array
            On the side where X is.
        """
        return array_module(X).exp(self._linear_predictor(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D², the share of the deviance that is explained.

        Parameters
        ----------
        X : array_like or sparse matrix, (n, d)
            On the host, or a CuPy array.
        y : array_like
            The targets.

        Returns
        -------
        float
            It is 1 at best.
        """
        return self._scored(partial(d2_tweedie_score, power=1), X, y, sample_weight)
