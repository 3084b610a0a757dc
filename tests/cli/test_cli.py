import json
import re
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import gpusketch as gs
from gpusketch._cli import main

from ..helpers import assert_close, gaussian, heavy_tailed, run_python, true_scores

A = heavy_tailed(200, 3)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(A, columns=list("xyz")).to_csv("a.csv", index=False)
    np.save("a.npy", A)

    def run(command, status=0):
        try:
            actual = main(command.split())
        except SystemExit as stop:
            actual = stop.code
        output = capsys.readouterr()
        assert actual == status, output.err
        return output

    return run


def test_estimate_is_the_library_call(run):
    output = run(
        "estimate a.csv --m 30 --q 7 --seed 1 --start 2 --ridge 0.5 --columns z,x --intercept --json --progress"
    )
    result = json.loads(output.out)
    expected = gs.inverse_covariance(np.c_[np.ones(200), A[:, [2, 0]]], 30, 7, rng=1, start=2, ridge=0.5)
    assert_close(np.array(result["matrix"]), expected.matrix)
    assert (result["columns"], result["q"], result["error"]) == (
        ["intercept", "z", "x"],
        7,
        pytest.approx(expected.error),
    )
    assert "7/7" in output.err
    assert json.loads(run("estimate a.npy --q 1 --json").out)["error"] is None


def test_a_job_array_is_merged_and_shown(run):
    for k in range(3):
        run(f"estimate a.{'npy' if k else 'csv'} --q 10 --seed 4 --start {10 * k} --out part{k}.npz")
    merged = run("merge part0.npz part1.npz part2.npz --out all.npz").out
    assert merged == run("show all.npz").out and "q=30" in merged and "sketches 0 to 29" in merged
    printed = np.array([line.split()[1:] for line in merged.splitlines()[-3:]], float)
    assert_close(printed, gs.inverse_covariance(A, q=30, rng=4).matrix, 1e-6)


@pytest.mark.slow
def test_study(run):
    output = run("study a.npy --methods less,uniform --m 16,32 --q 20 --seed 0 --csv s.csv --plot s.png")
    expected = gs.bias_study(A, ["less", "uniform"], [16, 32], 20, rng=0).to_frame()
    pd.testing.assert_frame_equal(pd.read_csv("s.csv").drop(columns="seconds"), expected.drop(columns="seconds"))
    assert len(output.out.splitlines()) == 5
    with open("s.png", "rb") as picture:
        assert picture.read(4) == b"\x89PNG"
    assert run("study a.csv --q 3 --csv").out.startswith("method,m,q,")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("estimate missing.csv", "cannot read missing.csv"),
        ("estimate .", "not a regular file"),
        ("estimate a.csv --m 2", "m=2 is too small"),
        ("estimate a.csv --seed -1", "non-negative integer"),
        ("estimate a.csv --columns w", "--columns has 'w'.*named x, y, z"),
        ("estimate a.csv --columns x,x", "linearly dependent"),
        ("estimate a.csv --encoding klingon", "not known"),
        ("estimate missing.csv --q 0", "q must be at least 1"),
        ("estimate missing.csv --out nowhere/r.npz", "cannot write nowhere/r.npz"),
        ("estimate missing.csv --out .", "directory"),
        ("estimate a.npy --out ./a.npy", "would overwrite a.npy"),
        ("estimate a.npy --out link.npz", "would overwrite a.npy"),
        ("estimate a.npy --out a.csv", "is no result"),
        ("estimate a.npy --checkpoint a.npy", "would overwrite"),
        ("estimate r.npz", "save one matrix"),
        ("study a.csv --csv a.csv", "would overwrite"),
        ("study missing.csv --plot figure.doc", "image ending"),
        ("study a.csv --methods best", "method='best'"),
        ("merge r.npz r.npz --out both.npz", "counted twice"),
        ("merge r.npz --out r.npz", "would overwrite"),
        ("show a.npy", "not a gpusketch result"),
        ("show missing.npz", "missing.npz"),
    ],
)
def test_a_mistake_gives_one_line_and_changes_nothing(run, tmp_path, command, message):
    run("estimate a.npy --q 2 --out r.npz")
    (tmp_path / "link.npz").symlink_to("a.npy")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    output = run(command, status=1)
    assert not output.out and re.fullmatch(f"gpusketch: error: .*{message}.*\n", output.err)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    "command", ["", "estimate", "estimate a.csv --m many", "estimate a.csv --method best", "merge r.npz"]
)
def test_usage_mistakes(run, command):
    assert re.fullmatch("gpusketch: error: .*--help'\n", run(command, status=2).err)


