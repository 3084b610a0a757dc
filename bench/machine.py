"""What a reader needs to know about the machine to judge the figures."""

import os
import platform

import numba
import numpy as np
import scipy
from threadpoolctl import threadpool_info

from gpusketch._base.threads import thread_count


def describe_machine() -> str:
    versions = f"NumPy {np.__version__}, SciPy {scipy.__version__}, Numba {numba.__version__}"
    lines = [f"{platform.machine()}, {thread_count()} threads, Python {platform.python_version()}, {versions}"]
    for library in threadpool_info():
        if library["user_api"] == "blas":
            kernels = library.get("architecture", "its own")
            lines.append(f"BLAS: {library['prefix']} with {kernels} kernels and {library['num_threads']} threads")
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        if forced := os.environ.get(name):
            lines.append(f"Warning: {name}={forced} may slow the baselines. Unset it for a fair comparison.")
    return "\n".join(lines)
