"""How time, memory and traffic grow with workers, q and n."""

import math
import tempfile
import tracemalloc
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

from threadpoolctl import threadpool_limits

import gpusketch as gs
from gpusketch._estimate.results import checkpoint
from gpusketch._estimate.results.storage import write_record

from .cluster import cluster
from .harness import Table, dense_matrix, race, ratio, seconds, shape, timed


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
            with cluster(workers) as client:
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
