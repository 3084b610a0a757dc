"""Timing, tables and the matrices that the benchmarks share."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

TURN_SECONDS = 1.0


def race(*contenders: Callable[[], object], rounds: int = 3) -> list[float]:
    """The best time of each. They take turns, so that a slow spell of the machine hits all alike.

    A turn repeats its call for a second, so that a short one is timed warm, and not in the wake of the one before.
    """
    best = [np.inf] * len(contenders)
    for _ in range(rounds):
        for k, contender in enumerate(contenders):
            end = time.perf_counter() + TURN_SECONDS
            best[k] = min(best[k], timed(contender)[0])
            while time.perf_counter() < end:
                best[k] = min(best[k], timed(contender)[0])
    return best


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


class Table:
    """A Markdown table, printed a row at a time."""

    def __init__(self, title: str, header: Sequence[str]) -> None:
        print(f"\n### {title}\n")
        self.row(*header)
        self.row(*["---"] * len(header))

    def row(self, *cells: object) -> None:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


@contextmanager
def figure(name: str, rows: int = 1, columns: int = 1) -> Iterator[Any]:
    """Axes to draw on, saved as docs/figures/NAME.png."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(2.5 + 4.5 * columns, 0.8 + 3.4 * rows), layout="constrained")
    yield canvas.subplots(rows, columns, squeeze=False).ravel()
    folder = Path(__file__).parent.parent / "docs" / "figures"
    folder.mkdir(exist_ok=True)
    canvas.savefig(folder / f"{name}.png", dpi=100)


def seconds(value: float) -> str:
    return f"{value:.3g} s"


def ratio(baseline: float, ours: float) -> str:
    return f"{baseline / ours:.3g}×"


def shape(n: int, d: int) -> str:
    return f"{n:,}×{d:,}"


def dense_matrix(n: int, d: int, dtype: Any = np.float64, freedom: int = 8, seed: int = 0) -> Any:
    """Rows from a t distribution, so that the scores are not uniform."""
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((n, d), dtype)
    matrix *= np.sqrt(freedom / rng.chisquare(freedom, (n, 1))).astype(dtype)
    return matrix


def sparse_matrix(n: int, d: int, density: float = 0.02) -> Any:
    rng = np.random.default_rng(0)
    count = round(n * d * density)
    places = rng.integers(n, size=count, dtype=np.int32), rng.integers(d, size=count, dtype=np.int32)
    return scipy.sparse.csr_array((rng.standard_normal(count), places), shape=(n, d))


def with_own_peak(command: list[str]) -> list[str]:
    """The command, started by a small process that then prints its peak memory in bytes as a last line.

    A child's peak starts from its parent's, so one that is started from here would report that of earlier sections.
    """
    return [sys.executable, "-c", _LAUNCHER, *command]


_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""
