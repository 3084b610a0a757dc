"""A dask.array on a local cluster, beside the few lines that add up b.T @ b in a tree."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import gpusketch as gs

from .harness import Table, ratio, seconds, shape, timed


@contextmanager
def cluster(workers: int) -> Iterator[Any]:
    from distributed import Client

    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=workers, threads_per_worker=1, **addresses) as client:
        yield client


def _loopback_bytes() -> int:
    import psutil

    time.sleep(0.3)
    counters = psutil.net_io_counters(pernic=True)
    return int(next(counters[name] for name in counters if name.startswith("lo")).bytes_sent)


class Cost(NamedTuple):
    time: float
    sent: int
    tasks: int

    @property
    def cells(self) -> tuple[str, str, int]:
        return seconds(self.time), f"{self.sent / 1e6:.3g} MB", self.tasks


def cost_of(client: Any, call: Callable[[], object], runs: int = 3) -> Cost:
    """The best time, and the bytes and tasks of one more run."""
    from distributed import get_task_stream

    best = min(timed(call)[0] for _ in range(runs))
    with get_task_stream(client) as stream:
        before = _loopback_bytes()
        call()
        sent = _loopback_bytes() - before
    return Cost(best, sent, len(stream.data))


def _persisted(n: int, d: int, chunks: int) -> Any:
    import dask.array
    from distributed import wait

    A = dask.array.random.default_rng(0).standard_normal((n, d), chunks=(n // chunks, d)).astype(np.float32).persist()
    wait(A)
    return A


def _plain_tree(A: Any) -> Any:
    import dask

    parts = [dask.delayed(lambda block: block.T @ block)(block) for block in A.to_delayed().ravel()]
    while len(parts) > 1:
        parts = [dask.delayed(sum)(parts[at : at + 8]) for at in range(0, len(parts), 8)]
    return np.linalg.inv(parts[0].compute())


def run() -> None:
    n, d = 256_000, 1024
    header = ["call", "time", "bytes on the wire", "tasks", "speed-up"]
    table = Table(f"{shape(n, d)} float32 in 64 chunks, two workers on loopback, tol=0.05", header)
    with cluster(2) as client:
        A = _persisted(n, d, 64)
        auto, one_sketch = (partial(gs.inverse_covariance, A, method=x, tol=0.05, rng=0) for x in ("auto", "less_ic"))
        calls: dict[str, Callable[[], object]] = {
            "the plain tree": partial(_plain_tree, A),
            "`inverse_gram`": lambda: gs.inverse_gram(A, 0.05, rng=0).matrix,
            "`inverse_gram`, diagonal": lambda: gs.inverse_gram(A, 0.05, target="diagonal", rng=0).diagonal(),
            "`inverse_gram`, `center=True`": lambda: gs.inverse_gram(A, 0.05, center=True, rng=0).matrix,
            '`method="auto"`': lambda: auto().matrix,
            '`method="auto"`, diagonal': lambda: auto(target="diagonal").diagonal(),
            '`method="less_ic"`, diagonal': lambda: one_sketch(target="diagonal").diagonal(),
        }
        costs = {name: cost_of(client, call) for name, call in calls.items()}
    for name, cost in costs.items():
        table.row(name, *cost.cells, ratio(costs["the plain tree"].time, cost.time))


def run_counts() -> None:
    """The formulas of docs/scaling.md. Each worker but one sends its sum once, and the total passes the scheduler."""
    n, d = 65_536, 512
    header = ["workers", "chunks", "exact: bytes", "formula", "tasks", "one sketch: bytes", "formula", "tasks"]
    table = Table(f"Bytes and tasks, {shape(n, d)} float32", header)
    for workers in (2, 4, 8):
        with cluster(workers) as client:
            for chunks in (4, 32, 256):
                A = _persisted(n, d, chunks)
                copies = len({min(holders) for holders in client.who_has(A).values()}) + 1
                sketch = partial(gs.inverse_covariance, A, method="less_ic", tol=0.1, target="diagonal", rng=0)
                cells = []
                for call, size in ((partial(gs.inverse_gram, A), 8 * d * d), (sketch, 4 * sketch().m * d)):
                    _, sent, tasks = cost_of(client, call, runs=1).cells
                    cells += [sent, f"{copies * size / 1e6:.3g} MB", tasks]
                table.row(workers, chunks, *cells)


def run_client() -> None:
    """`client=`. A goes through the scheduler to one worker, and on to the other."""
    n, d, m = 8000, 256, 1024
    A = np.random.default_rng(0).standard_normal((n, d))
    header = ["q", "time", "bytes on the wire", "tasks", "of which A", "24·d² for each task would be"]
    table = Table(f"`client=`, {shape(n, d)}, m={m}, two workers", header)
    with cluster(2) as client:
        for q in (32, 512):
            call = partial(gs.inverse_covariance, A, m, q, method=gs.LESS(16), target="diagonal", rng=0, client=client)
            cost = cost_of(client, call, runs=1)
            table.row(q, *cost.cells, f"{3 * A.nbytes / 1e6:.3g} MB", f"{2 * 32 * 24 * d * d / 1e6:.3g} MB")
