"""What would cost time on a GPU, counted in the emulation. docs/gpu.md has these counts."""

import mmap
from functools import partial

import numpy as np
import pytest

import gpusketch as gs
from gpusketch._backends.cuda.backend import CudaBackend
from gpusketch._backends.protocol import MASS_BITS, Operand, Sampler
from gpusketch._base.random import Batch, Law
from gpusketch._base.types import FLOAT32, FLOAT64
from gpusketch._estimate.goal import StoppingRule
from gpusketch._estimate.plan import Plan

from ..emulator.simt import passes_over
from ..helpers import assert_close, conditioned, gaussian, heavy_tailed, run_python, sparse, student

pytestmark = pytest.mark.slow


def logged(gpu, call):
    """The second run, so that no self-check is in the log."""
    call()
    gpu.clear_log()
    return call()


def launches_of(gpu, name):
    return [place[0] for place in gpu.launches].count(name)


@pytest.mark.parametrize("leverage", ["exact", "sketch"])
def test_a_goes_up_once_and_only_small_results_come_down(emulated, leverage):
    A, counts = heavy_tailed(3000, 8), []
    for q in (2, 60):
        logged(
            emulated, partial(gs.inverse_covariance, A, 32, q, method=gs.LESS(leverage=leverage), rng=0, backend="cuda")
        )
        assert [size for size in emulated.uploads if size > 8 * 8 * 8] == [A.nbytes]
        assert sum(emulated.downloads) - min(32 * q, 1024) * 8 * 8 < 5 * 8 * 8 * 8  # the witness, and d×d matrices
        counts.append((len(emulated.downloads), len(emulated.launches)))
    assert counts[0] == counts[1]


@pytest.mark.parametrize("make", [heavy_tailed, sparse])
def test_a_batch_copies_nothing(emulated, monkeypatch, make):
    monkeypatch.setattr(CudaBackend, "batch_size", lambda *_: 2)
    sk, counts = gs.Sketcher(make(500, 8), gs.LESS(2), ridge=1.0, rng=0, backend="cuda"), []
    for q in (4, 6, 8):
        logged(emulated, partial(sk.inverse_covariance, 512, q))
        counts.append([len(log) for log in (emulated.downloads, emulated.uploads, emulated.launches, emulated.calls)])
    assert counts[0][0] == 1 and np.diff(counts, axis=0).tolist() == [[0, 0, 17, 4]] * 2


@pytest.mark.parametrize("target", ["spectral", "diagonal"])
@pytest.mark.parametrize("large", [False, True])
def test_a_stage_makes_one_copy(emulated, monkeypatch, large, target):
    monkeypatch.setattr("gpusketch._backends.cuda.backend._LARGE_MATRIX", 1 if large else 256)
    monkeypatch.setattr(Plan, "checks", lambda self, job: range(4, self.limit(job) + 1, 4))
    monkeypatch.setattr(StoppingRule, "is_futile", lambda *_: False)
    sk, counts = gs.Sketcher(heavy_tailed(500, 40), gs.LESS(2), rng=0, backend="cuda"), []
    for q in (4, 12):
        with pytest.warns(gs.SketchWarning, match="not reached"):
            logged(emulated, partial(sk.inverse_covariance, 400, q, tol=0.01, target=target))
        counts.append(list(emulated.downloads))
    assert len(counts[1]) - len(counts[0]) == 2
    assert (sum(counts[1]) - sum(counts[0]) < 8 * 40 * 40) == large  # no d×d matrix comes down


def test_a_checkpoint_makes_one_copy(emulated, monkeypatch, tmp_path):
    monkeypatch.setattr(CudaBackend, "batch_size", lambda *_: 2)
    monkeypatch.setattr("gpusketch._estimate.results.checkpoint._INTERVAL", 0)
    monkeypatch.setattr("gpusketch._estimate.results.checkpoint._WORK_PER_SAVE", 0)
    sk = gs.Sketcher(heavy_tailed(500, 8), rng=0, backend="cuda")
    logged(emulated, lambda: sk.inverse_covariance(32, 6, checkpoint=tmp_path / str(len(list(tmp_path.iterdir())))))
    assert len(emulated.downloads) == 3


