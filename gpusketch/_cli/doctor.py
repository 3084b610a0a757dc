"""`gpusketch doctor`: what runs on this machine, and whether it gives the right answers."""

import numpy as np

from .._api.functions import inverse_covariance
from .._api.sketcher import Sketcher
from .._backends.choice import LOADERS
from .._backends.cuda.loader import NoGpuError
from .._backends.parity import parity_failures
from .._base.errors import BackendUnavailableError
from .._base.nvml import describe_gpus
from .._base.threads import thread_count
from .._base.version import __version__


def _failures(name: str) -> list[str]:
    failures = parity_failures(LOADERS[name]())
    A = np.random.default_rng(0).standard_t(3, (200, 6))
    S = Sketcher(A, rng=0, backend="numpy").operator(24)
    expected = np.linalg.inv((S @ A).T @ (S @ A))
    if not np.allclose(inverse_covariance(A, 24, 1, correction="none", rng=0, backend=name).matrix, expected, atol=0):
        failures.append("the whole pipeline differs from NumPy")
    return failures


def doctor() -> int:
    """Print the report. The status is 1 if a backend is present but wrong."""
    print(f"gpusketch {__version__}, {thread_count()} CPU threads\n\nBackends")
    usable, healthy = [], True
    for name, load in LOADERS.items():
        try:
            load()
        except BackendUnavailableError as error:
            print(f"  {name}: unavailable: {error}")
            healthy &= name != "cuda" or isinstance(error, NoGpuError)
        else:
            print(f"  {name}: available")
            usable.append(name)

    try:
        gpus = describe_gpus() or ["none"]
    except (ImportError, RuntimeError) as error:
        gpus = [f"none found ({error})"]
    print("\nGPUs", *gpus, sep="\n  ")

    print("\nParity with NumPy", flush=True)
    for name in usable:
        try:
            failures = _failures(name)
        except Exception as error:  # the report must go on to the next backend
            failures = [f"{type(error).__name__}: {error}"]
        print(f"  {name}: " + ("FAILED: " + "; ".join(failures) if failures else "ok"), flush=True)
        healthy &= not failures
    return 0 if healthy else 1
