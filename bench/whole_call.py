"""One call with everything included: beside the exact product, and in a fresh process."""

import subprocess
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

import gpusketch as gs

from .harness import Table, dense_matrix, race, ratio, seconds, shape

_SHAPES = [(2_000_000, 16), (2_000_000, 64), (2_000_000, 256), (250_000, 1024)]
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


def _call(A: Any, **options: Any) -> Any:
    estimate = gs.inverse_covariance(A, rng=0, backend="numba", **options)
    return estimate, estimate.matrix


def true_error(Q: Any, exact: Any, target: str) -> float:
    ratios = Q.diagonal() / exact.diagonal() if target == "diagonal" else scipy.linalg.eigvalsh(Q, exact)
    return float(max(ratios.max() - 1, 1 / ratios.min() - 1))


def _compare(title: str, shapes: Sequence[tuple[int, int]], calls: dict[str, dict[str, Any]]) -> None:
    table = Table(f"{title}: speed-up over the exact line, and the true error", ["A", "`inv(A.T @ A)`", *calls])
    for n, d in shapes:
        A = dense_matrix(n, d, freedom=5)
        contenders, exact, cells = [partial(_call, A, **options) for options in calls.values()], _exact(A), []
        base, *times = race(partial(_exact, A), *contenders, rounds=2)
        for contender, options, time in zip(contenders, calls.values(), times, strict=True):
            estimate, Q = contender()
            error = true_error(Q, exact, options.get("target", "spectral"))
            outcome = f"{error:.3f}" if estimate.q else estimate.route
            cells.append(f"{ratio(base, time)}, {outcome}")
        table.row(shape(n, d), seconds(base), *cells)
        del A, contenders, contender


def run_crossover() -> None:
    diagonal = {'`tol=0.05, target="diagonal"`': {"tol": 0.05, "target": "diagonal"}}
    _compare("LESS", _SHAPES, diagonal | {"`tol=0.1`": {"tol": 0.1}, '`method="exact"`': {"method": "exact"}})


def run_large() -> None:
    diagonal = {'`tol=0.05, target="diagonal"`': {"tol": 0.05, "target": "diagonal"}}
    _compare("LESS", [(1_000_000, 1024)], diagonal | {'`method="exact"`': {"method": "exact"}})


def run_auto() -> None:
    requests = [(0.3, "spectral"), (0.1, "spectral"), (0.05, "diagonal"), (0.02, "diagonal")]
    calls = {f"{tol}, {target}": {"method": "auto", "tol": tol, "target": target} for tol, target in requests}
    _compare('`method="auto"`, by tol and target', _SHAPES, calls)


def run_preparation() -> None:
    table = Table("Preparation, in reads of A on all threads", ["A", "one read", "preparation", "reads"])
    for n, d in _SHAPES:
        A = dense_matrix(n, d, freedom=5)
        read, ours = race(partial(np.dot, A, np.ones(d)), partial(gs.Sketcher, A, rng=0, backend="numba"))
        table.row(shape(n, d), seconds(read), seconds(ours), f"{ours / read:.1f}")


def run_startup() -> None:
    outputs = [subprocess.check_output([sys.executable, "-c", _FIRST_CALL], text=True) for _ in range(6)]
    imported, added = np.median([list(map(float, output.split())) for output in outputs[1:]], axis=0)
    table = Table(
        "A fresh process with a warm kernel cache, median of 5", ["`import gpusketch`", "the first call adds"]
    )
    table.row(seconds(imported), seconds(added))


def run_centred() -> None:
    def centred_copy(A: Any) -> Any:
        return _exact(A - A.mean(axis=0))

    table = Table(
        "`center=True`: speed-up",
        ["A", "a centred copy and the exact line", '`method="exact"`', '`tol=0.05, target="diagonal"`'],
    )
    for n, d in _SHAPES[1:3]:
        A = dense_matrix(n, d, freedom=5) + 10
        ours = partial(_call, A, center=True)
        base, *times = race(
            partial(centred_copy, A),
            partial(ours, method="exact"),
            partial(ours, tol=0.05, target="diagonal"),
            rounds=2,
        )
        table.row(shape(n, d), seconds(base), *(ratio(base, time) for time in times))
