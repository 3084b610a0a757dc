"""Files as people save them give the right numbers, or a message with the line and column."""

import bz2
import gzip
import lzma
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import dump_svmlight_file

from gpusketch._cli.files import table as columns
from gpusketch._cli.files.text import body

from ...helpers import dense
from .files import written

VALUES = np.array([[1.5, -2, 3000], [0.25, 5, 6], [7, 8.125, -9e-3], [4, 0, 1234.5]])
NAMES = ("größe", "b", "c")
FRAME = pd.DataFrame(VALUES, columns=NAMES)
CSV, BARE = FRAME.to_csv(index=False), FRAME.to_csv(index=False, header=False)
GERMAN = FRAME.to_csv(index=False, sep=";", decimal=",")


def zipped(buffer):
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("table.csv", CSV)


MARKET = written(lambda f: scipy.io.mmwrite(f, scipy.sparse.coo_array(VALUES)))
LIBSVM = written(lambda f: dump_svmlight_file(VALUES, [1, -1, 1, 1], f, zero_based=False, comment="made here"))
NAMED = {
    "clean": CSV,
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "decimal comma": GERMAN,
    "decimal comma and tabs": GERMAN.replace(";", "\t"),
    "decimal comma and spaces": GERMAN.replace(";", " "),
    "quoted decimal comma": FRAME.to_csv(index=False, decimal=","),
    "grouped": GERMAN.replace("3000,0", "3.000").replace("1234,5", "1.234,5"),
    "grouped by spaces": GERMAN.replace("3000", "3\u00a0000").replace("1234", "1 234").replace("-", "\u2212"),
    "grouped in quotes": CSV.replace("3000.0", '"3,000"').replace("1234.5", '"1,234.5"'),
    "aligned": FRAME.to_string(index=False),
    "padded": CSV.replace(",", " , "),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "title": "Survey of 2024\n\n" + CSV,
    "padded title": "sep=;\nSurvey;;\n;;\n" + GERMAN + ";;\n",
    "three-word title": "Results for 2024\n" + CSV.replace(",", " "),
    "units": CSV.replace("c\n", "c\ncm,kg,s\n"),
    "blank lines": "\n" + CSV.replace("\n", "\n \n"),
    "comments": "# made by hand\n" + CSV + "# the end\n",
    "savetxt": written(lambda f: np.savetxt(f, VALUES, header=" ".join(NAMES), encoding="utf-8")),
    "trailing delimiter": CSV.replace("\n", ",\n"),
    "pandas index": FRAME.to_csv(),
    "shuffled index": FRAME.set_axis([7, 3, 9, 1]).to_csv(),
    "index read back": FRAME.to_csv(index_label="Unnamed: 0"),
    "R write.csv": FRAME.set_axis(list("wxyz")).to_csv(quoting=2),
    "R write.table": FRAME.set_axis(list("1234")).to_csv(sep=" ", quoting=2, index_label=False),
    **{module.__name__: module.compress(CSV.encode("utf-16")) for module in (gzip, bz2, lzma)},
    "zip": written(zipped),
    "parquet": FRAME.set_axis([7, 3, 9, 1]).to_parquet(),
}
UNNAMED = {
    "no header": BARE,
    "no header, a mark": BARE.encode("utf-8-sig"),
    "no header, a title": "Survey of 2024\n" + BARE,
    "no header, decimal comma": GERMAN.split("\n", 1)[1],
    "npy": written(lambda f: np.save(f, VALUES)),
    "npz": written(lambda f: np.savez(f, VALUES)),
    "sparse npz": written(lambda f: scipy.sparse.save_npz(f, scipy.sparse.coo_array(VALUES))),
    "matrix market": MARKET,
    "dense matrix market": gzip.compress(written(lambda f: scipy.io.mmwrite(f, VALUES)).decode().encode("utf-8-sig")),
    "libsvm with carriage returns": LIBSVM.replace(b"\n", b"\r"),
    "libsvm": bz2.compress(LIBSVM),
}


