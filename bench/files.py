"""The command line on a text file, beside a Python process that reads it with pyarrow."""

import compileall
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import gpusketch

from .harness import Table, race, ratio, seconds, shape, with_own_peak

BY_PYARROW = """
import json, sys
import numpy as np, pyarrow.csv
table = pyarrow.csv.read_csv(sys.argv[1]).drop_columns(sys.argv[2:])
gram = sum(X.T @ X for X in (batch.to_tensor(row_major=False).to_numpy() for batch in table.to_batches()))
print(json.dumps({"matrix": np.linalg.inv(gram).tolist()}))
"""


class Process:
    """A command that can be timed, and keeps its last answer."""

    def __init__(self, *arguments: object) -> None:
        self.command = [sys.executable, *map(str, arguments)]
        self.matrix = np.empty(0)

    def __call__(self) -> None:
        self.matrix = np.array(json.loads(subprocess.check_output(self.command))["matrix"])

    def peak(self) -> int:
        """From a run of its own, which is not timed."""
        return int(subprocess.check_output(with_own_peak(self.command)).split()[-1])


def _write(path: Path, n: int, d: int, form: str, label: str) -> None:
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("site," * bool(label) + ",".join(f"x{j}" for j in range(d)) + "\n")
        for _ in range(100):  # in pieces, to save memory
            np.savetxt(file, rng.standard_normal((n // 100, d)), label + ",".join([form] * d))


def run() -> None:
    compileall.compile_dir(Path(gpusketch.__file__).parent, quiet=1)  # as pip does when it installs
    header = "file", "size", "pyarrow and the product", "`gpusketch estimate`", "ratio", "matrix", "peak memory"
    table = Table("Whole processes on a CSV file", header)
    cases = (
        (1_000_000, 10, "%.17g", ""),
        (1_000_000, 20, "%.6f", ""),
        (100_000, 256, "%.4f", ""),
        (1_000_000, 10, "%.17g", '"a, b",'),
    )
    with tempfile.TemporaryDirectory() as folder:
        for n, d, form, label in cases:
            _write(path := Path(folder, "A.csv"), n, d, form, label)
            theirs = Process("-c", BY_PYARROW, path, *["site"] * bool(label))
            ours = Process(
                "-m",
                "gpusketch",
                "estimate",
                path,
                "--method",
                "exact",
                "--json",
                *["--columns", f"1-{d}"] * bool(label),
            )
            times = race(theirs, ours, rounds=5)
            np.testing.assert_allclose(ours.matrix * n, theirs.matrix * n, atol=1e-10)
            sizes = [f"{size / 1e6:.0f} MB" for size in (path.stat().st_size, 8 * n * d, ours.peak())]
            name = f"{shape(n, d)}, `{form}`" + ", quoted labels" * bool(label)
            table.row(name, sizes[0], *map(seconds, times), ratio(*times), *sizes[1:])
