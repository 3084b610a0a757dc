"""On a real cluster of two worker processes, on loopback."""

import json
import os
import pickle
import signal
import time

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from distributed import WorkerPlugin

import gpusketch as gs
from gpusketch._cli import main
from gpusketch._data.scheduling import Scheduler
from gpusketch._data.transport import Share, bytes_in
from gpusketch._estimate import dask_runner
from gpusketch._estimate.dask_runner import _Payload
from gpusketch._estimate.sums import HostSums

from ..helpers import assert_close, dense, gaussian, heavy_tailed, noise_level, sparse, student, true_error, true_scores

pytestmark = pytest.mark.slow


class Ledger(WorkerPlugin):
    """Notes the sketch tasks that a worker has finished."""

    name = "ledger"

    def setup(self, worker):
        self.tasks = 0

    def transition(self, key, start, finish, **kwargs):
        self.tasks += start == "executing" and "sum_sketches" in str(key)


def on_workers(client, function):
    return list(client.run(lambda dask_worker: function(dask_worker)).values())


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (heavy_tailed, {"m": 40, "q": 50, "ridge": 1.0, "weights": np.linspace(0, 1, 500)}),
        (sparse, {"tol": 0.05}),
        (heavy_tailed, {"m": 40, "q": 1, "method": "less_bernoulli"}),
        (heavy_tailed, {"m": 40, "q": 9, "method": "less_rht"}),
    ],
)
def test_a_client_gives_the_local_result(client, make, options):
    A = make(500, 6)
    local, spread = (
        gs.inverse_covariance(A, rng=0, **options),
        gs.inverse_covariance(A, rng=0, client=client, **options),
    )
    assert_close(spread.matrix, local.matrix)
    assert (spread.q, spread.error) == (local.q, pytest.approx(local.error))
    assert local.backend == "numpy" != spread.backend  # the workers chose for themselves


def test_study_and_newton_with_a_client(client):
    X = gaussian(400, 4)
    y = X[:, 0] > np.random.default_rng(1).logistic(size=400)
    for function, arguments, read in [
        (gs.bias_study, (X, ["less", "uniform"], 24, 40), lambda study: np.array([row.curve for row in study])),
        (gs.newton_sketch, (X, y), lambda fit: np.array([step.objective for step in fit.history])),
    ]:
        client.register_plugin(Ledger())
        assert_close(read(function(*arguments, rng=0, client=client)), read(function(*arguments, rng=0)))
        assert min(on_workers(client, lambda worker: worker.plugins["ledger"].tasks)) > 0


def test_a_reaches_each_worker_once_and_is_freed(client):
    X, copies = gaussian(30_000, 20), []

    def large_parcels(worker):
        return {
            (key, id(x))
            for key, x in worker.data.items()
            if getattr(getattr(x, "content", 0), "shape", 0) == (30_000, 20)
        }

    def look(_):
        client.amm.run_once()  # which drops the copies that it thinks idle
        time.sleep(0.2)
        copies.append(on_workers(client, large_parcels))

    gs.newton_sketch(X, X[:, 0] + X[:, 1] ** 2, loss="squared", tol=1e-4, rng=0, client=client, callback=look)
    assert len(copies) > 2 and all(seen == copies[0] for seen in copies)
    assert list(map(len, copies[0])) == [1, 1]
    deadline = time.monotonic() + 20
    while any(on_workers(client, large_parcels)):
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.mark.parametrize("victims", [1, 2])
def test_killed_workers_change_nothing(client, monkeypatch, victims):
    A, pids, add = heavy_tailed(500, 8), list(client.run(os.getpid).values())[:victims], HostSums.__add__
    expected = gs.inverse_covariance(A, 64, 20_000, rng=0)

    def add_and_kill(total, part):
        while total.drawn and pids:
            os.kill(pids.pop(), signal.SIGKILL)
        return add(total, part)

    monkeypatch.setattr(HostSums, "__add__", add_and_kill)
    assert_close(gs.inverse_covariance(A, 64, 20_000, rng=0, client=client).matrix, expected.matrix)
    assert not pids


