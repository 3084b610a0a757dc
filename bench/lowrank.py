"""The truncated SVD, random projection and column selection, beside SciPy and scikit-learn."""

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from sklearn.random_projection import SparseRandomProjection
from sklearn.utils.extmath import randomized_svd

import gpusketch as gs

from .harness import Table, dense_matrix, figure, race, ratio, seconds, shape, sparse_matrix
from .real_data import activations

K = 50


def _matrices() -> dict[str, Any]:
    dense = np.random.default_rng(0).standard_normal((20_000, 2000)) * np.arange(1, 2001) ** -0.5
    sparse = sparse_matrix(100_000, 20_000, 0.001) @ scipy.sparse.diags_array(np.arange(1, 20_001) ** -0.25)
    return {
        "20,000×2,000, column j times j^−0.5": dense,
        "CSR 100,000×20,000, 2·10⁶ entries, j^−0.25": sparse.tocsr(),
        "activations, float32, 32,768×768": activations(),
    }


def _propack(A: Any) -> Any:
    """SciPy squares this `tol`, so PROPACK stops at the same residual as we do."""
    return scipy.sparse.linalg.svds(A, K, tol=1e-5, solver="propack", rng=0)[1][::-1]


def _true_values(A: Any) -> Any:
    if scipy.sparse.issparse(A):
        return scipy.sparse.linalg.svds(A, K, rng=0, return_singular_vectors=False)[::-1]
    return scipy.linalg.svdvals(A.astype(np.float64))[:K]


def run_svd() -> None:
    header = ["A", "`tol`", "peer", "its time", "its error", "ours", "our error", "ratio"]
    table = Table(f"The top {K} singular triplets", header)
    for name, A in _matrices().items():
        true = _true_values(A)
        peers: dict[float | None, Any] = {
            None: ("PROPACK", partial(_propack, A)),
            0.02: ("`randomized_svd`", lambda A=A: randomized_svd(A, K, random_state=0)[1]),
        }
        for tol, (peer, theirs) in peers.items():
            ours = partial(gs.svd, A, K, tol=tol, rng=0)
            their_error, our_error = (f"{np.abs(values / true - 1).max():.0e}" for values in (theirs(), ours()[1]))
            base, time = race(theirs, ours)
            table.row(name, tol or "", peer, seconds(base), their_error, seconds(time), our_error, ratio(base, time))


def run_projection() -> None:
    table = Table("Projection with 8 entries in each column of S", ["X", "k", "scikit-learn", "ours", "ratio"])
    cases = {
        "float32, 64×1,000,000": (dense_matrix(64, 10**6, np.float32), 4096),
        "activations, float32, 32,768×768": (activations(), 128),
        "CSR 20,000×1,000,000, 2·10⁶ entries": (sparse_matrix(20_000, 10**6, 1e-4), 1024),
    }
    for name, (X, k) in cases.items():
        fitted = SparseRandomProjection(k, density=8 / k, dense_output=True, random_state=0).fit(X)
        base, time = race(partial(fitted.transform, X), partial(gs.project, X, k, rng=0))
        table.row(name, f"{k:,}", seconds(base), seconds(time), ratio(base, time))


def _pivoted_qr(A: Any) -> Any:
    return scipy.linalg.qr(A, mode="r", pivoting=True, check_finite=False)[1]


def _pivoted_cholesky(A: Any) -> Any:
    gram = A.T @ A
    return scipy.linalg.get_lapack_funcs("pstrf", (gram,))(gram)[1] - 1


def _unexplained(A: Any, columns: Any) -> float:
    """What is left of A beyond the first quarter of the columns, in Frobenius norm."""
    gram, chosen = A.T.astype(np.float64) @ A, columns[: A.shape[1] // 4]
    explained = scipy.linalg.solve_triangular(
        np.linalg.cholesky(gram[np.ix_(chosen, chosen)]), gram[chosen], lower=True
    )
    return float(np.sqrt(gram.trace() - (explained**2).sum()))


def run_selection() -> None:
    header = ["A", "pivoted `qr`", "pivoted Cholesky", "ours", "ratio to `qr`", "to Cholesky", "residual over `qr`'s"]
    table = Table("All the pivots", header)
    mixing = np.random.default_rng(1).standard_normal((1024, 1024)) * np.arange(1, 1025)[:, None] ** -1.0
    cases = {shape(100_000, d): dense_matrix(100_000, d) @ mixing[:d, :d] for d in (256, 1024)}
    cases["activations, float32, 32,768×768"] = activations()
    for name, A in cases.items():
        ours = partial(gs.select_columns, A, rng=0)
        qr, cholesky, time = race(partial(_pivoted_qr, A), partial(_pivoted_cholesky, A), ours, rounds=2)
        excess = f"{_unexplained(A, ours()) / _unexplained(A, _pivoted_qr(A)):.3f}"
        table.row(name, seconds(qr), seconds(cholesky), seconds(time), ratio(qr, time), ratio(cholesky, time), excess)


def run_figure() -> None:
    from sklearn.datasets import load_digits

    digits = load_digits()
    X, ranks = digits.data - digits.data.mean(axis=0), np.arange(1, 41)
    values, columns = gs.svd(X, 61, rng=0)[1], gs.select_columns(X, rng=0)
    shuffled = np.random.default_rng(0).permutation(columns)
    with figure("lowrank", columns=2) as (left, right):
        left.plot(ranks, [np.linalg.norm(values[k:]) / np.linalg.norm(X) for k in ranks], label="svd")
        for label, order in {"select_columns": columns, "random columns": shuffled}.items():
            residuals = [np.linalg.norm(X - X[:, order[:k]] @ np.linalg.lstsq(X[:, order[:k]], X)[0]) for k in ranks]
            left.plot(ranks, np.array(residuals) / np.linalg.norm(X), label=label)
        left.set(xlabel="k", ylabel="share of the norm that is left", title="8×8 digits from k directions")
        left.legend()
        for k in (16, 64, 256):
            ratios = np.linalg.norm(gs.project(X, k, rng=0), axis=1) / np.linalg.norm(X, axis=1)
            right.hist(ratios, np.linspace(0.5, 1.5, 60), histtype="step", label=f"k = {k}")
        right.set(xlabel="length after, over length before", ylabel="digits", title="project")
        right.legend()
