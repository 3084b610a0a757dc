"""Small regressions, and statsmodels' answers to them."""

import numpy as np
import statsmodels.api as sm

from ..helpers import student

KINDS = ["classical", "HC0", "HC1", "HC2", "HC3", "clustered"]


def problem(family="gaussian", n=400, d=4, seed=0):
    rng, X = np.random.default_rng(seed + 7), student(n, d, seed) + np.linspace(0, 2, d)
    z = 0.3 + X @ np.cos(np.arange(d)) / d
    if family == "gaussian":
        return X, z + rng.standard_normal(n) * (1 + np.abs(X[:, 0]))
    return X, 1.0 * (rng.logistic(size=n) < z if family == "logistic" else rng.poisson(np.exp(z.clip(max=3))))


def options_for(kind, n):
    return {"cluster": np.arange(n) ** 2 % 37} if kind == "clustered" else {"errors": kind}


def reference(X, y, family="gaussian", errors="classical", cluster=None, weights=None, offset=None):
    """X has its intercept already."""
    covariance = {"cov_type": "nonrobust" if errors == "classical" else errors}
    if cluster is not None:
        covariance = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}}
    if family == "gaussian":
        return sm.WLS(y if offset is None else y - offset, X, 1.0 if weights is None else weights).fit(**covariance)
    law = sm.families.Binomial() if family == "logistic" else sm.families.Poisson()
    return sm.GLM(y, X, law, offset=offset, var_weights=weights).fit(tol=1e-14, tol_criterion="params", **covariance)


def with_ones(X):
    return np.c_[np.ones(len(X)), X]
