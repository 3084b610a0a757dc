"""What a pass over a dask.array or a Dask DataFrame costs on a real cluster, and that it gives the local answer."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, get_task_stream, wait
from numpy.testing import assert_allclose

import gpusketch as gs
from gpusketch._cli import main

from ..helpers import assert_close

pytestmark = pytest.mark.slow


def normal(n, d, dtype="f8"):
    return np.random.default_rng(0).standard_normal((n, d), dtype)


def sent_by_workers(client):
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())


def measured(client, call):
    """The tasks that it takes, and the bytes that workers send."""
    before = sent_by_workers(client)
    with get_task_stream(client) as stream:
        call()
    return len(stream.data), sent_by_workers(client) - before


D = 128
SQUARE = 8 * D * D
CALLS = {
    "exact": (lambda A, y: gs.inverse_covariance(A, method="exact", center=True), SQUARE),
    "regress": (lambda A, y: gs.regress(A, y, errors="HC1"), 2.5 * SQUARE),
    "svd": (lambda A, y: gs.svd(A, 3, rng=0), 1.5 * SQUARE),
    "sketch": (
        lambda A, y: gs.inverse_covariance(A, 2000, 1, method="less_ic", tol=0.5, target="trace", center=True, rng=0),
        8 * 2000 * D,
    ),
}


@pytest.mark.parametrize("kind", ["persisted", "lazy", "lazy on persisted"])
@pytest.mark.parametrize("name", CALLS)
def test_bytes_and_tasks_do_not_grow_with_the_chunks(client, name, kind):
    call, size = CALLS[name]
    for chunks in (8, 64):
        A = da.random.default_rng(0).standard_normal((32_768, D), chunks=(32_768 // chunks, D))
        if "persisted" in kind:
            wait(A := A.persist())
        A, y = 2 * A if kind == "lazy on persisted" else A, normal(32_768, 1)[:, 0]
        tasks, sent = measured(client, lambda A=A, y=y: call(A, y))
        assert tasks <= (50 if name == "regress" else 12)
        # Each chunk has a signature of its own and a few peaks, and y may have to move to its rows.
        assert sent <= 2.5 * size + 8 * 8 * D * chunks + 2 * y.nbytes


@pytest.mark.parametrize(
    "options",
    [{"method": "exact"}, {"method": "auto", "tol": 0.05}, {"method": "less_ic", "tol": 0.3, "target": "diagonal"}],
    ids=str,
)
@pytest.mark.parametrize("center", [False, True])
def test_the_check_the_fingerprint_and_the_means_share_one_pass(options, center):
    A, reads = normal(6000, 20) + np.arange(6000)[:, None] / 2000 + 50 * center, []
    weights = (np.arange(6000) >= 1000) * (1 + np.sin(np.arange(6000)) / 2)
    lazy = da.from_array(A, (500, 20)).map_blocks(lambda block: reads.append(1) or block, meta=A[:0])
    found, local = (gs.inverse_covariance(x, weights=weights, center=center, rng=0, **options) for x in (lazy, A))
    assert len(reads) == 12 and found.settings == local.settings
    assert_close(found.matrix, local.matrix, 1e-9)
    assert_allclose(found.mahalanobis(A[:5]), local.mahalanobis(A[:5]))


def test_rounded_chunks_keep_their_bound(monkeypatch):
    monkeypatch.setattr("gpusketch._linalg.widths.rounding_pays", lambda *_: True)
    A = (normal(20_000, 40) + np.arange(20_000)[:, None] / 5000 + 100).astype("f4")
    est = gs.inverse_gram(da.from_array(A, (1500, 40)), 0.05, center=True, damp=0.01, rng=0)
    assert est.route == "rounded" and 1e-7 < gs.spectral_error(est, A) <= est.error_of() <= 0.05


def test_chunks_that_share_a_step_are_added_on_their_workers_too(client):
    A = da.random.default_rng(0).standard_normal((16_384, D), chunks=(512, D))
    A = A * dask.array.from_delayed(dask.delayed(np.ones)(D), (D,), float)
    assert measured(client, lambda: gs.inverse_gram(A))[1] < 12 * SQUARE  # Dask may move a chunk or two.
    assert_close(gs.gram(A), A.compute().T @ A.compute())


def die_once(block, mark):
    if block[0, 0] == 7 and not mark.exists():
        mark.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    with mark.with_suffix(".log").open("a") as log:
        log.write("x")
    return block


def test_a_dying_worker_costs_only_its_own_share(client, tmp_path):
    A = normal(1600, 4)
    A[1500, 0] = 7
    lazy = da.from_array(A, (100, 4)).map_blocks(die_once, tmp_path / "died", meta=A[:0])
    assert_close(gs.gram(lazy), A.T @ A)
    assert (tmp_path / "died").exists() and len((tmp_path / "died.log").read_text()) < 16 + 8


def test_a_client_gets_its_sums_once(client):
    A = normal(1000, D)
    _, sent = measured(client, lambda: gs.inverse_covariance(A, 512, 64, method=gs.LESS(4), rng=0, client=client))
    witness = 1024 * 8 * D
    assert sent < A.nbytes + 3 * (3 * SQUARE + 4 * witness)  # 32 tasks would send 96 squares.


def panel(n=2400):
    """It is sorted, so that no partition has every level."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.standard_normal(n), "count": rng.integers(5, size=n)})
    table["region"] = [f"r{k}" for k in np.arange(n)[::-1] * 12 // n]
    table["firm"] = [f"f{k}" for k in np.minimum(np.arange(n) // 20, 117) + (np.arange(n) == n - 1)]
    return table.assign(y=table["x"] + np.arange(n) // 200 + rng.standard_normal(n), w=rng.random(n))


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "parts").mkdir()
    for k, (start, stop) in enumerate([(0, 500), (500, 500), (500, 1300), (1300, 2400)]):
        panel()[start:stop].to_parquet(folder / f"part.{k}.parquet", index=False)
    return folder


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"errors": "HC1", "weights": "w"},
        {"errors": "HC3"},
        {"cluster": "firm"},
        {"cluster": ["firm", "count"]},
        {"intercept": False},
        {"absorb": "firm", "cluster": "firm"},
        {"family": "poisson"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:1 of the variances come out negative")
def test_a_dask_frame_gives_the_fit_of_pandas(client, folder, options):
    def fit(table):
        columns = ["x", "firm"] if "absorb" in options else ["x", "region"]
        own = {name: table[x] if name in ("weights", "cluster") else x for name, x in options.items()}
        found = gs.regress(table[columns], table["count" if "family" in options else "y"], **own)
        return found, np.asarray(found.predict(table[table["firm"] != "f118"][columns]))

    (found, predicted), (expected, wanted) = fit(dd.read_parquet(folder)), fit(panel())
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), rtol=1e-6)
    assert (found.n, found.base_levels) == (expected.n, expected.base_levels)
    assert_allclose(predicted, wanted, 1e-6)


def test_the_estimating_calls_take_a_dask_frame(folder):
    frame, dummies = dd.read_parquet(folder)[["x", "region"]], pd.get_dummies(panel()[["x", "region"]], drop_first=True)
    est = gs.inverse_gram(frame, center=True)
    assert est.columns == tuple(dummies.columns)
    assert_close(est.matrix, gs.inverse_gram(dummies, center=True).matrix)
    assert_close(est.mahalanobis(frame).compute(), est.mahalanobis(dummies))
    assert_close(gs.leverage_scores(frame).compute(), gs.leverage_scores(dummies))
    numbers = dd.from_pandas(panel()[["x", "count"]], 3)
    assert_close(gs.inverse_covariance(numbers, rng=0).matrix, gs.inverse_covariance(numbers.compute(), rng=0).matrix)


def test_what_is_wrong_with_a_dask_frame_is_named():
    table = panel()
    frame = dd.from_pandas(table, 3)
    for X, y, message in [
        (frame[["x"]], dd.from_pandas(table["y"][::-1], 2, sort=False), "different indexes"),
        (
            dd.from_pandas(table[["x", "region"]].mask(table["w"] == table["w"][900]), 3),
            frame["y"],
            "partition 1.*missing value",
        ),
        (frame[["x"]].where(frame["w"] != table["w"][900]), frame["y"], "NaN.*row 900, column 'x'"),
        (frame[frame["x"] > 100][["x"]], [], "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            gs.regress(X, y)


@pytest.mark.parametrize(
    "words",
    [
        "regress --y y --columns x,region --categorical --cluster firm --weights w --json",
        "regress --y y --columns x --absorb firm --json --missing drop",
        "estimate --columns x,region --categorical --intercept --weights w --method exact --json",
        "leverage --columns x,count --missing drop",
    ],
)
def test_the_command_line_leaves_a_folder_to_the_workers(client, folder, words, capsys, monkeypatch):
    if "--missing" in words:
        panel()[:3].assign(x=np.nan).to_parquet(folder / "part.1.parquet", index=False)

    def numbers(*more):
        command, *flags = words.split()
        assert main([command, str(folder), *flags, *more]) == 0
        out = capsys.readouterr().out
        if command == "leverage":
            return np.array([line.split(",")[-1] for line in out.split()[1:]], float)
        found = json.loads(out)
        return np.array(found.get("matrix") or [[row["estimate"], row["std_error"]] for row in found["summary"]])

    expected = numbers()
    monkeypatch.setattr("gpusketch._cli.files.binary.frames._read_columns", None)  # The workers keep theirs.
    assert_allclose(numbers("--scheduler", client.scheduler.address), expected, 1e-7, 1e-12)


def large_partition(k):
    rng = np.random.default_rng(k)
    table = pd.DataFrame(rng.standard_normal((100_000, 40))).add_prefix("x")
    table["site"] = pd.Categorical.from_codes(rng.integers(2, size=100_000), [f"s{k % 3}", "t"])
    return table.assign(y=2 * table["x0"] + (table["site"] == "t") + rng.standard_normal(100_000))


def test_a_table_several_times_the_workers_memory():
    limit, parts = 2**30, 100  # The table takes 3.3 GB, and the libraries half of the limit.
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, memory_limit=limit, **addresses) as client:
        frame = dd.from_map(large_partition, range(parts), meta=large_partition(0)[:0], enforce_metadata=False)
        pids = client.run(os.getpid)
        fit = gs.regress(frame.drop(columns="y"), frame["y"], errors="HC1")
        assert client.run(os.getpid) == pids
    assert fit.n == parts * 100_000 and fit.base_levels == {"site": "s0"}
    assert abs(fit.coefficients["x0"] - 2) < 4 / np.sqrt(fit.n)
    assert_allclose(fit.standard_errors.value["x0"], fit.n**-0.5, 0.01)


def test_the_recipe_for_torch_distributed():
    script = Path(__file__).parents[2] / "examples" / "all_reduce.py"
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300, check=True)
    errors = [float(line.split()[-1]) for line in done.stdout.splitlines()]
    assert len(errors) == 2 and max(errors) < 1e-10