@pytest.mark.parametrize("form", NAMED | UNNAMED)
def test_every_form_gives_the_same_matrix(read, form):
    matrix = read((NAMED | UNNAMED)[form])
    assert np.array_equal(dense(matrix), VALUES)
    assert getattr(matrix, "column_names", None) == (NAMES if form in NAMED else None)
    chosen = read((NAMED | UNNAMED)[form], "c,0-1" if form in NAMED else "2,0-1", intercept=True)
    assert np.array_equal(dense(chosen), np.c_[np.ones(4), VALUES[:, [2, 0, 1]]])


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (pd.DataFrame(VALUES).to_csv(), {}, VALUES),
        (pd.DataFrame(VALUES).to_csv(index=False), {}, VALUES),
        ("x,flag\n2,True\n5,FALSE\n", {}, [[2, 1], [5, 0]]),
        ("city,x,y\nSan José,3,2\nOslo,5,\n", {"columns": "x"}, [[3], [5]]),
        ("a,b\n1,5\n7,25\n", {}, [[1, 5], [7, 25]]),
        ("1,5\n7,25\n", {"delimiter": ";"}, [[1.5], [7.25]]),
        ("a;b\n1.234;2\n", {"decimal": ","}, [[1234, 2]]),
        ("a;b\n1.234;2\n", {"decimal": "."}, [[1.234, 2]]),
        ("12 345 678\n5 100 200\n", {}, [[12, 345, 678], [5, 100, 200]]),
        ("x,2019,2020\n4,2,3\n", {"header": True}, [[4, 2, 3]]),
        ("1.0D+02 2\n3 4\n", {}, [[100, 2], [3, 4]]),
        ("run 5\n3 4\n", {"skip": 1}, [[3, 4]]),
    ],
)
def test_special_tables(read, content, options, expected):
    assert np.array_equal(read(content, **options), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.replace("8.125", ""), r"line 4, column 2 \('b'\) is empty"),
        (CSV.replace("8.125", "n/a"), r"line 4, column 2 \('b'\) holds 'n/a'"),
        (CSV.replace("8.125", "8_125"), "line 4, column 2"),
        (CSV.replace("8.125", "1e999"), "line 4, column 2"),
        (CSV.replace("8.125", "8,125"), "line 4, column 4: this line has more"),
        (CSV.replace("8.125,", ""), "line 4, column 3: this line has fewer"),
        (CSV.replace("1.5", "oops"), "line 2, column 1"),
        (CSV.replace("1.5,", "oops "), "line 2, column"),
        (CSV.replace("1.5,-2.0,3000.0", "NA,NA,NA"), "line 2, column 1"),
        (CSV.replace("0.25", "#N/A"), "line 3, column 1"),
        (BARE.replace("1.5", "oops"), "line 1, column 1 .*--header"),
        (BARE.replace("1.5,", ""), "line 1, column 3"),
        (CSV + CSV, "line 6, column 1"),
        (FRAME.to_csv() + "Total,1,2,3\n", "line 6, column 1 holds 'Total'"),
        (GERMAN.replace("0,25", "0.25"), "line 3, column 1 .* decimal mark"),
        (GERMAN.replace("3000,0", "3.000"), "line 2, column 3 .* decimal or thousands"),
        ("a;b\n1,234;2\n5,678;3\n", "line 2, column 1 .* decimal or thousands"),
        ("a;b\n1.234;2\n5.678;3\n", "line 2, column 1 .* decimal or thousands"),
        ("1,5\n7,25\n", "line 1, column 1.* two columns, or one"),
        ("0,1,2\n5,3,4\n8,8,1\n", "line 1, column 1 .* header or data"),
        (FRAME.to_csv(header=False), "line 1, column 1 .* index or data"),
        (CSV.replace("größe", ""), "line 2, column 1 .* index or data"),
        (CSV.replace(",b,", ",,"), "line 2, column 2 .* index or data"),
        (b"Exported\n" + MARKET, "line 1"),
        ("", "empty"),
        ("a,b\n", "no row of numbers"),
        (gzip.compress(CSV.encode())[:-9], "truncated"),
        (pickle.dumps(VALUES), "never loaded"),
        (written(lambda f: np.save(f, VALUES.astype(object))), "never unpickled"),
        (written(lambda f: np.save(f, VALUES))[:-8], "truncated"),
        (written(lambda f: np.save(f, VALUES[0])), "two-dimensional"),
        (written(lambda f: np.savez(f, VALUES, VALUES)), "save one matrix"),
        (MARKET.replace(b"1.5", b"1,5"), "line 4 holds"),
        (MARKET.rsplit(b"\n", 2)[0], "(?i)truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_trouble_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_trouble_far_below_the_sample(read, monkeypatch):
    monkeypatch.setattr(body, "_PIECE_CELLS", 50)
    integers = "a;b\n" + "5;2\n" * 1000
    assert np.asarray(read(integers + "0,5;1\n"))[-1, 0] == 0.5
    for tail, line in (("1.234;1\n" + "5;2\n" * 100 + "0,5;1\n", 1002), ("0.5;1\n" + "5;2\n" * 100 + "0,5;1\n", 1103)):
        with pytest.raises(ValueError, match=f"line {line}, column 1"):
            read(integers + tail)


@given(
    seed=st.integers(0, 99),
    width=st.integers(2, 6),
    style=st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", "."), ("|", ".")]),
    header=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_floats_survive_to_the_bit(read, seed, width, style, header, encoding):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((9, width)) * 10.0 ** rng.integers(-20, 20, width)
    text = pd.DataFrame(values).add_prefix("x").to_csv(sep=style[0], decimal=style[1], header=header, index=header)
    assert np.array_equal(read(text.encode(encoding)), values)


def test_npy_stays_mapped(read, monkeypatch):
    monkeypatch.setattr(columns, "_LARGEST_COPY", 0)
    for options, expected in [
        ({}, VALUES),
        ({"columns": "2,0", "intercept": True}, np.c_[np.ones(4), VALUES[:, [2, 0]]]),
    ]:
        matrix = read(UNNAMED["npy"], **options)
        assert isinstance(matrix, np.memmap) and np.array_equal(matrix, expected)
