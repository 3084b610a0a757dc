"""How time, memory and traffic grow with workers, q and n."""

import math
import tempfile
import time
import tracemalloc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import gpusketch as gs
from gpusketch._estimate.results import checkpoint
from gpusketch._estimate.results.storage import write_record

from .harness import Table, dense_matrix, race, ratio, seconds, shape, timed


@contextmanager
def _cluster(workers: int) -> Iterator[Any]:
    from distributed import Client

    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=workers, threads_per_worker=1, **addresses) as client:
        yield client


def run_workers(shapes: Sequence[tuple[int, int]] = ((2000, 16), (100_000, 32))) -> None:
    """One A fits a core's own cache, and one does not. Two local threads show what the hardware allows."""
    header = ["work", "one worker", "two", "ratio", "two local threads beside one"]
    table = Table("Single-threaded Dask workers, preparation and transfer included", header)
    for n, d in shapes:
        run = partial(gs.inverse_covariance, dense_matrix(n, d), 8 * d, rng=0, backend="numba")
        sample = 2**22 // d**2
        with threadpool_limits(1):
            (serial,) = race(partial(run, sample))
        (threaded,) = race(partial(run, sample))
        q, times = math.ceil(40 / serial * sample), []
        for workers in (1, 2):
            with _cluster(workers) as client:
                run(512, client=client)
                times.append(timed(partial(run, q, client=client))[0])
        one, two = times
        work = f"{shape(n, d)}, m={8 * d}, q={q:,}"
        table.row(work, seconds(one), seconds(two), ratio(one, two), ratio(serial, threaded))


def run_checkpoint() -> None:
    table = Table("Checkpointing", ["work", "without", "with", "spent saving"])
    for n, d, m, q in [(100_000, 32, 256, 30_000), (500_000, 256, 1024, 160)]:
        sketcher, saves = gs.Sketcher(dense_matrix(n, d), rng=0, backend="numba"), list[float]()

        def timed_write(*arguments: Any, saves: list[float] = saves) -> None:
            saves.append(timed(partial(write_record, *arguments))[0])

        sketcher.inverse_covariance(m, 2)
        plain, _ = timed(partial(sketcher.inverse_covariance, m, q))
        with tempfile.TemporaryDirectory() as folder, mock.patch.object(checkpoint, "write_record", timed_write):
            saving, _ = timed(partial(sketcher.inverse_covariance, m, q, checkpoint=Path(folder, "run.npz")))
        share = f"{sum(saves) / saving:.1%} in {len(saves)} saves"
        table.row(f"{shape(n, d)}, m={m}, q={q:,}", seconds(plain), seconds(saving), share)


def run_growth() -> None:
    header = ["A", "q", "preparation", "a row", "sketches", "a sketch", "peak memory above A"]
    table = Table("Growth in q and n, m=8d", header)
    for n, d, q in [
        (100_000, 32, 100),
        (100_000, 32, 512),
        (100_000, 32, 5120),
        (100_000, 32, 100_000),
        (1_000_000, 64, 64),
        (1_000_000, 64, 640),
        (10_000_000, 64, 64),
    ]:
        A = dense_matrix(n, d)
        prepare = partial(gs.Sketcher, A, rng=0, backend="numba")
        (preparation,) = race(prepare, rounds=2)
        sketcher = prepare()
        sketcher.inverse_covariance(8 * d, 32)
        sketching = min(timed(partial(sketcher.inverse_covariance, 8 * d, q))[0] for _ in range(1 if q > 10_000 else 3))
        del sketcher
        with mock.patch("gpusketch._backends.numba.backend._spare_memory", []):  # so that the scratch space counts
            tracemalloc.start()
            prepare().inverse_covariance(8 * d, q)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        table.row(
            shape(n, d),
            f"{q:,}",
            seconds(preparation),
            f"{preparation / n * 1e9:.0f} ns",
            seconds(sketching),
            f"{sketching / q * 1e3:.3g} ms",
            f"{peak / 1e6:.0f} MB",
        )


def _loopback_bytes() -> int:
    import psutil

    time.sleep(0.5)
    counters = psutil.net_io_counters(pernic=True)
    return int(next(counters[name] for name in counters if name.startswith("lo")).bytes_sent)


def run_traffic() -> None:
    """The formulas of docs/scaling.md beside the bytes that really cross the loopback interface."""
    from distributed import get_task_stream

    n, d, m, q, workers = 400_000, 64, 2048, 256, 2
    A = dense_matrix(n, d)
    table = Table(
        f"Traffic and work, {shape(n, d)}, m={m}, q={q}, {workers} workers", ["quantity", "formula", "measured"]
    )
    with _cluster(workers) as client:
        sketcher = gs.Sketcher(A, rng=0, backend="numba")
        sketcher.inverse_covariance(m, 4, client=client)
        before = _loopback_bytes()
        with get_task_stream(client) as stream:
            sketcher.inverse_covariance(m, q, client=client)
        sent, tasks = _loopback_bytes() - before, [task for task in stream.data if "sum_sketches" in str(task["key"])]
        # Through the scheduler to one worker, and on to the others; results come back through the scheduler.
        formula = (workers + 1) * (8 * n * d + 12 * n) + 2 * len(tasks) * 24 * d * d
        table.row("`client=`: bytes", f"{formula / 1e6:.0f} MB", f"{sent / 1e6:.0f} MB")
        counts = np.unique([task["worker"] for task in tasks], return_counts=True)[1]
        table.row("`client=`: the busiest worker's tasks", f"{1 / workers:.0%}", f"{counts.max() / len(tasks):.0%}")


def run_chunks() -> None:
    """The whole call on a dask.array, preparation included."""
    import dask.array
    from distributed import get_task_stream, wait

    n, d, m, q, nnz = 400_000, 64, 2048, 32, 4
    header = ["chunks", "bytes on the wire", "formula for the sketches", "tasks", "time"]
    table = Table(f"A dask.array, {shape(n, d)}, m={m}, q={q}, {nnz} non-zeros a row, 2 workers", header)
    with _cluster(2) as client:
        for warm, chunks in (False, 4), (True, 4), (True, 16), (True, 64):
            chunked = dask.array.random.default_rng(0).standard_normal((n, d), chunks=(n // chunks, d)).persist()
            wait(chunked)
            before = _loopback_bytes()
            with get_task_stream(client) as stream:
                time, _ = timed(
                    partial(gs.inverse_covariance, chunked, m, q, method=gs.LESS(nnz), rng=0, backend="numba")
                )
            sent = _loopback_bytes() - before
            formula = 2 * 8 * q * m * (d + 1) * chunks * (1 - (1 - 1 / chunks) ** nnz)  # by way of the scheduler
            if warm:
                table.row(chunks, f"{sent / 1e6:.0f} MB", f"{formula / 1e6:.0f} MB", len(stream.data), seconds(time))
