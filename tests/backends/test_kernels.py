"""Each kernel beside NumPy: on the GPU if there is one, and under the shim in three thread orders.

In the first order every access is recorded, and a race is an error.

test_sanitized.py runs this file again under AddressSanitizer and UBSan.
"""

import numpy as np
import pytest
import scipy.linalg

from gpusketch._backends.cuda import launch
from gpusketch._backends.cuda.backend import CudaBackend
from gpusketch._backends.cuda.sources import NARROWER, Variant
from gpusketch._backends.cuda.streaming import StreamingBackend
from gpusketch._backends.digest import block_digest, digest_keys
from gpusketch._backends.numpy_backend import NumpyBackend
from gpusketch._backends.protocol import Operand
from gpusketch._backends.rounding import Dither, Rounding
from gpusketch._base.device import to_host
from gpusketch._base.random import Batch, Law
from gpusketch._base.types import BFLOAT16, BFloat16Matrix
from gpusketch._data.rows import Rows
from gpusketch._sketch.leverage.sampler import _with_table
from gpusketch._sketch.leverage.scores import Scores
from tests.helpers import heavy_tailed

from ..conftest import HAS_GPU
from ..emulator.device import gpu
from ..emulator.simt import ORDERS, SANITIZE
from ..helpers import assert_close, gaussian, sparse

BATCH = Batch(key=2**64 - 99, m=7, start=2**32 - 1, count=3)


@pytest.fixture(params=["hardware"] if HAS_GPU else ["shuffled"] if SANITIZE else ORDERS)
def cuda(request, monkeypatch, cupy):
    if request.param != "hardware":
        gpu.order, gpu.records_accesses = request.param, request.param == "forward"
        monkeypatch.setattr(launch, "_BLOCKS_PER_MULTIPROCESSOR", 2)  # so that every kernel strides
    with cupy.cuda.using_allocator(None):  # a pool would pad each array, and hand out used memory
        yield CudaBackend()


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    return np.dtype(request.param)


def assert_agree(cuda, dtype, compute):
    actual, expected = compute(cuda), compute(NumpyBackend())
    assert actual.dtype == expected.dtype
    assert_close(to_host(actual), expected, 200 * np.finfo(dtype).eps)


def rows_on(backend, A, dtype, weighted=True):
    """A middle part of a larger matrix, so that some draws fall outside it. Rows without weights get a shift."""
    n, d = A.shape
    weights = backend.asarray(np.linspace(0.5, 2, n)) if weighted else None
    shift = None if weighted else backend.asarray(np.linspace(-1, 2, d), dtype)
    scores = Scores(backend.asarray(np.arange(n) % 5 * 1.0))
    rows = Rows(backend.adopt(A, dtype), dtype, weights, 2**33 + 1, shift, backend=backend, facts=scores)
    return _with_table(rows, 2.7 * n, n, {rows.offset: range(2**59, 2**62)})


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


@pytest.mark.slow
@pytest.mark.parametrize(("d", "nnz"), [(1, 1), (8, 3), (33, 7), (1000, 2)])
@pytest.mark.parametrize("make", [gaussian, sparse])
def test_scatter(cuda, dtype, make, d, nnz):
    assert_agree(cuda, dtype, lambda backend: backend.scatter(rows_on(backend, make(99, d), dtype, d % 2), BATCH, nnz))


@pytest.mark.parametrize("d", [1, 33, pytest.param(600, marks=pytest.mark.slow)])
@pytest.mark.parametrize("most", [None, 7])
@pytest.mark.parametrize("make", [gaussian, sparse])
def test_spread(cuda, dtype, make, d, most):
    def compute(backend):
        counts = most and backend.asarray(np.arange(50) ** 2 % most + 1, np.int32)
        return backend.spread(rows_on(backend, make(50, d), dtype, d % 2), counts, BATCH)

    assert_agree(cuda, dtype, compute)


@pytest.mark.parametrize(("d", "width"), [(1, 8), (7, 0), (33, 16), (300, 8)])
@pytest.mark.parametrize("make", [gaussian, sparse])
def test_survey(cuda, dtype, make, d, width):
    def compute(backend):
        rows, probes = rows_on(backend, make(45, d), dtype, d % 2), gaussian(d, width, 1)
        return backend.survey(rows, range(2, 43), backend.asarray(digest_keys(d)), probes if width else None)

    (digest, norms), expected = compute(cuda), compute(NumpyBackend())
    assert int(digest) == expected[0]
    np.testing.assert_allclose(to_host(norms), expected[1], rtol=1e-12 if dtype == np.float64 else 1e-4)


