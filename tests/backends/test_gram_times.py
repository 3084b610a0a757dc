"""The tuned CPU's Aᵀ·(A·X) from one read, beside NumPy's in float64."""

import numpy as np
import pytest

from gpusketch._data.checked import check_matrix
from gpusketch._data.passes import gram_times

from ..helpers import assert_close, gaussian

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("columns", [1, 16, 17, 48, 49])
@pytest.mark.parametrize(("n", "d"), [(2, 1), (7, 5), (96, 24), (97, 25), (1001, 131)])
@pytest.mark.parametrize("order", "CF")
def test_gram_times(monkeypatch, n, d, columns, order):
    monkeypatch.setattr("gpusketch._backends.numba.backend._SMALLEST_TASK_BYTES", 2**12)
    A = np.asarray(gaussian(n, d) + 1, np.float32, order=order)
    right = gaussian(d, columns, 1).astype(np.float32)
    wide = A.astype(float)
    weights = np.linspace(0.5, 2, n)

    def product(**options):
        return gram_times(check_matrix(A, backend="numba", any_order=True, **options).rows, right)

    assert_close(product(), wide.T @ wide @ right, 2e-6)
    assert_close(product(weights=weights), wide.T * weights @ wide @ right, 2e-6)
    centred = wide - wide.mean(axis=0)
    assert_close(product(center=True), centred.T @ centred @ right, 2e-6)
