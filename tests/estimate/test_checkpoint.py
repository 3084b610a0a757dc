import errno
import resource
import signal
import subprocess
import time
from contextlib import contextmanager

import numpy as np
import pytest

import gpusketch as gs
from gpusketch._estimate.inversion import Inverter

from ..helpers import ROOT, assert_close, gaussian, heavy_tailed, python_command

JOB = """
    import sys, gpusketch as gs
    from gpusketch._estimate.results import checkpoint
    from gpusketch._backends import numpy_backend
    from tests.helpers import heavy_tailed
    import signal
    signal.signal(signal.SIGINT, signal.default_int_handler)  # nohup has children ignore it
    # Save after each tiny batch, so that a kill often lands inside a write.
    checkpoint._INTERVAL = checkpoint._WORK_PER_SAVE = 0
    numpy_backend._BATCH_BYTES = 1
    gs.inverse_covariance(heavy_tailed(300, 6), 30, 20_000, checkpoint=sys.argv[1], backend="numpy")
"""


def sketches_in(path):
    return gs.merge([path]).q if path.exists() and np.load(path)["inverses"].any() else 0


@pytest.mark.slow
def test_kills_at_any_moment_end_in_the_uninterrupted_result(tmp_path):
    path, held = tmp_path / "run.npz", 0
    for k, how in enumerate([signal.SIGKILL, signal.SIGINT, signal.SIGKILL, signal.SIGKILL]):
        job = subprocess.Popen([*python_command(JOB), path], cwd=ROOT, stderr=subprocess.DEVNULL)
        while sketches_in(path) <= held:
            assert job.poll() is None
            time.sleep(0.01)
        time.sleep(0.013 * k)
        job.send_signal(how)
        assert job.wait(60) != 0
        held = sketches_in(path)
    A = heavy_tailed(300, 6)
    resumed = gs.inverse_covariance(A, 30, 20_000, checkpoint=path)
    straight = gs.inverse_covariance(A, 30, 20_000, rng=resumed.runs[0].seed)
    assert_close(resumed.matrix, straight.matrix)
    assert resumed.error == pytest.approx(straight.error)
    assert gs.load(path).q == 20_000 and list(tmp_path.iterdir()) == [path]


@pytest.fixture
def drawn(monkeypatch):
    """The sketch numbers that get computed. Appending None makes the batch after sketch 40 act as Ctrl-C."""
    numbers, moments = [], Inverter.sums

    def spy(self, sketches):
        if None in numbers and sketches.start >= 40:
            raise KeyboardInterrupt
        numbers.extend(sketches)
        return moments(self, sketches)

    monkeypatch.setattr(Inverter, "sums", spy)
    return numbers


def test_raising_q_draws_only_the_new_sketches(tmp_path, backend, drawn):
    A, path, method = heavy_tailed(2100, 4), tmp_path / "run.npz", gs.LESS(leverage="sketch")
    first = gs.inverse_covariance(A, 20, 6, method=method, start=2, checkpoint=path, backend="numpy")
    longer = gs.Sketcher(A, method, backend=backend).inverse_covariance(20, 10, start=2, checkpoint=path)
    again = gs.inverse_covariance(A, 20, 10, method=method, start=2, checkpoint=path)
    assert sorted(drawn) == list(range(2, 12))
    expected = gs.inverse_covariance(A, 20, 10, method=method, start=2, rng=first.runs[0].seed)
    assert_close(longer.matrix, expected.matrix)
    assert_close(again.matrix, expected.matrix)


def test_an_interrupted_tol_run_stops_where_it_would_have(tmp_path, drawn):
    A, path = heavy_tailed(300, 4), tmp_path / "run.npz"
    expected = gs.inverse_covariance(A, 400, tol=0.03, rng=0)
    drawn.append(None)
    with pytest.raises(KeyboardInterrupt):
        gs.inverse_covariance(A, 400, tol=0.03, rng=0, checkpoint=path)
    assert 40 <= gs.load(path).q < expected.q
    drawn.clear()
    for _ in range(2):
        resumed = gs.inverse_covariance(A, 400, tol=0.03, checkpoint=path)
        assert resumed.q == expected.q
        assert_close(resumed.matrix, expected.matrix)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": gaussian(50, 3, 1)}, "fingerprint"),
        ({"m": 21}, "m is 20 against 21"),
        ({"rng": 1}, "another rng"),
        ({"start": 1}, "start is 0 against 1"),
        ({"q": 9}, "already holds 10 sketches"),
        ({"method": "exact"}, "nothing to checkpoint"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_untouched(tmp_path, changes, message):
    base = {"A": gaussian(50, 3), "m": 20, "q": 10, "rng": 0, "checkpoint": tmp_path / "run.npz"}
    gs.inverse_covariance(**base)
    before = base["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match=message):
        gs.inverse_covariance(**base | changes)
    assert base["checkpoint"].read_bytes() == before


def test_bad_paths_fail_before_any_work(tmp_path, drawn):
    (tmp_path / "notes.txt").write_text("mine")
    for name, error in (("notes.txt", ValueError), ("missing/run.npz", FileNotFoundError), (".", OSError)):
        with pytest.raises(error, match="not a gpusketch result|cannot write"):
            gs.inverse_covariance(gaussian(50, 3), checkpoint=tmp_path / name)
    assert not drawn and (tmp_path / "notes.txt").read_text() == "mine"


@contextmanager
def disk_full():
    """Writes beyond 1,000 bytes fail in the kernel, part of the way through a file."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_keeps_the_last_good_file_and_the_result(tmp_path):
    A, path = gaussian(50, 3), tmp_path / "run.npz"
    gs.inverse_covariance(A, 20, 10, rng=0, checkpoint=path)
    before = path.read_bytes()
    with pytest.warns(gs.SketchWarning, match="still holds 10 sketches"), disk_full():
        est = gs.inverse_covariance(A, 20, 30, checkpoint=path)
    with pytest.raises(OSError), disk_full():
        est.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    assert_close(est.matrix, gs.inverse_covariance(A, 20, 30, rng=0).matrix)


HOLDER = """
    import os, sys, time, gpusketch as gs
    from gpusketch._estimate.inversion import Inverter
    from tests.helpers import gaussian

    def wait(*_):
        if not os.fork():  # a child that outlives the job
            sys.stdin.read()
            os._exit(0)
        print("working", flush=True)
        time.sleep(100)

    Inverter.sums = wait
    gs.inverse_covariance(gaussian(50, 3), 20, 1, checkpoint=sys.argv[1])
"""


def test_a_second_job_is_refused_until_the_first_is_killed(tmp_path):
    path, link = tmp_path / "run.npz", tmp_path / "link.npz"
    link.symlink_to(path)
    with subprocess.Popen(
        [*python_command(HOLDER), path], cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as job:
        try:
            assert job.stdout.readline() == b"working\n"
            before = path.read_bytes()
            for name in (path, link, path):
                with pytest.raises(ValueError, match="in use by another job"):
                    gs.inverse_covariance(gaussian(50, 3), 20, 5, checkpoint=name)
            assert path.read_bytes() == before
        finally:
            job.kill()
        job.wait()
        assert gs.inverse_covariance(gaussian(50, 3), 20, 5, checkpoint=path).q == 5
    assert set(tmp_path.iterdir()) == {path, link}


def test_a_file_system_without_locks_gives_a_warning(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(gs.SketchWarning, match="cannot be locked"):
        gs.inverse_covariance(gaussian(50, 3), 20, 5, checkpoint=tmp_path / "run.npz")
    assert gs.load(tmp_path / "run.npz").q == 5
