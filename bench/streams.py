"""An accumulator beside the running sum that a user would write."""

import subprocess
import sys
from functools import partial, reduce
from typing import Any

import numpy as np

import gpusketch as gs

from .harness import Table, dense_matrix, race, ratio, seconds, shape, timed, with_own_peak
from .real_data import activations

_DAMP = 0.01
_WIDE, _WIDE_ROWS = 16_384, 2_048


def _plain(batches: list[Any], dtype: Any) -> Any:
    d = batches[0].shape[1]
    total = np.zeros((d, d), dtype)
    for batch in batches:
        batch = batch.astype(dtype, copy=False)
        total += batch.T @ batch
    return np.linalg.inv(total + _DAMP * total.diagonal().mean() * np.eye(d, dtype=dtype))


def _accumulated(batches: list[Any], **options: Any) -> Any:
    return reduce(gs.Accumulator.update, batches, gs.Accumulator(**options)).estimate(damp=_DAMP).matrix


def run() -> None:
    columns = ["batches", "`precision`", "`H += b.T @ b`", "`Accumulator`", "with `center=True`"]
    table = Table("A stream and its damped inverse", columns)
    real = activations()
    jobs: list[tuple[str, list[Any], list[str | None]]] = [
        ("distilgpt2's LayerNorm output", np.split(real, len(real) // 4096) * 2, [None, "float32", "16bit", "8bit"]),
        ("made-up rows", np.split(dense_matrix(24 * 8192, 512), 24), [None, "16bit"]),
        ("made-up rows", np.split(dense_matrix(8 * 2048, 4096, np.float32), 8), ["float32", "16bit"]),
    ]
    for name, batches, precisions in jobs:
        for precision in precisions:
            ours = (partial(_accumulated, batches, precision=precision, center=center) for center in (False, True))
            dtype = batches[0].dtype if precision else np.float64
            base, *times = race(partial(_plain, batches, dtype), *ours, rounds=2)
            label = f"{name}, {len(batches)} of {shape(*batches[0].shape)}, {batches[0].dtype}"
            table.row(label, precision or "default", seconds(base), *(ratio(base, time) for time in times))


def run_wide() -> None:
    """In a process of its own, so that the peak is this job's."""
    command = with_own_peak([sys.executable, "-c", "import bench.streams; bench.streams.wide_job()"])
    streaming, factoring, peak = map(float, subprocess.check_output(command).split())
    table = Table(f"2 float32 batches of {shape(_WIDE_ROWS, _WIDE)}", ["stream", "damped factor", "peak memory"])
    table.row(seconds(streaming), seconds(factoring), f"{peak / 1e9:.2g} GB")


def wide_job() -> None:
    batches = np.split(dense_matrix(2 * _WIDE_ROWS, _WIDE, np.float32), 2)
    streaming, acc = timed(lambda: reduce(gs.Accumulator.update, batches, gs.Accumulator(precision="float32")))
    factoring, _ = timed(lambda: acc.estimate(damp=_DAMP).cholesky(upper=True))
    print(streaming, factoring)
