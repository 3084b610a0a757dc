"""The other sketches beside SciPy and NumPy. Every time of ours includes the check of the input."""

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

import gpusketch as gs
from gpusketch._backends.choice import LOADERS

from .harness import Table, dense_matrix, race, ratio, seconds, sparse_matrix

N, D, M = 1_000_000, 64, 512


def _scipy_sparse_sign(A: Any, nnz: int = 8) -> Any:
    rng = np.random.default_rng(0)
    rows = rng.integers(M // nnz, size=(N, nnz), dtype=np.int32) + np.arange(0, M, M // nnz, dtype=np.int32)
    values = (2.0 * rng.integers(2, size=N * nnz, dtype=np.int8) - 1) / np.sqrt(nnz)
    pointers = np.arange(0, N * nnz + 1, nnz, dtype=np.int32)
    return scipy.sparse.csc_array((values, rows.ravel(), pointers), shape=(M, N)) @ A


def _blocked_gaussian(A: Any, block: int = 4096) -> Any:
    rng = np.random.default_rng(0)
    return sum(rng.standard_normal((M, len(A[at : at + block]))) @ A[at : at + block] for at in range(0, N, block))


def run() -> None:
    A, csr = dense_matrix(N, D), sparse_matrix(N, D, 0.08)
    table = Table("Other sketches, 1,000,000×64, m=512", ["work", "beside", "its time", "tuned", "ratio"])
    countsketch: Any = partial(scipy.linalg.clarkson_woodruff_transform, sketch_size=M)
    cases: list[tuple[str, Any, str, str, Any]] = [
        ("`countsketch`", A, "countsketch", "`clarkson_woodruff_transform`", countsketch),
        ("`countsketch`, CSR 8% full", csr, "countsketch", "the same", countsketch),
        ("`sparse_sign`, s=8", A, "sparse_sign", "a SciPy CSC product", _scipy_sparse_sign),
        ("`gaussian`", A, "gaussian", "blocked `standard_normal @ A`", _blocked_gaussian),
    ]
    for work, matrix, method, beside, baseline in cases:
        ours = partial(gs.sketch, matrix, M, method=method, rng=0, backend="numba")
        base, tuned = race(partial(baseline, matrix), ours, rounds=2 if method == "gaussian" else 3)
        table.row(work, beside, seconds(base), seconds(tuned), ratio(base, tuned))

    array = dense_matrix(2**20, D)
    spare = np.empty_like(array)
    *copies, tuned = race(
        array.copy, partial(np.copyto, spare, array), partial(LOADERS["numba"]().hadamard, array), rounds=3
    )
    for name, copy in zip(("`A.copy()`", "`np.copyto`, into used memory"), copies, strict=True):
        table.row("Walsh-Hadamard, 2²⁰×64", f"6 × {name}", seconds(6 * copy), seconds(tuned), ratio(6 * copy, tuned))
