"""The kernels under the sanitizers, and proof that each check notices a broken kernel."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from gpusketch._backends.cuda.sources import kernel_directory

from ..emulator.simt import sanitizer_environment
from ..helpers import ROOT
from ..tools import require_compiler, require_cupy

pytestmark = pytest.mark.slow

require_cupy()
require_compiler()

RUNNER = """
import pathlib, sys, pytest
from gpusketch._backends.cuda import sources
sources.kernel_directory = lambda: pathlib.Path(sys.argv[1])
sys.exit(pytest.main(["-qxs", "-p", "no:cacheprovider", *sys.argv[3:], "-k", sys.argv[2]]))
"""


def run_kernel_tests(directory, selection, sanitized=True):
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": ""} | (sanitizer_environment() if sanitized else {})
    files = [f"tests/backends/test_{name}.py" for name in ("kernels", "large_offsets", "counts")[: 3 - sanitized]]
    command = [sys.executable, "-c", RUNNER, directory, selection, *files]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=800)
    return done.returncode, done.stdout + done.stderr


def test_kernels_are_clean():
    status, output = run_kernel_tests(kernel_directory(), "test_")
    assert status == 0, output[-4000:]


@pytest.mark.parametrize(
    ("file", "right", "wrong", "selection", "symptom"),
    [
        (
            "invert.cu",
            "__syncthreads();\n\n      // Each",
            "// Each",
            "test_invert and float64-33",
            "data race in shared",
        ),
        (
            "invert.cu",
            "__syncthreads();\n\n      if (!has",
            "if (!has",
            "test_invert and float64-33",
            "data race in shared",
        ),
        ("mix.cuh", "__syncwarp();\n    for", "for", "test_gather and float64-sparse-8", "data race in shared"),
        ("mix.cuh", "sum[j] = 0;", ";", "test_gather and float64-sparse-33", "nan location mismatch"),
        (
            "mix.cuh",
            "turn < turns; turn += DRAWS",
            "turn < turns - 4 * (lane % 2); turn += DRAWS",
            "test_gather and float64-gaussian-8",
            "skips the shuffle",
        ),
        ("mix.cuh", "atomicAdd(sum + j, ", "sum[j] += (", "test_gather and float64-sparse-8", "data race in shared"),
        (
            "scatter.cu",
            "atomicAdd(target, ",
            "*target += (",
            "several_chains",
            "data race in global",
        ),
        ("mix.cuh", "matrix + i64(", "matrix + int(", "far_rows_are_mixed and single", "Not equal to tolerance"),
        ("mix.cuh", "matrix + i64(", "matrix + u32(", "far_rows_are_mixed and vector", "Not equal to tolerance"),
        ("survey.cu", ": first * d;", ": int(first) * d;", "far_rows_are_surveyed and vector", "assert \\d+ == \\d+"),
        ("scatter.cu", "values + i64(i) * d", "values + i * d", "far_rows_are_scattered", "Not equal to tolerance"),
        ("residual.cu", ": i * d,", ": u32(i * d),", "far_rows_give", "Not equal to tolerance"),
        ("survey.cu", " || task + r >= count", "", "test_survey and float64-gaussian-1", "heap-buffer-overflow"),
        ("fill.cu", "column < width", "column <= width", "test_fill and float64", "heap-buffer-overflow"),
    ],
)
def test_a_broken_kernel_is_caught(tmp_path, file, right, wrong, selection, symptom):
    directory = shutil.copytree(kernel_directory(), tmp_path / "kernels")
    text = (directory / file).read_text(encoding="utf-8")
    assert text.count(right) == 1
    (directory / file).write_text(text.replace(right, wrong), encoding="utf-8")
    status, output = run_kernel_tests(directory, selection, sanitized="heap" in symptom)
    assert status != 0
    assert re.search(symptom, output), output[-3000:]
