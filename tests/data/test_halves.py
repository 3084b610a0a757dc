"""float16 and bfloat16 are read where they are, and give what their float32 copies give."""

import tracemalloc

import numpy as np
import pytest
import torch

import gpusketch as gs
from gpusketch._backends.choice import LOADERS
from gpusketch._base.device import to_host
from gpusketch._base.types import BFLOAT16, FLOAT16, FLOAT32, BFloat16Matrix, from_bits

from ..emulator.device import used_bytes
from ..helpers import assert_close, conditioned, gaussian, student

HALVES = pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)


@HALVES
def test_every_value_is_widened_exactly(backend, dtype):
    bits = np.arange(2**16, dtype=np.uint16).reshape(-1, 8)
    expected = torch.from_numpy(bits.view(np.int16)).view(dtype).float().numpy()
    chosen = LOADERS[backend]()
    data = chosen.adopt(from_bits(bits, FLOAT16 if dtype == torch.float16 else BFLOAT16), FLOAT32)
    for widened in (chosen.block(data, range(len(bits)), FLOAT32), chosen.picked(data, np.arange(len(bits)), FLOAT32)):
        np.testing.assert_array_equal(to_host(widened), expected)


@HALVES
@pytest.mark.parametrize(
    "options",
    [
        {"method": "exact"},
        pytest.param({"method": "less", "center": True}, marks=pytest.mark.slow),
        pytest.param({"method": "countsketch", "weights": np.linspace(1, 2, 600)}, marks=pytest.mark.slow),
        pytest.param({"method": "less_ic", "tol": 0.5, "m": None, "q": None}, marks=pytest.mark.slow),
        pytest.param({"method": "srht"}, marks=pytest.mark.slow),
    ],
    ids=lambda options: options["method"],
)
def test_the_result_is_that_of_the_float32_copy(backend, dtype, options):
    tensor, options = torch.tensor(student(600, 8), dtype=dtype), {"m": 64, "q": 3, "rng": 0} | options
    half, single = (gs.inverse_covariance(A, backend=backend, **options) for A in (tensor, tensor.float()))
    assert half.settings == single.settings
    assert_close(half.matrix, single.matrix, 1e-5)
    assert_close(half.mahalanobis(tensor), single.mahalanobis(tensor.float()), 1e-5)


@HALVES
def test_a_transposed_tensor_and_a_nan(backend, dtype):
    tensor = torch.tensor(gaussian(4, 50), dtype=dtype).T
    assert_close(gs.leverage_scores(tensor, backend=backend), gs.leverage_scores(tensor.double()))
    tensor[7, 2] = torch.nan
    with pytest.raises(ValueError, match="NaN .* row 7, column 2"):
        gs.inverse_covariance(tensor, backend=backend)


@pytest.mark.slow
def test_sums_are_in_float64_where_the_conditioning_asks_for_it(backend):
    A = conditioned(600, 8, 1e2)[0].astype(np.float16) * np.float16(16)
    A[:, 0], A[0, 0] = A[:, 1], A[0, 1] + np.float16(2**-12)
    with pytest.warns(gs.SketchWarning, match="cannot be told from signal"):
        est = gs.inverse_covariance(A, 64, 50, rng=0, backend=backend)
    assert gs.spectral_error(est, A.astype(np.float64)) < 0.3


@pytest.mark.slow
@HALVES
@pytest.mark.parametrize("backend_name", ["numpy", "numba"])
@pytest.mark.parametrize("method", ["less", "less_ic", "auto", "exact"])
def test_the_cpu_makes_no_whole_copy(dtype, backend_name, method, monkeypatch):
    tensor = torch.randn((250_000, 64), dtype=dtype, generator=torch.Generator().manual_seed(0))
    monkeypatch.setattr(torch.Tensor, "float", None)  # tracemalloc does not see torch's memory
    options = {"method": method, "tol": 0.2, "target": "diagonal", "backend": backend_name, "rng": 0}
    gs.inverse_covariance(tensor[:60_000], **options)
    tracemalloc.start()
    gs.inverse_covariance(tensor, **options).mahalanobis(tensor)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < tensor.nbytes  # half of a float32 copy


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [FLOAT16, BFLOAT16], ids=["float16", "bfloat16"])
@pytest.mark.parametrize("method", [gs.LESS(2), "less_ic", "auto"], ids=str)
def test_the_gpu_makes_none_either(emulated, dtype, method):
    import cupy

    single = gaussian(30_000, 64).astype(np.float32)
    bits = single.astype(np.float16).view(np.uint16) if dtype == FLOAT16 else (single.view("u4") >> 16).astype("u2")
    cupy.get_default_memory_pool().free_all_blocks()
    with cupy.cuda.using_allocator(None):
        A = from_bits(cupy.asarray(bits), dtype)
        emulated.capacity = used_bytes() + int(1.5 * bits.nbytes)
        est = gs.inverse_covariance(A, method=method, tol=0.5, target="diagonal", rng=0)
    widened = np.asarray(from_bits(bits, dtype), float)
    assert np.abs(est.diagonal().get() / np.linalg.inv(widened.T @ widened).diagonal() - 1).max() < 0.5


@pytest.mark.slow
def test_cublas_multiplies_half_precision_in_place(emulated):
    import cupy

    bits = (gaussian(1500, 256).astype(np.float32).view("u4") >> 16).astype("u2")
    est = gs.inverse_covariance(BFloat16Matrix(cupy.asarray(bits)), method="auto", tol=0.01)
    assert emulated.products["half"] == 1500 * 256 * 192  # two bands of one triangle
    assert gs.spectral_error(est, BFloat16Matrix(bits)) <= est.error_of("spectral") < 1e-3
