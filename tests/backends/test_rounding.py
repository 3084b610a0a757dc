"""Each processor's form of the rounding kernel gives the reference's integers."""

import numpy as np
import pytest

from gpusketch._backends.choice import LOADERS
from gpusketch._backends.protocol import Operand
from gpusketch._backends.rounding import Dither, Rounding
from tests.helpers import assert_close, gaussian, heavy_tailed, run_python

CASES = {
    "heavy tails": lambda: heavy_tailed(2500, 37),
    "one column": lambda: gaussian(1100, 1),
    "an offset": lambda: 1e4 + gaussian(1030, 16),
    "after a ReLU": lambda: gaussian(3000, 70).clip(0),
    "dummies": lambda: (gaussian(2049, 20) > 1) * 1.0,
    "few rows": lambda: gaussian(3, 50),
}


def rounded(backend_name, A, bits, roots=None):
    backend = LOADERS[backend_name]()
    operand = Operand(backend.adopt(A, A.dtype), A.dtype, roots, offset=5)
    found = backend.rounded_gram(operand, Rounding(np.zeros(A.shape[1]), bits, Dither(7)))
    gram = np.zeros((A.shape[1],) * 2)
    backend.add_triangles(gram, found.triangles)
    return gram, found


def assert_same_integers(A, bits, reference_bits=None):
    """Given the same integers, only float64 sums differ. Another integer would move an entry by a squared step."""
    (gram, found), (wanted, reference) = rounded("numba", A, bits), rounded("numpy", A, reference_bits or bits)
    assert_close(gram, wanted, 1e-13)
    assert found.long_rows.tolist() == reference.long_rows.tolist()
    assert_close(found.excess, reference.excess, 1e-4)


def assert_same_integers_everywhere():
    from gpusketch._backends.numba.integer_tile import HAS_VNNI

    for make in CASES.values():
        for bits in (8, 16):
            assert_same_integers(make().astype(np.float32), bits, bits if HAS_VNNI else 16)


def test_this_processor_gives_the_same_integers():
    assert_same_integers_everywhere()
    assert_same_integers(heavy_tailed(2500, 37), 16)


@pytest.mark.slow
@pytest.mark.parametrize("wanted", ["avx2 fma avxvnni", "avx2 fma", "sse2"])
def test_other_processors_give_the_same_integers(wanted):
    """A form is left out of the features where this processor cannot run it."""
    from llvmlite.binding import get_host_cpu_features

    present = get_host_cpu_features()
    features = ",".join(f"+{name}" for name in wanted.split() if present.get(name))
    code = "from tests.backends.test_rounding import *; assert_same_integers_everywhere()"
    run_python(code, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES=features)


def test_weighted_rows_agree_with_the_reference():
    """To the rounding of the kernel's float32 sums of root weight times integer."""
    A, roots = 3 + gaussian(2500, 20), np.exp(gaussian(2500, 1, 1)[:, 0])
    assert_close(rounded("numba", A, 16, roots)[0], rounded("numpy", A, 16, roots)[0], 1e-6)


@pytest.mark.parametrize("A", [np.tile([[-1.0], [1.0]], (512, 17)), np.eye(1024, 17)], ids=["signs", "spikes"])
def test_the_largest_sums_do_not_overflow(A):
    gram, found = rounded("numba", A, 16)
    kept = np.delete(A, found.long_rows - 5, axis=0)
    assert np.abs(gram - kept.T @ kept).max() <= 1e-4 * (A.T @ A).max()