@pytest.mark.parametrize("law", [Law.SIGN, Law.NORMAL, Law.UNIFORM])
def test_fill(cuda, dtype, law):
    assert_agree(cuda, dtype, lambda backend: backend.fill(BATCH, law, range(2, 20), range(5, 102), dtype))


@pytest.mark.slow
@pytest.mark.parametrize("d", [1, 2, 8, 9, 32, 33, 85, 128, 260])  # on both sides of each kernel's limit
def test_invert(cuda, dtype, d):
    tall = gaussian(6 * 3 * d, d).reshape(6, 3 * d, d)
    grams = (tall.transpose(0, 2, 1) @ tall).astype(dtype)
    grams[1, -1, -1] *= -1
    grams[3, d // 2, d // 2] = np.nan
    grams[4] = 0
    inverses, succeeded = cuda.invert(cuda.asarray(grams))
    assert to_host(succeeded).tolist() == [True, False, True, False, False, True]
    assert_close(to_host(inverses)[[0, 2, 5]], np.linalg.inv(grams[[0, 2, 5]]), 200 * np.finfo(dtype).eps)


@pytest.mark.slow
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


@pytest.mark.parametrize("make", [gaussian, sparse])
def test_scatter_in_several_chains_and_launches(cuda, dtype, make):
    cuda.block_bytes = 8 * 1500
    batch = Batch(key=5, m=3, count=2)
    assert_agree(cuda, dtype, lambda backend: backend.scatter(rows_on(backend, make(1100, 3), dtype), batch, 2))


@pytest.mark.slow
@pytest.mark.parametrize(("n", "d"), [(1, 1), (9000, 3), (300, 130), (70, 1600)])
@pytest.mark.parametrize("make", [gaussian, sparse])
def test_residual(cuda, dtype, make, n, d):
    def compute(backend):
        target = backend.asarray(gaussian(n, 1, 2)) if d % 2 else None
        rows = rows_on(backend, make(n + 2, d, seed=1), dtype, d < 200)
        return backend.residual_gradient(rows, range(2, n + 2), backend.asarray(gaussian(d, 1, 1)), target)

    assert_agree(cuda, np.float64, compute)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "density", "width"), [(1, 0.5, 1), (40, 0.9, 3), (300, 0.01, 35)])
@pytest.mark.parametrize("widened", [False, True])
def test_csr(cuda, dtype, widened, d, density, width):
    A, shift, wide = (
        sparse(90, d, density).astype(dtype),
        np.linspace(0, 1, d, dtype=dtype),
        np.dtype(float if widened else dtype),
    )
    block = cuda.shifted(cuda.block(cuda.adopt(A, dtype), range(7, 88), wide), cuda.asarray(shift))
    expected = np.where(A.toarray(), A.toarray().astype(wide) - shift, 0)[7:88]
    right, left, form, roots = (
        gaussian(d, width, 1),
        gaussian(81, width, 2),
        np.cov(gaussian(d, 5)).reshape(d, d),
        gaussian(81, 1),
    )
    for actual, reference in [
        (block.toarray(), expected),
        (block, expected),
        (
            block.column_sums(cuda.asarray(abs(roots[:, 0]))),
            [roots[:, 0] ** 2 @ expected, roots[:, 0] ** 2 @ expected**2, (A[7:88] != 0).sum(axis=0)],
        ),
        (block @ cuda.asarray(right, wide), expected @ right),
        (block.T @ cuda.asarray(left, wide), expected.T @ left),
        (block.gram(cuda.asarray(roots[:, 0])), expected.T @ (roots**2 * expected)),
        (block.quadratic_forms(cuda.asarray(form)), (expected @ form * expected).sum(axis=1)),
    ]:
        assert_close(to_host(actual), reference, 200 * np.finfo(wide).eps)


@pytest.mark.parametrize("scores", [np.arange(700) % 7 * 0.3, np.zeros(5)], ids=["scores", "zeros"])
def test_table(cuda, scores):
    def compute(backend):
        edges = backend.edges(backend.asarray(scores), 2 * scores.sum(), 2 * len(scores), 99)
        above = np.sort(to_host(backend.above(backend.asarray(scores), 1.0)))
        return to_host(edges), to_host(backend.guide(edges, 52, 600)), above

    for actual, expected in zip(compute(cuda), compute(NumpyBackend()), strict=True):
        assert np.array_equal(actual, expected)


