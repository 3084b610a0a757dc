"""The host's share of a call on a GPU, from a replay in the emulator. It is no time of any GPU.

A call is emulated once, and all that it copies to the host is recorded. It then runs again with every launch, library
call and copy skipped, and is given the recorded bytes. What is left is Python, NumPy and CuPy's own dispatch, with the
emulator's stubs in place of the driver. A GPU overlaps most of that with its own work.
"""

import importlib
import os
import subprocess
import sys
from functools import partial
from typing import Any

from .harness import Table, dense_matrix, race, shape

_DIAGONAL: dict[str, Any] = {"tol": 0.05, "target": "diagonal"}
_CALLS: dict[str, dict[str, Any]] = {
    '`method="auto"`, which turns exact': {"method": "auto", **_DIAGONAL},
    '`method="less_ic"`, as `auto` on more rows': {"method": "less_ic", **_DIAGONAL},
    '`method="less"`': _DIAGONAL,
    '`method="exact"`': {"method": "exact"},
}
SHAPES = [(65_536, 256), (32_768, 2048)]


def replay(shapes: list[tuple[int, int]]) -> None:
    gpu = importlib.import_module("tests.emulator").install()
    import cupy

    import gpusketch as gs

    def call(A: Any, **options: Any) -> None:
        gs.inverse_covariance(A, rng=0, **options).diagonal()

    def replayed(downloads: list[bytes], A: Any, **options: Any) -> None:
        gpu.clear_log()
        gpu.replayed = iter(downloads)
        call(A, **options)

    header = ["A", "call", "host's share", "blocking copies", "bytes over the bus", "launches and library calls"]
    table = Table('The host alone, replayed in the emulator: float32, `tol=0.05, target="diagonal"`', header)
    for n, d in shapes:
        A = cupy.asarray(dense_matrix(n, d, "float32", freedom=5))
        for name, options in _CALLS.items():
            # The first call has the self-checks in it.
            while gpu.recorded is None or gpu.compiled:
                gpu.clear_log()
                gpu.recorded = []
                call(A, **options)
            downloads, gpu.recorded = gpu.recorded, None
            (duration,) = race(partial(replayed, downloads, A, **options))
            gpu.replayed = None
            traffic, calls = sum(gpu.uploads + gpu.downloads), len(gpu.launches + gpu.calls)
            table.row(shape(n, d), name, f"{1000 * duration:.1f} ms", len(downloads), f"{traffic / 1000:.0f} kB", calls)


def run() -> None:
    """In a process of its own, since the emulator has to come before CuPy."""
    command = [sys.executable, "-c", "from bench.host_share import *; replay(SHAPES)"]
    subprocess.run(command, check=True, env=os.environ | {"CUDA_VISIBLE_DEVICES": ""})
