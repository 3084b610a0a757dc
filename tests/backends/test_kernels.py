"""Each kernel beside NumPy: on the GPU if there is one, and under the shim in three thread orders.

test_sanitized.py runs this file again under AddressSanitizer and UBSan.
"""

import numpy as np
import pytest
import scipy.linalg

from gpusketch._backends.cuda import launch
from gpusketch._backends.cuda.backend import CudaBackend
from gpusketch._backends.digest import digest_keys
from gpusketch._backends.numpy_backend import NumpyBackend
from gpusketch._base.device import to_host
from gpusketch._base.random import Batch, Law
from gpusketch._leverage.sampler import _with_table
from gpusketch._leverage.scores import Scores
from gpusketch._matrix.rows import Rows

from ..conftest import HAS_GPU
from ..emulator.simt import ORDERS
from ..helpers import assert_close, gaussian, sparse

BATCH = Batch(key=2**64 - 99, m=7, start=2**32 - 1, count=3)


@pytest.fixture(params=[*ORDERS, *["hardware"] * HAS_GPU])
def cuda(request, monkeypatch):
    if request.param != "hardware":
        request.getfixturevalue("emulated").order = request.param
        monkeypatch.setattr(launch, "_BLOCKS_PER_MULTIPROCESSOR", 2)  # so that every kernel strides
    return CudaBackend()


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    return np.dtype(request.param)


def assert_agree(cuda, dtype, compute):
    actual, expected = compute(cuda), compute(NumpyBackend())
    assert actual.dtype == expected.dtype
    assert_close(to_host(actual), expected, 200 * np.finfo(dtype).eps)


def rows_on(backend, A, dtype, weighted=True):
    """A middle part of a larger matrix, so that some draws fall outside it."""
    n = A.shape[0]
    weights = backend.asarray(np.linspace(0.5, 2, n)) if weighted else None
    scores = backend.asarray(np.arange(n) % 5 * 1.0)
    rows = Rows(backend.adopt(A, dtype), dtype, weights, 2**33 + 1, backend=backend, facts=Scores(scores))
    return _with_table(rows, 2.0**60 / n * 1.5, {rows.offset: 2**59})


WIDTHS = [(1, 1), (3, 70), (8, 8), (33, 33), (64, 5), (132, 9), (1000, 67), (4096, 3)]


@pytest.mark.parametrize(("d", "nnz"), WIDTHS)
@pytest.mark.parametrize("make", [gaussian, sparse])
@pytest.mark.slow
def test_gather(cuda, dtype, make, d, nnz):
    def compute(backend):
        rows = rows_on(backend, make(40, d), dtype, weighted=d % 2)
        return backend.gather(rows, rows.facts, BATCH, nnz, Law.SIGN)

    assert_agree(cuda, dtype, compute)


@pytest.mark.parametrize("law", [Law.NORMAL, Law.ONE])
@pytest.mark.parametrize("make", [gaussian, sparse])
def test_gather_entries(cuda, dtype, make, law):
    def compute(backend):
        rows = rows_on(backend, make(40, 12), dtype)
        return backend.gather(rows, rows.facts, BATCH, 21, law)

    assert_agree(cuda, dtype, compute)


def test_gather_from_an_unaligned_view(cuda, dtype):
    def compute(backend):
        view = backend.asarray(gaussian(1, 321)[0], dtype)[1:].reshape(40, 8)
        rows = rows_on(backend, view, dtype)
        return backend.gather(rows, rows.facts, BATCH, 8, Law.SIGN)

    assert_agree(cuda, dtype, compute)


@pytest.mark.parametrize(("d", "nnz"), [(1, 1), (8, 3), (33, 7), (1000, 2)])
@pytest.mark.parametrize("make", [gaussian, sparse])
def test_scatter(cuda, dtype, make, d, nnz):
    assert_agree(cuda, dtype, lambda backend: backend.scatter(rows_on(backend, make(99, d), dtype, d % 2), BATCH, nnz))


@pytest.mark.parametrize(("d", "width"), [(1, 8), (7, 0), (33, 16), (300, 8)])
@pytest.mark.parametrize("make", [gaussian, sparse])
def test_survey(cuda, dtype, make, d, width):
    def compute(backend):
        rows, probes = rows_on(backend, make(45, d), dtype, d % 2), backend.asarray(gaussian(d, width, 1))
        return backend.survey(rows, range(2, 43), backend.asarray(digest_keys(d)), probes if width else None)

    (digest, norms), expected = compute(cuda), compute(NumpyBackend())
    assert digest == expected[0]
    np.testing.assert_allclose(to_host(norms), expected[1], rtol=1e-12)


@pytest.mark.parametrize("law", [Law.SIGN, Law.NORMAL, Law.UNIFORM])
def test_fill(cuda, dtype, law):
    assert_agree(cuda, dtype, lambda backend: backend.fill(BATCH, law, range(2, 20), range(5, 102), dtype))


@pytest.mark.parametrize("d", [1, 2, 8, 33, 85, 120, 260])  # the last ones pass each shared-memory limit
def test_invert(cuda, dtype, d):
    tall = gaussian(6 * 3 * d, d).reshape(6, 3 * d, d)
    grams = (tall.transpose(0, 2, 1) @ tall).astype(dtype)
    grams[1, -1, -1] *= -1
    grams[3, d // 2, d // 2] = np.nan
    grams[4] = 0
    inverses, succeeded = cuda.invert(cuda.asarray(grams))
    assert to_host(succeeded).tolist() == [True, False, True, False, False, True]
    assert_close(to_host(inverses)[[0, 2, 5]], np.linalg.inv(grams[[0, 2, 5]]), 200 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("d", "nnz"), WIDTHS)
@pytest.mark.parametrize("make", [gaussian, sparse])
def test_combine(cuda, dtype, make, d, nnz):
    rng = np.random.default_rng(0)
    columns, values = rng.integers(40, size=(11, nnz), dtype=np.int32), rng.integers(-2, 3, (11, nnz)) * 1.5
    assert_agree(
        cuda, dtype, lambda backend: backend.combine(rows_on(backend, make(40, d), dtype, d % 2), columns, values)
    )


@pytest.mark.parametrize(("n", "d"), [(1, 3), (2, 1), (8, 33), (64, 8), (512, 5)])
def test_hadamard(cuda, dtype, n, d):
    array = cuda.asarray(gaussian(n, d), dtype)
    cuda.hadamard(array)
    assert_close(to_host(array), scipy.linalg.hadamard(n) @ gaussian(n, d), 200 * np.finfo(dtype).eps)
