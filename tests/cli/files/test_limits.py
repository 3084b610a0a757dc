"""Sizes are refused before they are allocated, text stays text, and a full disk is named."""

import bz2
import errno
import gzip
import lzma
import os
import subprocess
import sys
import tracemalloc
import warnings

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import gpusketch as gs
from gpusketch._cli import main
from gpusketch._cli.files import limits, source
from gpusketch._cli.report import study_as_csv

from ...helpers import dense
from .files import M, rows, written
from .test_formats import market, tar, zipped


@pytest.fixture
def refused(read, monkeypatch):
    def refused(content, message, memory=2**33, **options):
        for module in (limits, source):
            monkeypatch.setattr(module, "host_memory", lambda: memory)
        tracemalloc.start()
        try:
            with pytest.raises(ValueError, match=message):
                read(content, **options)
            assert tracemalloc.get_traced_memory()[1] < 30e6
        finally:
            tracemalloc.stop()

    return refused


def npy_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return written(lambda f: np.lib.format.write_array_header_1_0(f, header))


def hollow_hdf5(buffer):
    with h5py.File(buffer, "w") as file:
        file.create_dataset("A", (10**9, 100), "f8", chunks=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (market("1 1 1\n", size="3 2000000000 1"), "2,000,000,000 columns, and the limit is 10,000,000"),
        (market("1 1 1\n", size="2000000000 3 1"), "2,000,000,000×3 matrix .* 128 GB"),
        (market("1 1 1\n", size="3 3 2000000000"), "2,000,000,000 entries would take 64 GB"),
        (market("1 1 1\n", size=f"{10**20} 3 1"), "beyond the limit"),
        ("%%MatrixMarket matrix array real general\n1000000 100000\n1\n", "800 GB"),
        ("1 1:1\n1 30000000:1\n", "30,000,000 columns"),
        (npy_header((3, 2 * 10**9)), "3×2000000000 array is truncated"),
        (zipped({"A.npy": npy_header((3, 2 * 10**9))}), "3×2000000000 array would take 48 GB"),
        (written(lambda f: np.savez(f, format="coo", shape=(3, 2 * 10**9), data=[1], row=[0], col=[0])), "columns"),
        (written(hollow_hdf5), "800 GB"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_small_file_that_claims_much(refused, content, message):
    refused(content, message)


def test_columns_whose_square_cannot_fit(refused, read):
    wide = "1 1:1 3:2\n1 2:5 100000:1\n"
    refused(wide, "100,000×100,000 result would take 80 GB", square=True)
    refused("1.5," * 49_999 + "1.5\n", "50,000 columns", square=True)
    assert read(wide).shape == (2, 100_000)
    assert np.array_equal(
        dense(read(wide.replace("100000", "2000000000"), "2,0-1", square=True)), [[2, 1, 0], [0, 0, 5]]
    )


ZEROS = b"0,0,0\n" * 2**17


@pytest.mark.parametrize(
    "compress",
    [
        gzip.compress,
        bz2.compress,
        lambda data: lzma.compress(data, preset=1),
        lambda data: pa.compress(data, "zstd", asbytes=True),
    ],
    ids=["gzip", "bzip2", "xz", "zstd"],
)
def test_a_stream_that_expands_beyond_memory(refused, monkeypatch, compress):
    monkeypatch.setattr(source, "_LONGEST_PROBE", 2**23)
    refused(
        compress(ZEROS) * 20_000 if compress is not gzip.compress else compress(ZEROS) * 15_000,
        r"would expand to about [\d.]+ GB",
    )


def test_an_archive_that_expands_beyond_memory(refused):
    refused(zipped({"t.csv": ZEROS * 4}), "would expand to about 3.15 MB", 10**6)
    refused(tar({"t.csv": ZEROS * 4}), "would expand", 10**6)
    refused(ZEROS * 4, "matrix of about 524,...×3 would take 12.6 MB", 10**7)
    refused(pd.DataFrame({"x": np.zeros(10**6)}).to_parquet(), "1,000,000×1 matrix would take 16 MB", 10**7)


def test_a_line_without_end(refused, monkeypatch):
    monkeypatch.setattr("gpusketch._cli.files.text.decoding.MAX_LINE_BYTES", 10**5)
    refused(b"1" * 10**6, "a line of more than 100 kB")


def test_an_error_without_words_gets_some(tmp_path, monkeypatch, capsys):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr("gpusketch._cli.commands.inverse_covariance", exhausted)
    np.save(tmp_path / "A.npy", M)
    assert main(["estimate", str(tmp_path / "A.npy")]) == 1 and "memory ran out" in capsys.readouterr().err


def test_control_characters_do_not_reach_the_terminal(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = 'a\x1b]0;title\x07,"b\n\x9b2J",c\u202e\n'
    (tmp_path / "ok.csv").write_text(names + rows(), "utf-8")
    (tmp_path / "bad\x1b.csv").write_text(names + rows() + "1,\x1b[2J,3\n", "utf-8")
    for command in ("ok.csv --out r.npz", "ok.csv --json", "ok.csv --columns z", "ok.csv --columns 0,0", "bad\x1b.csv"):
        main(["estimate", *command.split(), "--method", "exact"])
        shown = "".join(capsys.readouterr())
        assert "1b" in shown and all(line.isprintable() for line in shown.split("\n"))
    main(["show", "r.npz"])
    assert r"a\x1b]0;title\x07" in capsys.readouterr().out
    assert gs.load("r.npz").columns[0] == "a\x1b]0;title\x07"


def test_no_name_becomes_a_formula():
    names = ["=1+1", "+x", "-x", "@SUM(A1)", "less"]
    study = gs.BiasStudy(tuple(gs.StudyRow(name, 8, 2, *[-0.5] * 9, ()) for name in names))
    cells = [line.split(",") for line in study_as_csv(study).splitlines()[1:]]
    assert [line[0] for line in cells] == ["'=1+1", "'+x", "'-x", "'@SUM(A1)", "less"] and cells[0][3] == "-0.5"


@pytest.mark.parametrize(
    "command",
    ["estimate --out r.npz", "estimate --checkpoint c.npz", "leverage --out h.csv", "study --q 2 --csv s.csv"],
)
def test_a_full_disk_is_named(tmp_path, monkeypatch, capsys, command):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.chdir(tmp_path)
    np.save("A.npy", M)
    monkeypatch.setattr(os, "fsync", full)
    with warnings.catch_warnings():
        warnings.simplefilter("always")  # Without its checkpoint, a run goes on.
        assert main([*command.split(), "A.npy"]) == (0 if "checkpoint" in command else 1)
    assert f"cannot write {command.split()[-1]}: No space left on device; free" in capsys.readouterr().err
    assert os.listdir() == ["A.npy"]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux's /dev/full")
def test_a_full_standard_output_is_named(tmp_path):
    np.save(tmp_path / "A.npy", M)
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "gpusketch", "leverage", tmp_path / "A.npy"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "cannot write standard output" in done.stderr
