"""Test matrices, and reference answers that use nothing from the package."""

import os
import subprocess
import sys
import textwrap
from functools import cache
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse

ROOT = Path(__file__).parent.parent


def gaussian(n, d, seed=0):
    return np.random.default_rng(seed).standard_normal((n, d))


def heavy_tailed(n, d, seed=0):
    return gaussian(n, d, seed) / np.sqrt(np.random.default_rng(seed + 1).chisquare(2, (n, 1)))


def coherent(n, d, seed=0):
    """Half of the columns are seen by one row each, which so has leverage 1."""
    A = gaussian(n, d, seed)
    A[:, : d // 2] = 0
    A[np.random.default_rng(seed).choice(n, d // 2, replace=False), np.arange(d // 2)] = 1
    return A


def conditioned(n, d, condition, seed=0):
    """Returns A and its orthonormal basis. No column scaling helps this one."""
    left, right = np.linalg.qr(heavy_tailed(n, d, seed))[0], np.linalg.qr(gaussian(d, d, seed + 2))[0]
    return left * np.geomspace(1, 1 / condition, d) @ right, left


def sparse(n, d, density=0.3, seed=0):
    return scipy.sparse.csr_array(heavy_tailed(n, d, seed) * (np.random.default_rng(seed + 3).random((n, d)) < density))


@cache
def diamonds():
    from examples.diamonds import diamonds_design

    return diamonds_design()


def dense(A):
    return A.toarray() if scipy.sparse.issparse(A) else np.asarray(A)


def _stacked(A, ridge, weights):
    A = dense(A).astype(np.float64) * np.sqrt(1.0 if weights is None else weights[:, None])
    return np.vstack([A, np.sqrt(ridge) * np.eye(A.shape[1])])


def true_scores(A, ridge=0.0, weights=None):
    return (np.linalg.qr(_stacked(A, ridge, weights))[0][: A.shape[0]] ** 2).sum(axis=1)


def true_error(Q, A, ridge=0.0, weights=None):
    R = np.linalg.qr(_stacked(A, ridge, weights), mode="r")
    ratios = scipy.linalg.eigvalsh(R @ np.asarray(Q) @ R.T)
    return max(ratios[-1] - 1, 1 / ratios[0] - 1)


def noise_level(d, m, q):
    return 2 * np.sqrt(d / (q * (m - d)))


def assert_close(actual, expected, tolerance=1e-11):
    """Equal up to `tolerance` times the largest expected entry."""
    expected = dense(expected)
    assert dense(actual).shape == expected.shape
    np.testing.assert_allclose(dense(actual), expected, rtol=0, atol=tolerance * np.abs(expected).max())


def python_command(code):
    return [sys.executable, "-c", textwrap.dedent(code)]


def run_python(code, cwd=ROOT, **environment):
    done = subprocess.run(
        python_command(code), cwd=cwd, env=os.environ | environment, capture_output=True, text=True, timeout=500
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout.strip()


def student(n, d, seed=0):
    """Rows from a t distribution with 5 degrees of freedom."""
    return gaussian(n, d, seed) * np.sqrt(5 / np.random.default_rng(seed + 1).chisquare(5, (n, 1)))


def rare_levels(n, d):
    """Half of the columns are dummies of 1 to 150 rows, sorted to the end; the last is an intercept."""
    A, end = gaussian(n, d), n
    A[:, : d // 2], A[:, -1] = 0, 1
    for column, count in enumerate(np.resize([1, 3, 10, 40, 150], d // 2)):
        A[end - count : end, column], end = 1, end - count
    return A
