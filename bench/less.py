"""The main job beside what users write today."""

from functools import partial
from typing import Any

import numba
import numpy as np
import scipy.sparse

import gpusketch as gs
from gpusketch._backends.numba.simd import add_scaled
from gpusketch._base.threads import run_in_threads

from .harness import Table, dense_matrix, race, ratio, seconds, shape, sparse_matrix

WORKLOADS = [  # n, d, m, q, sparse
    (100_000, 32, 256, 512, False),
    (1_000_000, 64, 512, 64, False),
    (500_000, 256, 1024, 8, False),
    (1_000_000, 256, 1024, 8, True),
]


def baseline(A: Any, p: Any, m: int, q: int) -> Any:
    rng, (n, d) = np.random.default_rng(0), A.shape
    total, pointers = np.zeros((d, d)), np.arange(0, m * d + 1, d, dtype=np.int32)
    for _ in range(q):
        index = rng.choice(n, m * d, p=p).astype(np.int32)
        values = (2 * rng.integers(2, size=m * d) - 1) / np.sqrt(p[index] * (d * m))
        sketch = scipy.sparse.csr_array((values, index, pointers), shape=(m, n)) @ A
        sketch = sketch.toarray() if scipy.sparse.issparse(sketch) else sketch
        total += np.linalg.inv(sketch.T @ sketch * (m / (m - d - 1)))
    return total / q


@numba.njit(nogil=True)
def _sum_rows(flat: Any, d: int, index: Any) -> Any:
    total, ahead = np.zeros(d), max(2, 256 // d)
    for t in range(len(index) - ahead):
        add_scaled(total, 0, flat, (index[t] * d,), (1.0,), d, index[t + ahead] * d)
    return total


def bare_gather(A: Any, index: Any) -> None:
    """The memory system's limit for random rows: ready-made indices, prefetching, nothing else."""
    flat, d = A.reshape(-1), A.shape[1]
    run_in_threads(lambda at: _sum_rows(flat, d, index[at.start : at.stop]), range(len(index)), 2**17, id)


def run() -> None:
    header = ["work", "baseline", "tuned", "ratio", "with preparation", "NumPy path", "gathered", "bare random gather"]
    table = Table("LESS, float64, scores given", header)
    for n, d, m, q, sparse in WORKLOADS:
        A = sparse_matrix(n, d) if sparse else dense_matrix(n, d)
        scores = gs.leverage_scores(A, method="exact")
        p, method = scores / scores.sum(), gs.LESS(leverage=scores)
        tuned, plain = (gs.Sketcher(A, method, rng=0, backend=name) for name in ("numba", "numpy"))
        index = np.random.default_rng(0).choice(n, q * m * d, p=p)
        base, ours, whole, reference, *limit = race(
            partial(baseline, A, p, m, q),
            partial(tuned.inverse_covariance, m, q),
            partial(gs.inverse_covariance, A, m, q, method=method, rng=0, backend="numba"),
            partial(plain.inverse_covariance, m, q),
            *([] if sparse else [partial(bare_gather, A, index)]),
        )
        gigabytes = (12 * np.diff(A.indptr)[index].sum() if sparse else len(index) * d * 8) / 1e9
        table.row(
            f"{'CSR ' * sparse}{shape(n, d)}, m={m}, q={q}",
            seconds(base),
            seconds(ours),
            ratio(base, ours),
            ratio(base, whole),
            ratio(base, reference),
            f"{gigabytes / ours:.1f} GB/s",
            f"{gigabytes / limit[0]:.1f} GB/s" if limit else "",
        )


def run_float32() -> None:
    table = Table("float32 beside float64, tuned path", ["work", "float64", "float32", "ratio"])
    for n, d, m, q, _ in WORKLOADS[:3]:
        A = dense_matrix(n, d)
        sketchers = [gs.Sketcher(A.astype(dtype), rng=0, backend="numba") for dtype in (np.float64, np.float32)]
        double, single = race(*(partial(sk.inverse_covariance, m, q) for sk in sketchers), rounds=4)
        table.row(f"{shape(n, d)}, m={m}, q={q}", seconds(double), seconds(single), ratio(double, single))
