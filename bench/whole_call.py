"""One call with everything included: beside the exact product, and in a fresh process."""

import subprocess
import sys
from functools import partial
from typing import Any

import numpy as np

import gpusketch as gs

from .harness import Table, dense_matrix, race, ratio, seconds, shape

_FIRST_CALL = """
import time
began = time.perf_counter()
import numpy as np, gpusketch as gs
imported = time.perf_counter() - began
A = np.random.default_rng(0).standard_normal((100_000, 32))
times = []
for _ in range(4):
    began = time.perf_counter()
    gs.inverse_covariance(A, 256, 64, rng=0, backend="numba")
    times.append(time.perf_counter() - began)
print(imported, times[0] - min(times[1:]))
"""


def _exact(A: Any) -> Any:
    return np.linalg.inv(A.T @ A)


def run_crossover() -> None:
    tolerances = (0.3, 0.1, 0.03)
    header = ["A", "`inv(A.T @ A)`", *(f"tol={tol}" for tol in tolerances), "true error at tol=0.1"]
    table = Table("Speed-up of `inverse_covariance(A, tol=...)` over the exact product", header)
    for n, d in [(2_000_000, 16), (2_000_000, 64), (125_000, 256), (500_000, 256), (2_000_000, 256), (250_000, 1024)]:
        A = dense_matrix(n, d)
        calls = [partial(gs.inverse_covariance, A, tol=tol, rng=0, backend="numba") for tol in tolerances]
        calls = calls[: 2 if d > 256 else 3]  # the last would sketch more rows than A has, many times over
        exact, *ours = race(partial(_exact, A), *calls, rounds=2)
        cells = [ratio(exact, time) for time in ours]
        table.row(shape(n, d), seconds(exact), *[*cells, "not run"][:3], f"{gs.spectral_error(calls[1](), A):.3f}")


def run_startup() -> None:
    outputs = [subprocess.check_output([sys.executable, "-c", _FIRST_CALL], text=True) for _ in range(6)]
    imported, added = np.median([list(map(float, output.split())) for output in outputs[1:]], axis=0)
    table = Table(
        "A fresh process with a warm kernel cache, median of 5", ["`import gpusketch`", "the first call adds"]
    )
    table.row(seconds(imported), seconds(added))
