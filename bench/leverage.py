"""Leverage scores and sparse products, beside NumPy, SciPy, and tabmat and pylspack where they are installed."""

import importlib
import tracemalloc
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse.linalg

import gpusketch as gs
from gpusketch._sketch.leverage.scores import Accuracy

from .harness import Table, dense_matrix, race, ratio, seconds, shape, sparse_matrix, timed


def _optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def run_dense() -> None:
    table = Table(
        "Dense leverage scores", ["A", "`np.linalg.qr`", "exact", "ratio", "`tol=0.25`", "ratio", "rows within tol"]
    )
    for n, d in (1_000_000, 64), (500_000, 256), (200_000, 1024):
        A = dense_matrix(n, d)
        base, truth = timed(partial(lambda X: (np.linalg.qr(X)[0] ** 2).sum(axis=1), A))
        exact, rough = (partial(gs.leverage_scores, A, tol=tol, rng=0, backend="numba") for tol in (None, 0.25))
        ours, fast = race(exact, rough, rounds=2)
        within = f"{np.mean(np.abs(np.log(rough() / truth)) <= np.log(1.25)):.1%}"
        table.row(
            shape(n, d), seconds(base), seconds(ours), ratio(base, ours), seconds(fast), ratio(base, fast), within
        )


def run_sparse() -> None:
    A, weights = sparse_matrix(1_000_000, 256), np.random.default_rng(1).random(1_000_000)
    scores = partial(gs.leverage_scores, A, backend="numba")

    def inverse(**options: Any) -> Any:
        return gs.inverse_covariance(A, method="exact", backend="numba", **options).matrix

    tabmat, pylspack = _optional("tabmat"), _optional("pylspack.leverage_scores")
    prepared = tabmat and tabmat.SparseMatrix(A.tocsc())  # its set-up is not timed
    table = Table("CSR 1,000,000×256, 2% full", ["work", "beside", "its time", "ours", "ratio"])
    races: list[tuple[str, str, Any, Any]] = [
        ("exact scores", "SciPy's `A.T @ A` alone", lambda: A.T @ A, scores),
        (
            "exact scores",
            "pylspack",
            pylspack and (lambda: pylspack.ls_via_inv_gram(scipy.sparse.csr_matrix(A))),
            scores,
        ),
        ("exact inverse", "SciPy and `inv`", lambda: np.linalg.inv((A.T @ A).toarray()), inverse),
        (
            "with weights",
            "tabmat's `sandwich` alone",
            tabmat and partial(prepared.sandwich, weights),
            partial(inverse, weights=weights),
        ),
    ]
    for work, name, baseline, ours in races:
        if baseline is None:
            table.row(work, name, "not installed", "", "")
            continue
        base, time = race(baseline, ours)
        table.row(work, name, seconds(base), seconds(time), ratio(base, time))


def fixed_effects(n: int, workers: int, firms: int, moves: float, seed: int = 0) -> Any:
    """Dummies for workers and firms. In that share of the rows, a worker is away from their own firm."""
    rng = np.random.default_rng(seed)
    worker = np.sort(rng.integers(workers, size=n))
    firm = np.where(rng.random(n) < moves, rng.integers(firms, size=n), rng.integers(firms, size=workers)[worker])
    places = np.column_stack([worker, workers + firm]).ravel().astype(np.int32)
    return scipy.sparse.csr_array(
        (np.ones(2 * n), places, np.arange(0, 2 * n + 1, 2, dtype=np.int32)), (n, workers + firms)
    )


def _loop_of_cg(A: Any, probes: int) -> Any:
    gram, transposed, rng = (A.T @ A).tocsr(), A.T.tocsr(), np.random.default_rng(0)
    jacobi, scores = scipy.sparse.diags_array(1 / np.maximum(gram.diagonal(), 1)), np.zeros(A.shape[0])
    for _ in range(probes):
        signs = 2.0 * rng.integers(2, size=A.shape[0], dtype=np.int8) - 1
        scores += (A @ scipy.sparse.linalg.cg(gram, transposed @ signs, M=jacobi)[0]) ** 2
    return scores / probes


def run_many_columns() -> None:
    from threadpoolctl import threadpool_limits

    probes = Accuracy(0.25, 0.95).probes()
    header = ["rows away from the home firm", "a loop of `cg`", "`tol=0.25`", "ratio", "peak memory above A"]
    table = Table(f"1,000,000 rows, 90,000 workers and 10,000 firms, {probes} probes", header)
    for moves in (0.2, 0.02):
        A = fixed_effects(1_000_000, 90_000, 10_000, moves)
        call, times = partial(gs.leverage_scores, A, tol=0.25, rng=0, backend="numba", progress=False), []
        for threads in (1, None):  # BLAS threads can slow its dot products, so the baseline gets its better setting
            with threadpool_limits(threads):
                times.append(timed(partial(_loop_of_cg, A, probes))[0])
        (ours,) = race(call, rounds=2)
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        table.row(f"{moves:.0%}", seconds(min(times)), seconds(ours), ratio(min(times), ours), f"{peak / 1e6:.0f} MB")


def run_rank() -> None:
    table = Table(
        "Scores of rank 20, with a gap after it", ["A", "`svds` by PROPACK", "ours", "ratio", "largest difference"]
    )
    boost = np.r_[np.linspace(6, 3, 20), np.ones(19_980)]
    for A in (
        dense_matrix(50_000, 4000) * boost[:4000],
        sparse_matrix(200_000, 20_000, 0.002) @ scipy.sparse.diags_array(boost),
    ):
        theirs = partial(lambda X: (scipy.sparse.linalg.svds(X, 20, solver="propack", rng=0)[0] ** 2).sum(axis=1), A)
        ours = partial(gs.leverage_scores, A, rank=20, rng=0, backend="numba")
        (base, expected), (time, scores) = (min(timed(x), timed(x), key=lambda pair: pair[0]) for x in (theirs, ours))
        name = "CSR " * scipy.sparse.issparse(A) + shape(*A.shape)
        table.row(
            name,
            seconds(base),
            seconds(time),
            ratio(base, time),
            f"{np.abs(scores - expected).max() / expected.max():.0e}",
        )
