"""PCA and projection, beside scikit-learn's."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.utils.estimator_checks import parametrize_with_checks

import gpusketch as gs
from gpusketch.sklearn import SketchedPCA, SketchedProjection

from ..helpers import assert_close, gaussian

ATTRIBUTES = [
    "components_",
    "mean_",
    "singular_values_",
    "explained_variance_",
    "explained_variance_ratio_",
    "noise_variance_",
]


@parametrize_with_checks([SketchedPCA(), SketchedPCA(1, whiten=True), SketchedProjection(), SketchedProjection(2)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_pca_matches_scikit_learns_on_the_digits(backend, form, whiten):
    train, test = np.split(load_digits().data[:500], [400])
    theirs = PCA(8, whiten=whiten, svd_solver="full").fit(train)
    ours = SketchedPCA(8, whiten=whiten, backend=backend)
    assert_close(ours.fit_transform(form(train)), theirs.transform(train), 1e-9)
    for name in ATTRIBUTES:
        assert_close(getattr(ours, name), getattr(theirs, name), 1e-9)
    scores = ours.transform(form(test))
    assert_close(scores, theirs.transform(test), 1e-9)
    assert_close(ours.inverse_transform(scores), theirs.inverse_transform(scores), 1e-9)


def test_whitening_does_not_blow_up_components_beyond_the_rank():
    X = gaussian(4, 6)
    scores = SketchedPCA(whiten=True).fit(X).transform(gaussian(3, 6, seed=1))
    assert scores[:, :3].all() and not scores[:, 3].any()


def test_a_projection_stores_only_its_seed():
    X = gaussian(3, 50_000)
    fitted = SketchedProjection(64).fit(X)
    stored = pickle.dumps(fitted)
    assert len(stored) < 1000 and b"_estimators" not in stored
    np.testing.assert_array_equal(pickle.loads(stored).transform(X), gs.project(X, 64, rng=fitted.seed_))


@pytest.mark.parametrize("estimator", [SketchedPCA(3), SketchedProjection(3, random_state=0)], ids=str)
def test_device_arrays_give_device_arrays(cupy, estimator):
    X = gaussian(40, 9)
    expected = estimator.fit_transform(X)
    assert_close(estimator.fit_transform(cupy.asarray(X)).get(), expected, 1e-9)
    assert_close(estimator.transform(cupy.asarray(X)).get(), expected, 1e-9)


@pytest.mark.parametrize("n_components", [0.5, 0.999, 4, 40])
def test_the_probabilistic_model_is_scikit_learns(n_components):
    X = np.random.default_rng(0).standard_normal((300, 40)) * 0.9 ** np.arange(40) + 5
    ours, theirs = SketchedPCA(n_components).fit(X), PCA(n_components, svd_solver="full").fit(X)
    assert ours.n_components_ == theirs.n_components_
    assert_allclose(ours.get_covariance(), theirs.get_covariance(), atol=1e-9)
    assert_allclose(ours.get_precision(), theirs.get_precision(), atol=1e-5)
    assert_allclose(ours.score_samples(X[:9] + 0.01), theirs.score_samples(X[:9] + 0.01), 1e-7)
    assert_allclose(ours.score(X), theirs.score(X))


def test_the_noise_variance_does_not_cancel():
    X = np.random.default_rng(0).standard_normal((300, 5)) * [1e9, 1, 1, 1, 1]
    assert_allclose(SketchedPCA(2).fit(X).noise_variance_, PCA(2, svd_solver="full").fit(X).noise_variance_, 1e-6)
