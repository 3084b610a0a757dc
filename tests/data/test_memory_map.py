"""A file four times as large as the process's cap on private memory."""

import sys

import numpy as np
import pytest

from ..helpers import run_python

CAP, D = 450_000_000, 64

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts mappings against RLIMIT_DATA"),
]


@pytest.fixture(scope="module")
def large_file(tmp_path_factory):
    """Bytes that are moderate numbers in every dtype and byte order below."""
    path, rng = tmp_path_factory.mktemp("large") / "matrix.bin", np.random.default_rng(0)
    piece = rng.integers(0x3F, 0x41, 8 * 1_000_003, dtype=np.uint8)
    with path.open("wb") as file:
        while file.tell() < 4 * CAP:
            file.write(piece)
    yield path
    path.unlink()


@pytest.mark.parametrize(
    ("dtype", "order", "name"), [("<f8", "C", "numba"), ("<i8", "F", "numba"), (">f8", "C", "numpy")]
)
def test_a_mapped_matrix_is_never_copied_whole(large_file, dtype, order, name):
    code = f"""
        import resource
        resource.setrlimit(resource.RLIMIT_DATA, ({CAP}, {CAP}))
        import numpy as np, gpusketch as gs
        A = np.memmap({str(large_file)!r}, {dtype!r}, "r", shape=({4 * CAP // (32 * D)}, {4 * D}), order={order!r})
        try:
            np.array(A)
        except MemoryError:
            est = gs.inverse_covariance(A, tol=0.3, rng=0, backend={name!r})
            leverage = est.quadratic_form(A[::500]).mean() * len(A) / A.shape[1]
            print(abs(leverage - 1) < 0.1)
    """
    assert run_python(code, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1") == "True"