def sorted_design(n=3000):
    """Sorted by group, so that each chunk alone is rank-deficient."""
    return np.hstack([np.eye(4)[np.arange(n) * 4 // n], heavy_tailed(n, 3)])


@pytest.mark.parametrize(
    "method", ["less", gs.LESS(3, "gaussian", "sketch"), "uniform", "sparse_sign", "gaussian", "haar"], ids=str
)
def test_chunks_give_the_sketch_of_the_whole_matrix(client, method):
    A, weights = sorted_design(), np.linspace(0, 2, 3000)
    chunked = da.from_array(A, ((700, 0, 1, 1299, 1000), (4, 3)))
    options = {"method": method, "weights": weights, "rng": 0}
    assert_close(gs.sketch(chunked, 20, 3, **options), gs.sketch(A, 20, 3, **options))


def test_estimates_and_scores_of_a_chunked_matrix(client):
    A = sorted_design()
    chunked = da.from_array(A, (500, -1)).persist()
    scores = gs.leverage_scores(chunked)
    assert_close(scores.compute(), true_scores(A))
    est = gs.inverse_covariance(chunked, 56, 500, rng=0, client=client)
    assert true_error(est, A) < 1.5 * noise_level(7, 56, 500)
    assert gs.spectral_error(est, chunked) == pytest.approx(true_error(est, A))
    assert gs.merge([est, gs.inverse_covariance(A, 56, 5, rng=1)]).q == 505


def test_solvers_on_a_chunked_matrix(client):
    A = sorted_design(1200)
    y = np.random.default_rng(0).poisson(2, 1200)
    chunked, chunked_y = da.from_array(A, (400, -1)).persist(), da.from_array(y, 500)
    assert_close(gs.lstsq(chunked, chunked_y, m=300, rng=0).x, np.linalg.lstsq(A, y)[0])
    options = {"loss": "poisson", "tol": 1e-6, "rng": 0}
    assert_close(gs.newton_sketch(chunked, y, client=client, **options).x, gs.newton_sketch(A, y, **options).x, 1e-9)


def test_no_process_ever_holds_the_whole_matrix(client):
    def peak():
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM"))

    A, before = da.random.default_rng(0).random((2_000_000, 64), chunks=(50_000, -1)), peak()
    est = gs.inverse_covariance(A, 512, 8, method=gs.LESS(8), rng=0)
    expected = np.linalg.inv(2e6 * (np.eye(64) / 12 + 0.25))  # the entries are uniform on [0, 1]
    assert np.abs(np.linalg.eigvals(np.linalg.solve(expected, est.matrix)) - 1).max() < 1.5 * noise_level(64, 512, 8)
    assert max(client.run(peak).values()) < 0.7 * A.nbytes and peak() - before < 0.1 * A.nbytes


def test_sparse_chunks_and_coarse_scores_without_a_cluster(monkeypatch):
    monkeypatch.setattr("gpusketch._sketch.leverage.costs._CHEAP_WORK", 0)
    A = sparse(2500, 34)
    chunked = da.from_array(dense(A), (900, -1)).map_blocks(scipy.sparse.csr_array)
    assert_close(gs.inverse_covariance(chunked, 200, 3, rng=0).matrix, gs.inverse_covariance(A, 200, 3, rng=0).matrix)


def test_bad_input(client):
    A = gaussian(100, 2)
    chunked = da.from_array(A, (30, -1))
    for call, error, message in [
        (lambda: gs.sketch(da.where(chunked == A[77, 1], np.nan, chunked), 5), ValueError, "row 77, column 1"),
        (lambda: gs.sketch(chunked, 5, weights=np.where(np.arange(100) == 64, -1, 1)), ValueError, r"weights\[64\]"),
        (lambda: gs.lstsq(chunked, np.ones(99)), ValueError, "one entry for each row"),
        (lambda: gs.sketch(chunked[chunked[:, 0] > 0], 5), ValueError, "compute_chunk_sizes"),
        (lambda: gs.sketch(chunked, 5, method="srht"), TypeError, "does not work on a dask.array"),
        (lambda: gs.inverse_covariance(da.hstack([chunked, chunked])), gs.RankDeficientError, "rank 2"),
        (lambda: gs.inverse_covariance(A, client="here"), TypeError, "must be a dask.distributed.Client"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_the_command_line_uses_a_scheduler(client, tmp_path, capsys):
    A = gaussian(100, 2)
    np.save(tmp_path / "a.npy", A)
    client.register_plugin(Ledger())
    assert (
        main(["estimate", str(tmp_path / "a.npy"), "--seed", "0", "--json", "--scheduler", client.scheduler.address])
        == 0
    )
    assert_close(np.array(json.loads(capsys.readouterr().out)["matrix"]), gs.inverse_covariance(A, rng=0).matrix)
    assert sum(on_workers(client, lambda worker: worker.plugins["ledger"].tasks)) > 0


def test_a_target_on_workers_and_in_chunks(client, coarse_scores):
    A, options = student(2500, 10), {"tol": 0.1, "target": "diagonal", "rng": 0}
    local = gs.inverse_covariance(A, **options)
    for given in (A, da.from_array(A, (700, 10))):
        est = gs.inverse_covariance(given, client=client, **options)
        assert est.settings == local.settings
        assert_close(est.matrix, local.matrix)
        assert est.error_of("diagonal") == pytest.approx(local.error_of("diagonal"))


def test_exact_newton_steps_and_an_offset_in_chunks(client):
    codes, y = np.arange(200) % 2, 1.0 * (np.arange(200) % 5 > 0)
    X, weights = da.from_array(np.eye(2)[codes][:, [0, 1, 1]], (70, 3)), 1e20**codes
    fit = gs.newton_sketch(X, y, weights=weights, offset=np.ones(200), rng=0, client=client)
    assert fit.converged
    assert_close(fit.x, (np.log(4) - 1) * np.array([1, 0.5, 0.5]), 1e-6)


def test_dask_sees_the_size_of_what_it_holds():
    from dask.sizeof import sizeof

    A = sparse(5000, 8)
    prepared = gs.Sketcher(da.from_array(A.toarray(), (2500, 8)))._stages.source.rows
    assert sizeof(prepared.known[0]) > 12 * 2500
    assert sizeof(dask_runner._Payload(A)) > 12 * A.nnz
    assert sizeof(dask_runner._Payload(dask_runner._job_of(gs.Sketcher(A)._stages.inverter(32, "auto")))) > 12 * 5000


def test_groups_send_only_what_they_touch(monkeypatch):
    A, sizes, total = gaussian(6400, 32), [], Scheduler.total

    def spy(self, results, **options):
        sizes.extend(bytes_in(x) for x in results if isinstance(x.content.value, Share))
        return total(self, results, **options)

    monkeypatch.setattr(Scheduler, "total", spy)
    monkeypatch.setenv("GPUSKETCH_NUM_THREADS", "8")
    est = gs.inverse_covariance(da.from_array(A, (100, 32)), 1024, 32, method=gs.LESS(4), rng=0)
    assert_close(est.matrix, gs.inverse_covariance(A, 1024, 32, method=gs.LESS(4), rng=0).matrix)
    # A row of a sketch touches that many of the 8 groups.
    assert sum(sizes) / (8 * 32 * 1024 * 33) == pytest.approx(8 * (1 - (1 - 1 / 8) ** 4), rel=0.02)


@pytest.mark.parametrize("make", [heavy_tailed, sparse])
def test_a_matrix_that_arrives_at_an_odd_address_is_moved(make):
    A, buffers = make(100, 4), []
    message = pickle.dumps(_Payload(A), 5, buffer_callback=buffers.append)
    odd = [memoryview(b"x" + buffer.raw())[1:] for buffer in buffers]
    arrived = pickle.loads(message, buffers=odd).content
    parts = [arrived] if make is heavy_tailed else [arrived.data, arrived.indices, arrived.indptr]
    assert odd and all(part.flags.aligned for part in parts) and not abs(arrived - A).sum()
