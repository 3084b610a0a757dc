"""What this machine lacks. The tests that need it are skipped, which under CI=true is a failure."""

import importlib.util
import shutil
import sys

import pytest

HAS_CUPY = importlib.util.find_spec("cupy") is not None
HAS_COMPILER = shutil.which("g++") is not None and sys.platform == "linux"  # the shim needs glibc's ucontext


def require_cupy():
    if not HAS_CUPY:
        pytest.skip("CuPy is not installed, so the CUDA kernels are not compiled", allow_module_level=True)


def require_compiler():
    if not HAS_COMPILER:
        pytest.skip("g++ on Linux is needed to emulate the CUDA backend", allow_module_level=True)