@pytest.mark.parametrize("make", [gaussian, sparse])
def test_draws_for_a_streamed_matrix(cuda, dtype, make):
    def compute(backend):
        rows = rows_on(backend, make(40, 6), dtype, make is sparse)
        return backend.gather(rows, rows.facts, BATCH, 5, Law.NORMAL)

    (streaming := StreamingBackend()).block_bytes = 600
    assert_agree(streaming, dtype, compute)


NARROW = [(stored, dtype) for dtype, narrower in NARROWER.items() for stored in narrower]


@pytest.mark.slow
@pytest.mark.parametrize(("stored", "dtype"), NARROW, ids=str)
@pytest.mark.parametrize("d", [7, 136])
def test_narrow_entries_are_read_in_place(cuda, stored, dtype, d):
    single = gaussian(40, d).astype(np.float32)
    A = BFloat16Matrix((single.view("u4") >> 16).astype("u2")) if stored == BFLOAT16 else single.astype(stored)
    assert cuda.adopt(A, dtype).dtype == stored

    def compute(backend):
        rows, x = rows_on(backend, A, dtype, d % 2), backend.asarray(gaussian(d, 1, 1))
        digest, norms = backend.survey(rows, range(2, 40), backend.asarray(digest_keys(d)), gaussian(d, 8))
        sums = [backend.gather(rows, rows.facts, BATCH, 5, Law.SIGN), backend.scatter(rows, BATCH, 2)]
        return int(digest), [norms, *sums, backend.residual_gradient(rows, range(40), x, None)]

    (digest, actual), expected = compute(cuda), compute(NumpyBackend())
    assert digest == expected[0]
    for ours, reference in zip(actual, expected[1], strict=True):
        assert_close(to_host(ours), reference, 200 * np.finfo(dtype).eps)


@pytest.mark.parametrize("d", [1, 7, 40])
def test_mirror(cuda, dtype, d):
    stack = cuda.asarray(gaussian(3 * d, d).reshape(3, d, d), dtype)
    lower = np.tril(to_host(stack))
    launch.launch(Variant("mirror", dtype), stack.size, matrices=stack, count=3, d=d)
    assert np.array_equal(to_host(stack), lower + np.tril(lower, -1).transpose(0, 2, 1))


@pytest.mark.parametrize("d", [5, 24, 600])
def test_spread_with_the_digest(cuda, dtype, d):
    def compute(backend):
        A = gaussian(50, d).astype(dtype)
        A[0, :3] = -0.0, np.finfo(dtype).smallest_subnormal, 0.0
        return backend.spread_and_digest(rows_on(backend, A, dtype, d % 2), Batch(3, 7))

    (sketch, digest), expected = compute(cuda), compute(NumpyBackend())
    assert int(digest) == expected[1] % 2**64
    assert_close(to_host(sketch), expected[0], 200 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize(("n", "d"), [(1, 3), (300, 132), (2100, 5)])
def test_rounding(cuda, dtype, bits, n, d):
    """Each entry's error has at most the variance that the noise tells, so five deviations cover all of them."""
    A, roots = (3 + heavy_tailed(n, d)).astype(dtype), np.linspace(0.5, 2, n) ** (d % 2)
    cuda.block_bytes = 2**14
    operand = Operand(cuda.asarray(A), dtype, cuda.asarray(roots) if d % 2 else None, 2**33)
    found = cuda.rounded_gram(operand, Rounding(cuda.xp.ones(d), bits, Dither(5), digest=True))
    rows = np.delete((A - 1.0) * roots[:, None], found.long_rows - 2**33, axis=0)
    peaks, squares = to_host(found.noise.peaks).max(axis=0), (rows**2).sum(axis=0)
    variances = np.outer(peaks, squares + n * peaks)
    errors = np.triu(to_host(found.triangles[0]) - np.diag(to_host(found.excess)) - rows.T @ rows)
    assert (np.abs(errors) <= 5 * np.sqrt(2 * (variances + variances.T)) + 1e-6 * squares.max()).all()
    assert len(rows) > 0.9 * n and np.sqrt(peaks).max() <= np.abs(rows - rows.mean(axis=0)).max() / 100 + 1e-6
    assert int(found.digest) == block_digest(A, digest_keys(d), 2**33)