def test_a_scheduler_that_does_not_answer(run, monkeypatch):
    monkeypatch.setattr("gpusketch._cli.scheduler._CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        error = run(f"estimate a.npy --scheduler tcp://127.0.0.1:{reserved.getsockname()[1]}", status=1).err
    assert re.fullmatch("gpusketch: error: --scheduler .* cannot be reached.*\n", error)


def test_names_that_the_terminal_cannot_show(run, tmp_path):
    (tmp_path / "g.csv").write_text("größe\n2\n", encoding="utf-8")
    output = run_python(
        "from gpusketch._cli import main; main(['estimate', 'g.csv'])", tmp_path, PYTHONIOENCODING="ascii"
    )
    assert output.endswith(r"gr\xf6\xdfe  2.500000e-01")


@pytest.mark.slow
def test_a_terminated_job_leaves_its_checkpoint(run, tmp_path):
    command = [sys.executable, "-m", "gpusketch", "estimate", "a.npy", "--q", "10000000000", "--checkpoint", "c.npz"]
    job = subprocess.Popen([*command, "--backend", "numpy"], stderr=subprocess.PIPE, text=True)
    while not ((tmp_path / "c.npz").exists() and np.load("c.npz")["inverses"].any()):
        assert job.poll() is None
        time.sleep(0.05)
    job.send_signal(signal.SIGTERM)
    assert (job.communicate(timeout=60)[1], job.returncode) == ("gpusketch: interrupted\n", 130)
    q = gs.load("c.npz").q + 5
    assert json.loads(run(f"estimate a.npy --q {q} --checkpoint c.npz --json").out)["q"] == q


@pytest.mark.parametrize("target", ["diagonal", "rows.npy"])
def test_target_and_confidence(run, target):
    np.save("rows.npy", A[:4])
    flags, values = f"--target {target} --confidence 0.99", A[:4] if target == "rows.npy" else target
    result = json.loads(run(f"estimate a.npy --tol 0.1 --seed 1 --out r.npz --json {flags}").out)
    expected = gs.inverse_covariance(A, tol=0.1, target=values, confidence=0.99, rng=1)
    assert result["error_bound"] == pytest.approx(expected.error_of(values, confidence=0.99))
    assert f"{result['error_bound']:.3g} for {target}, with confidence 0.99" in run(f"show r.npz {flags}").out
    assert json.loads(run(f"estimate a.npy --method auto --json {flags}").out)["q"] == 0
    assert "--target diag is not one of" in run("estimate a.npy --target diag", 1).err


def test_leverage_scores(tmp_path, capsys):
    A = gaussian(60, 4) * [9, 5, 1, 1]
    np.save(data := tmp_path / "A.npy", A)
    for _ in range(2):  # earlier scores may be replaced
        assert main(["leverage", str(data), "--out", str(tmp_path / "h.csv")]) == 0
        assert main(["leverage", str(data), "--out", str(tmp_path / "h.npy"), "--rank", "2", "--tol", "0.1"]) == 0
    assert_close(pd.read_csv(tmp_path / "h.csv")["leverage"], true_scores(A))
    assert_close(np.load(tmp_path / "h.npy"), (np.linalg.svd(A)[0][:, :2] ** 2).sum(axis=1))
    capsys.readouterr()
    assert main(["leverage", str(data)]) == 0 and capsys.readouterr().out == (tmp_path / "h.csv").read_text()
    np.save(other := tmp_path / "B.npy", A)
    for out, message in ((data, "overwrite"), (other, "holds no scores"), (tmp_path / "h.txt", "no known ending")):
        assert main(["leverage", str(data), "--out", str(out)]) == 1 and message in capsys.readouterr().err


def test_an_exact_answer_of_modest_size_loads_no_kernels(run, monkeypatch):
    np.save("b.npy", gaussian(300_000, 8))
    assert json.loads(run("estimate b.npy --method exact --json").out)["backend"] == "numpy"
    monkeypatch.setenv("GPUSKETCH_BACKEND", "numba")
    assert json.loads(run("estimate b.npy --method exact --json").out)["backend"] == "numba"
