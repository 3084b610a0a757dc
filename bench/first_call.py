"""What a first call on a GPU has to compile, timed with the real NVRTC. The call itself runs in the emulator."""

import importlib
import re
import subprocess
import sys
from typing import Any

import numpy as np

import gpusketch as gs

from .harness import Table, dense_matrix, seconds, shape, timed

_CALLS: list[tuple[int, int, dict[str, Any]]] = [
    (2000, 8, {"method": "less", "tol": 0.3}),
    (16_384, 256, {"method": "less_ic", "tol": 0.1, "target": "diagonal"}),
    (16_384, 256, {"method": "less", "tol": 0.1, "target": "diagonal"}),
    (16_384, 256, {"method": "auto", "tol": 0.02}),
]


def sources_of_first_call(n: int, d: int, **options: Any) -> list[tuple[str, tuple[str, ...]]]:
    """With their options. It needs a process that has not imported CuPy."""
    emulator: Any = importlib.import_module("tests.emulator")
    emulator.install()
    import cupy

    A = cupy.asarray(dense_matrix(n, d, np.float32))
    cupy._core.set_reduction_accelerators(["cub"])  # CuPy's default, which the emulator has turned off.
    _ = gs.inverse_covariance(A, rng=0, **options).matrix
    return emulator.runtime.sources


def time_one(number: int) -> None:
    n, d, options = _CALLS[number]
    sources = sources_of_first_call(n, d, **options)
    from cupy.cuda import compiler

    def compile_all() -> None:
        for source, flags in sources:
            compiler.compile_using_nvrtc(source, (*flags, "-ftz=true", "--no-cache"), arch="80")

    ours = sum(bool(re.match("#define REAL", source)) for source, _ in sources)
    print(ours, len(sources) - ours, timed(compile_all)[0])


def run() -> None:
    table = Table("A first call's compiles, for sm_80", ["float32 A", "call", "our kernels", "CuPy's", "NVRTC's time"])
    for number, (n, d, options) in enumerate(_CALLS):
        code = f"import bench.first_call; bench.first_call.time_one({number})"
        ours, others, time = subprocess.check_output([sys.executable, "-c", code], text=True).split()
        call = ", ".join(f"{name}={value!r}" for name, value in options.items())
        table.row(shape(n, d), f"`{call}`", ours, others, seconds(float(time)))
