"""Coarse preparation: one read of A where that is enough, and sound scores where it is not."""

import numpy as np
import pytest
import scipy.sparse

import gpusketch as gs
from gpusketch._backends.choice import LOADERS
from gpusketch._backends.numba.backend import NumbaBackend
from gpusketch._backends.numpy_backend import NumpyBackend
from gpusketch._base.device import to_host
from gpusketch._data.checked import check_matrix
from gpusketch._sketch.leverage.preparation import prepare

from ..helpers import assert_close, coherent, conditioned, gaussian, heavy_tailed, rare_levels, student, true_scores

pytestmark = pytest.mark.usefixtures("coarse_scores")


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array, np.float32])
def test_one_read_gives_scores_and_the_fingerprint(backend, form):
    A, weights = form(student(2100, 11)), np.linspace(1, 2, 2100)
    prepared, reference = (prepare(check_matrix(A, weights=weights, backend=b), "auto", 3) for b in (backend, "numpy"))
    assert prepared.digest is not None
    assert prepared.fingerprints == check_matrix(A, weights=weights, backend="numpy").fingerprints
    np.testing.assert_allclose(to_host(prepared.rows.facts.values), reference.rows.facts.values, rtol=1e-4)


@pytest.mark.parametrize("options", [{"tol": 0.2, "target": "diagonal"}, {"method": "exact"}], ids=str)
@pytest.mark.parametrize("mixed", [False, True])
def test_the_whole_call_reads_a_once(monkeypatch, options, mixed):
    A, read, block = student(20_000, 24), [], NumpyBackend.block
    A = A @ conditioned(24, 24, 30)[0] if mixed else A

    def spy(self, data, rows, dtype):
        read.append(len(rows) * (len(data) == len(A)))
        return block(self, data, rows, dtype)

    def spy_on_fused_read(self, operand, dtype):
        read.append(operand.n)
        return fused_read(self, operand, dtype)

    fused_read = NumbaBackend.fused_gram_and_digest
    monkeypatch.setattr(NumpyBackend, "block", spy)
    monkeypatch.setattr(NumbaBackend, "fused_gram_and_digest", spy_on_fused_read)
    gs.inverse_covariance(A, rng=0, backend="numba", **options)
    assert sum(read) == len(A)


def rotated(make):
    return lambda n, d: make(n, d) @ np.linalg.qr(gaussian(d, d, 9))[0]


def drifting(n, d):
    return gaussian(n, d) * np.geomspace(1, 1e3, n)[:, None] ** np.linspace(-1, 1, d)


def a_few_spikes(n, d):
    A = gaussian(n, d)
    A[:3, :3] += 1e4 * np.eye(3)
    return A


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [student, heavy_tailed, coherent, rare_levels, drifting, a_few_spikes, rotated(a_few_spikes), rotated(rare_levels)],
)
def test_no_direction_is_starved(make):
    A = make(8000, 20)
    basis, exact = np.linalg.qr(A)[0], true_scores(A)
    for seed in range(20):
        prepared = prepare(check_matrix(A, backend="numba"), "auto", seed)
        shortfall = exact / (prepared.rows.facts.values * prepared.score_scale)
        # This matrix is I for exact scores, and scales the variance of leverage sampling.
        assert np.linalg.eigvalsh((basis.T * shortfall) @ basis)[-1] < 6


@pytest.mark.parametrize("value", [np.nan, -np.inf])
@pytest.mark.parametrize("row", [0, 2099])
def test_the_pass_finds_what_is_not_finite(backend, value, row):
    A, weights = gaussian(2100, 9), np.ones(2100)
    A[row, 8], weights[row] = value, 0
    with pytest.raises(ValueError, match=f"row {row}, column 8"):
        gs.inverse_covariance(A, weights=weights, rng=0, backend=backend)


def test_the_fingerprint_keeps_subnormal_values(backend):
    A = gaussian(30, 9).astype(np.float32)
    A[::2] *= np.float32(1e-42)
    assert check_matrix(A, backend=backend).fingerprints == check_matrix(A.astype(float), backend="numpy").fingerprints


def test_the_guide_points_at_the_last_edge_below(backend):
    edges, chosen = np.cumsum([0, 0, 5, 0, 0, 3, 1, 40, 0, 1, 0]), LOADERS[backend]()
    expected = [max(i for i, edge in enumerate(edges) if edge <= 4 * k) for k in range(13)]
    assert to_host(chosen.guide(chosen.asarray(edges), 2, 13)).tolist() == expected


def test_both_cpu_backends_draw_the_same_rows():
    for A in (student(9000, 30).astype(np.float32), conditioned(9000, 30, 1e9)[0]):
        assert_close(*(gs.sketch(A, 200, 4, rng=0, backend=name) for name in ("numpy", "numba")), 1e-5)


def test_draws_pass_long_stretches_of_rows_without_mass(backend):
    scores = np.zeros(30_000)
    scores[[0, 9000, 9001, 25_000, -1]] = 1, 0, 1, 1, 1
    A = (scores > 0)[:, None] * np.arange(1.0, 30_001)[:, None]
    sketch = gs.sketch(A, 400, method=gs.Leverage(scores), rng=0, backend=backend)
    assert np.unique((sketch * 10).round()).tolist() == [1, 9002, 25_001, 30_000]  # each is times sqrt(4 / 400)