@pytest.mark.parametrize("make", [gaussian, sparse])
def test_a_newton_step_makes_at_most_three_copies(emulated, make):
    X, marks = make(600, 6), []
    y = np.random.default_rng(5).logistic(size=600) < X @ np.ones(6) / 4

    def fit():
        marks.clear()
        return gs.newton_sketch(X, y, rng=0, backend="cuda", callback=lambda _: marks.append(len(emulated.downloads)))

    history = logged(emulated, fit).history[1:]
    assert len(history) > 5 and all(
        copies == 2 + step.refreshed for step, copies in zip(history, np.diff(marks), strict=True) if step.step == 1
    )
    assert set(emulated.calls) <= {"gemmEx", "gemmStridedBatchedEx"}  # nothing from cuSPARSE, and no sort


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_preparation_reads_a_once(emulated, coarse_scores, dtype):
    import cupy

    with cupy.cuda.using_allocator(None):
        A = cupy.asarray(gaussian(50_000, 512 // dtype().itemsize // 2).astype(dtype))
    with passes_over(A) as passes:
        assert gs.Sketcher(A, rng=0)._stages.prepared.fingerprints.matrix
        # The pilot's rows, and the few heavy ones, count a whole page each.
        assert 1 <= passes() <= 1 + (1024 + 200) * mmap.PAGESIZE / A.nbytes < 1.5


def test_an_lstsq_step_reads_a_once(emulated):
    import cupy

    with cupy.cuda.using_allocator(None):
        A = cupy.asarray(conditioned(4096, 8, 1e4)[0])
    b, solve = gaussian(4096, 1, 3)[:, 0], partial(gs.lstsq, A, m=64, rng=0)
    solve(b)
    emulated.clear_log()
    with passes_over(A) as passes:
        steps = solve(b).n_iter
        gradients = launches_of(emulated, "residual")
        assert 5 < steps < gradients <= steps + 4 and passes() == 1 + gradients  # one for the sketch
    assert len(emulated.downloads) <= gradients + 8


def test_float32_does_no_bulk_work_in_float64(emulated, coarse_scores):
    n, d, m, q = 4000, 16, 256, 8
    logged(emulated, partial(gs.inverse_covariance, student(n, d).astype(np.float32), m, q, rng=0, backend="cuda"))
    assert emulated.products["float32"] >= q * m * d * d and not emulated.products["float64"]


def test_a_draw_among_rows_without_mass_takes_few_steps(emulated):
    cuda, scores = CudaBackend(), np.r_[1.0, np.zeros(200_000), 1.0]
    edges = cuda.edges(cuda.asarray(scores), 2.0, len(scores), 0)
    table, operand = (
        Sampler(edges, cuda.guide(edges, MASS_BITS, 2), MASS_BITS),
        Operand(cuda.asarray(scores[:, None]), FLOAT64),
    )
    emulated.records_accesses = True
    assert cuda.gather(operand, table, Batch(0, 32), 1, Law.ONE).get().all()
    assert emulated.accesses[0].most_loads_of_a_thread < 40  # log2(n) is 18, and a turn reads eight rows


def test_scatter_makes_few_atomic_adds(emulated):
    cuda, n, d, nnz = CudaBackend(), 2048, 32, 2
    emulated.records_accesses = True
    cuda.scatter(Operand(cuda.asarray(gaussian(n, d), FLOAT32), FLOAT32), Batch(0, 8), nnz)
    assert [launch.global_atomics for launch in emulated.accesses] == [n * nnz, n * nnz * d // 256]


@pytest.mark.parametrize(("d", "barriers", "loads"), [(32, 0, 32), (64, 64 // 2 + 1, 16 + 16 * 24)])
def test_invert_keeps_its_matrix_in_registers(emulated, d, barriers, loads):
    """A thread loads its entries once, and for four pivots at most 24 vectors and numbers of the panel."""
    cuda = CudaBackend()
    emulated.records_accesses = True
    cuda.invert(cuda.asarray(np.eye(d)[None] + 1, FLOAT32))
    assert emulated.accesses[0].barriers == barriers and emulated.accesses[0].most_loads_of_a_thread <= 4 * loads


def test_dask_uploads_each_chunk_once(emulated):
    import dask.array

    A = heavy_tailed(2000, 8)
    with dask.config.set(scheduler="synchronous"):
        est = logged(
            emulated, partial(gs.inverse_covariance, dask.array.from_array(A, (500, 8)), 32, 4, rng=0, backend="cuda")
        )
    assert emulated.uploads.count(A.nbytes // 4) == 4
    assert_close(est.matrix, gs.inverse_covariance(A, 32, 4, rng=0).matrix)


@pytest.mark.parametrize("shape", [(2000, 8), (60_000, 64)])
def test_a_first_call_compiles_few_kernels(emulated, shape):
    code = f"""
        from tests import emulator
        gpu = emulator.install()
        import gpusketch as gs
        gs.inverse_covariance(gs.datasets.heavy_tailed(*{shape}, rng=0), tol=0.3, rng=0, backend="cuda").matrix
        print(len(gpu.compiled))
    """
    assert int(run_python(code)) <= 31
