"""Each format, as its usual library writes it and as other programs do."""

import gzip
import io
import os
import re
import struct
import subprocess
import sys
import tarfile
import threading
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
import safetensors.numpy
import scipy.io
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

from gpusketch._cli.files.formats import read_matrix
from gpusketch._cli.files.options import ReadOptions

from ...helpers import dense
from .files import SITES, M, rows, written

V = M / 8 - 3
FRAME = pd.DataFrame(V, columns=["a", "Sepal.Length", "c"])
CSV = FRAME.to_csv(index=False).encode()
SPARSE = scipy.sparse.csc_array(V)
SMALL = np.array([[1.5, 0], [0, 2], [3, 0]])


def tar(files, mode="w:gz"):
    def write(buffer):
        with tarfile.open(fileobj=buffer, mode=mode) as archive:
            for name, data in files.items():
                (member := tarfile.TarInfo(name)).size = len(data)
                archive.addfile(member, io.BytesIO(data))

    return written(write)


def zipped(files):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in files.items():
                archive.writestr(name, data)

    return written(write)


def hdf5(arrays, attributes=None, **options):
    def write(buffer):
        with h5py.File(buffer, "w", **options) as file:
            for name, array in arrays.items():
                file[name] = array
            for name, values in (attributes or {}).items():
                file[name].attrs.update(values)

    return written(write)


def workbook(**sheets):
    book = openpyxl.Workbook()  # its first sheet stays empty
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(list(line))
    return written(book.save)


def rezipped(content, old, new):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in data for data in files.values())
    return zipped({name: data.replace(old, new) for name, data in files.items()})


def stream(buffer):
    table = pa.Table.from_pandas(FRAME)
    with pa.ipc.new_stream(buffer, table.schema) as writer:
        writer.write_table(table, 3)


SHEET = [list(FRAME.columns), *V.tolist()]
DOUBLE = {"MATLAB_class": np.bytes_("double")}
NAMED = {
    "feather": written(FRAME.set_axis(SITES).to_feather),
    "arrow stream": written(stream),
    "parquet in gzip": gzip.compress(FRAME.to_parquet()),
    **{f"tar {mode}": tar({"../d/t.csv": CSV, "d/._t.csv": b"\0"}, mode) for mode in ("w", "w:gz", "w:bz2", "w:xz")},
    "gzip in tar": tar({"t.csv.gz": gzip.compress(CSV)}),
    "zstd": pa.compress(CSV, "zstd", asbytes=True),
    "xlsx of pandas": written(FRAME.to_excel),
    "xlsx from C3, with a title": workbook(data=[["Survey"], [], *([None, None, *line] for line in SHEET)]),
    "xlsx that understates its size": rezipped(workbook(data=SHEET), b'ref="A1:C9"', b'ref="A1:B2"'),
}
UNNAMED = {
    "mat 4": written(lambda f: scipy.io.savemat(f, {"A": V}, format="4")),
    "mat 5": written(lambda f: scipy.io.savemat(f, {"A": V})),
    "mat 7, sparse": written(lambda f: scipy.io.savemat(f, {"A": SPARSE}, do_compression=True)),
    "mat 7.3": hdf5({"A": V.T, "#refs#/a": [0]}, {"A": DOUBLE}, userblock_size=512),
    "mat 7.3, sparse": hdf5(
        {"A/data": SPARSE.data, "A/ir": SPARSE.indices.astype("u8"), "A/jc": SPARSE.indptr.astype("u8")},
        {"A": DOUBLE | {"MATLAB_sparse": np.uint64(8)}},
    ),
    "hdf5": hdf5({"group/A": V.astype(">f4")}),
    "anndata": hdf5(
        {f"X/{name}": getattr(SPARSE.tocsr(), name) for name in ("data", "indices", "indptr")},
        {"X": {"encoding-type": "csr_matrix", "shape": V.shape}},
    ),
    "safetensors": safetensors.numpy.save({"A": V.astype(np.float16)}),
    "npy in tar": tar({"A.npy": written(lambda f: np.save(f, V))}),
}
SEVERAL = {
    "npz": written(lambda f: np.savez(f, X=V, y=V[:, 0])),
    "mat": written(lambda f: scipy.io.savemat(f, {"y": V[:, 0], "X": V})),
    "hdf5": hdf5({"y": V[:, 0], "X": V}),
    "safetensors": safetensors.numpy.save({"y": V[:, 0].copy(), "X": V}),
    "xlsx": workbook(y=[[1], [2]], X=SHEET),
    "tar": tar({"y": b"1\n", "X": CSV}),
    "zip": zipped({"y": b"1\n", "X": CSV}),
}


@pytest.mark.parametrize("form", NAMED | UNNAMED)
def test_every_format_gives_the_same_matrix(read, form):
    content = (NAMED | UNNAMED)[form]
    matrix = read(content)
    assert np.array_equal(dense(matrix), V)
    assert getattr(matrix, "column_names", None) == (tuple(FRAME.columns) if form in NAMED else None)
    assert np.array_equal(dense(read(content, "2,0,2", intercept=True)), np.c_[np.ones(8), V[:, [2, 0, 2]]])
    with pytest.raises(ValueError, match="--key"):
        read(content, key="nothing")
    with pytest.raises((ValueError, OSError), match="data"):
        read(content[: len(content) // 2 if form != "tar w" else 1600])


@pytest.mark.parametrize("form", SEVERAL)
def test_several_arrays_are_listed(read, form):
    with pytest.raises(ValueError, match=r"holds 2 \w+: (?=.*'X')(?=.*'y').*--key"):
        read(SEVERAL[form])
    assert np.array_equal(read(SEVERAL[form], key="X"), V)


@pytest.mark.slow
def test_what_torch_and_the_first_feather_write(read):
    import torch
    from safetensors.torch import save

    assert np.array_equal(read(save({"A": torch.tensor(V).bfloat16()})), V)
    with pytest.raises(ValueError, match="PyTorch pickle"):
        read(written(lambda f: torch.save(torch.ones(2, 2), f)))
    assert np.array_equal(read(written(lambda f: pyarrow.feather.write_feather(FRAME, f, version=1))), V)


def test_workbook_cells(read):
    assert np.array_equal(read(workbook(s=[["x", "y"], [1.234, True], [5, False]]), decimal=","), [[1.234, 1], [5, 0]])
    formula = workbook(s=[["x", "y"], [3, 2], [5, "=A3*2"], [4, 4]])
    with pytest.raises(ValueError, match="line 3, column 2 .* never calculated"):
        read(formula)
    with zipfile.ZipFile(io.BytesIO(formula)) as archive:
        empty = next(tag for tag in (b"<v />", b"<v/>", b"<v></v>") if tag in archive.read("xl/worksheets/sheet2.xml"))
    assert np.array_equal(read(rezipped(formula, empty, b"<v>10</v>")), [[3, 2], [5, 10], [4, 4]])
    for cell in ("#N/A", pd.Timestamp("2024-03-01"), None):
        with pytest.raises(ValueError, match="line 3, column 1"):
            read(workbook(s=[["x", "y"], [3, 2], [cell, 1], [4, 4]]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (written(lambda f: np.savez(f, V.astype(object))), "allow_pickle"),
        (written(lambda f: scipy.io.savemat(f, {"s": {"A": "text"}})), "MATLAB struct"),
        (hdf5({"t": np.ones((3, 1), "u2")}, {"t": {"MATLAB_class": "char"}}), "MATLAB char"),
        (hdf5({"df/block0_values": V}, {"df": {"pandas_type": "frame"}}), "pandas store"),
        (hdf5({"A": V}, {"A": {"scale_factor": 0.1}}), "packed"),
        (hdf5({"A": V}, {"A": {"_FillValue": V[0, 0]}}), "_FillValue in row 0"),
        (hdf5({"A": h5py.ExternalLink("other.h5", "A")}), "holds no arrays"),
        (hdf5({"A": V + 1j}), "complex"),
        (
            written(lambda f: np.savez(f, format="csr", shape=(2, 2), data=[1.0], indices=[9], indptr=[0, 1, 1])),
            "damaged",
        ),
        (b"\xd0\xcf\x11\xe0" + bytes(600), r"\.xls workbook"),
        (zipped({"mimetype": "", "content.xml": ""}), "OpenDocument"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(gzip.compress(CSV))))), "more than 4 times"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_folder_of_parts(tmp_path):
    def read(columns=None):
        return read_matrix(tmp_path, ReadOptions(notes.append, columns))

    notes = []
    for k, name in enumerate(["year=2020/part-2", "year=2020/part-10", "year=2021/part-1", "year=2021/part-3"]):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        FRAME.iloc[2 * k : 2 * k + 2, :: -1 if k == 2 else 1].to_parquet(tmp_path / name)
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / ".part-2.crc").touch()
    assert np.array_equal(read(), V) and "'year' is a partition key" in notes[-1]
    assert np.array_equal(read("year,c"), np.c_[np.repeat([2020, 2021], 4), V[:, 2]])
    FRAME.assign(e=1).to_parquet(tmp_path / "zz")
    with pytest.raises(ValueError, match="'zz' has the column 'e'"):
        read()
    (tmp_path / "zz").write_bytes(CSV)
    with pytest.raises(ValueError, match="'zz' in it is no Parquet part"):
        read()
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(ValueError, match="Delta"):
        read()


@pytest.mark.parametrize("content", [CSV, gzip.compress(CSV), UNNAMED["safetensors"]], ids=["csv", "gzip", "binary"])
def test_standard_input_and_pipes(tmp_path, monkeypatch, content):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert np.array_equal(read_matrix(type(tmp_path)("-"), ReadOptions(print)), V)
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
    assert np.array_equal(read_matrix(pipe, ReadOptions(print)), V)
    assert list(tmp_path.iterdir()) == [pipe]


def test_the_file_behind_standard_input_is_not_overwritten(tmp_path):
    (path := tmp_path / "a.csv").write_bytes(CSV)
    with path.open() as file:
        command = [sys.executable, "-m", "gpusketch", "study", "-", "--csv", path]
        done = subprocess.run(command, stdin=file, capture_output=True, text=True)
    assert "would overwrite" in done.stderr and path.read_bytes() == CSV


def market(entries, kind="real general", size="3 2 3"):
    return f"%%MatrixMarket matrix coordinate {kind}\n% a comment\n{size}\n{entries}"


@pytest.mark.parametrize(
    "first",
    ["1 1 +1.5", "1.0 1e0 1.5", "+1\t1 0.15+001", "1 1 0.15D+01", " 1 1 15.-01 ", "1 1 .15q1", "% late\n1 1 1.5"],
)
def test_matrix_market_as_others_write_it(read, first):
    assert np.array_equal(dense(read(market(f"{first}\n2 2 2\n\n3 1 3"))), SMALL)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("field", ["real", "integer"])
def test_matrix_market_as_scipy_writes_it(read, form, symmetry, field):
    S = M[:3].astype(int if field == "integer" else float)
    S = {"general": M.astype(S.dtype), "symmetric": S + S.T, "skew-symmetric": S - S.T}[symmetry]
    assert np.array_equal(dense(read(written(lambda f: scipy.io.mmwrite(f, form(S), symmetry=symmetry)))), S)


def test_patterns_and_repeated_entries(read):
    assert np.array_equal(dense(read(market("1 1\n2 2 1\n3 1\n", "pattern general"))), SMALL != 0)
    assert dense(read(market("1 1 1\n1 1 2\n3 1 3\n")))[0, 0] == 3 and "added up" in read.notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (market("1 1 1\n2 2 2\n3 1 3\n", "pattern general"), "line 5 .* 'pattern' file has no values"),
        (market("1 1 1.5\n2 2 2\n3 1 3\n", "integer general"), "line 4 .* says 'integer'"),
        (market("1 1.5 1\n2 2 2\n3 1 3\n"), "line 4 .* no whole number"),
        (market("1 1 1\n0 2 2\n3 1 3\n"), "line 5 .* outside rows 1 to 3"),
        (market("1 1 1 7\n2 2 2 7\n3 1 3 7\n"), "line 4 .* a line has 3 numbers"),
        (market("1 1 2-3\n2 2 2\n3 1 3\n"), "line 4 .* plain numbers"),
        (market("1 1 1\n2 2 nan\n3 1 3\n"), "line 5 .* not finite"),
        (market("1 1 1\n2 2 2\n3 1 3\n3 2 4\n"), "line 7 is beyond the 3 entries"),
        (market("1 2 1\n2 1 1\n2 2 3\n", "real symmetric", "2 2 3"), r"both \(2, 1\) and \(1, 2\)"),
        (market("1 1 1\n", "real skew-symmetric", "2 2 1"), "diagonal is 0"),
        (market("", "real symmetric"), "cannot be 3×2"),
        (market("", "complex general"), "'complex' in place of real"),
        (market("", size="3 2"), "line 3 .* rows, columns and entries"),
        ("1 1:2 2:3\n1 1:2 1:3\n", "line 2 has the index 1 twice"),
        ("1 1:2 2:3\n1 1:2 2:x\n1 1:1\n", "line 2 holds '2:x'"),
        ("1 1:2 2:3\n1 1:2 2:1e999\n", "line 2 holds '1e999'"),
        ("1 1:2 2:3\n1 1.5:2\n1 1:1\n", "line 2 holds '1.5:2'"),
        ("1 1:2 2:3\ncat 1:2\n1 1:1\n", "line 2 starts with 'cat'"),
        ("2 2 5\n1,2 0:2 1:3\n1 0:1\n", "line 1 holds '2' .*--skip"),
    ],
    ids=lambda value: value if "\n" not in value else "",
)
def test_trouble_in_sparse_text_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    "first",
    ["1,3 1:1.5", "1, 3 1:+1.5", " 1:1.5", "+1 qid:7 1.0:0.15+001 # doc", "-1\t2:0\t1:15D-1", "# a comment\n1 1:1.5"],
)
def test_libsvm_as_others_write_it(read, first):
    assert np.array_equal(dense(read(f"{first}\n2 2:2\n0.5 1:3")), SMALL)


@pytest.mark.parametrize("zero_based", [True, False])
def test_libsvm_as_scikit_learn_writes_it(read, zero_based):
    X, labels = V * (M > 40), (M[:, :2] > 50).astype(int)
    content = written(lambda f: dump_svmlight_file(X, labels, f, zero_based=zero_based, multilabel=True))
    assert np.array_equal(dense(read(content)), X[X.any(axis=1) | labels.any(axis=1)])


def test_times_are_not_libsvm(read):
    assert np.array_equal(read(rows(before=[f"2024-03-01 10:{k:02}:00" for k in range(8)]), "1-3"), M)
    assert np.array_equal(read(rows(after=[f"20240301 10:{k + 10}" for k in range(8)]), "0-2"), M)


NETCDF = {"/": {"_NCProperties": np.bytes_("version=2")}}


@pytest.mark.parametrize(
    ("dtype", "mark", "attributes"),
    [
        ("f8", 9.969209968386869e36, {}),
        ("f4", 9.969209968386869e36, {}),
        ("i2", -32767, {}),
        ("u2", 65535, {}),
        ("f4", -999.9, {"missing_value": -999.9}),
        ("i4", 500, {"valid_range": [0, 100]}),
        ("f8", -1, {"valid_min": 0.0}),
    ],
)
def test_what_netcdf_calls_missing(read, dtype, mark, attributes):
    values = M.astype(dtype)
    values[5, 1] = mark
    content = hdf5({"X": values}, NETCDF | {"X": attributes})
    with pytest.raises(ValueError, match="in row 5; .*--missing drop"):
        read(content)
    assert np.array_equal(read(content, missing="drop"), np.delete(M, 5, 0))


def test_netcdfs_unsigned_bytes_and_plain_hdf5s_large_integers(read):
    values = (2 * M).astype("u1")
    assert np.array_equal(read(hdf5({"X": values.view("i1")}, NETCDF | {"X": {"_Unsigned": "true"}})), values)
    assert np.array_equal(read(hdf5({"X": np.full((3, 2), 65535, "u2")})), np.full((3, 2), 65535))


def test_hdf5_links_are_followed_within_the_file(read):
    links = {"soft": h5py.SoftLink("/raw/run"), "raw/near": h5py.SoftLink("run"), "folder": h5py.SoftLink("/raw")}
    outer = {"out": h5py.ExternalLink("other.h5", "/"), "via": h5py.SoftLink("/out/A"), "loop": h5py.SoftLink("/loop")}
    content = hdf5({"raw/run": V, **links, **outer})
    for key in ("soft", "raw/near", "folder/run", None):
        assert np.array_equal(read(content, key=key), V)
    for key, message in {"via": "link into 'other.h5'", "out/A": "link into", "loop": "its arrays are"}.items():
        with pytest.raises(ValueError, match=message):
            read(content, key=key)


@pytest.mark.parametrize("chunks", [(1, 3), (3000, 1), (7, 2)])
def test_hdf5_is_read_a_few_chunks_at_a_time(read, monkeypatch, chunks):
    values, sizes, get = np.arange(9000.0).reshape(-1, 3), [], h5py.Dataset.__getitem__

    def write(buffer):
        with h5py.File(buffer, "w") as file:
            file.create_dataset("X", data=values, chunks=chunks)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *args: sizes.append((part := get(*args)).size) or part)
    assert np.array_equal(read(written(write)), values) and max(sizes) <= 1024 * np.prod(chunks)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_anndatas_names(read, is_sparse):
    parts = {f"X/{name}": getattr(SPARSE, name) for name in ("data", "indices", "indptr")} if is_sparse else {"X": V}
    attributes = {"X": {"encoding-type": "csc_matrix" if is_sparse else "array", "shape": V.shape}}
    content = hdf5(parts | {"var/gene": ["CD4", "0", "NKG7"]}, attributes | {"var": {"_index": "gene"}})
    matrix = read(content, "NKG7,0", key="X")
    assert np.array_equal(matrix, V[:, [2, 0]]) and matrix.column_names == ("NKG7", "CD4")


def matlab_object(name):
    """As MATLAB stores a string: an array of class 17, which has names and no shape."""

    def element(kind, content):
        return struct.pack("<2I", kind, len(content)) + content + bytes(-len(content) % 8)

    def flags(code):
        return element(6, struct.pack("<2I", code, 0))

    inner = flags(13) + element(5, struct.pack("<2i", 1, 1)) + element(1, b"") + element(6, struct.pack("<I", 1))
    return element(
        14, flags(17) + b"".join(element(1, word) for word in (name, b"MCOS", b"string")) + element(14, inner)
    )


def test_matlab_structs_and_objects(read):
    plain = written(lambda f: scipy.io.savemat(f, {"X": V, "title": "old text"}))
    for content in (plain, plain + matlab_object(b"a") + matlab_object(b"b")):
        assert np.array_equal(read(content, key="X"), V) and np.array_equal(read(content), V)
    problem = {"Problem": {"name": "own/test", "A": SPARSE, "id": 1.0, "aux": {"B": M}}}
    content = written(lambda f: scipy.io.savemat(f, problem, do_compression=True))
    assert np.array_equal(dense(read(content, key="Problem/A")), V)
    assert np.array_equal(read(content, key="Problem/aux/B"), M)
    with pytest.raises(ValueError, match="2 arrays: 'Problem/A' .*'Problem/aux/B'"):
        read(content)


def test_a_zip_with_a_table_beside_an_array(read):
    array = written(lambda f: np.save(f, M))
    content = zipped({"train.csv": CSV, "init.npy": array})
    with pytest.raises(ValueError, match="2 files: 'train.csv'.*'init.npy'"):
        read(content)
    for key, expected in {"train.csv": V, "init.npy": M, "init": M}.items():
        assert np.array_equal(read(content, key=key), expected)
    assert np.array_equal(read(zipped({"A.npy": array, "meta.json": "{}", "README.txt": "text"})), M)


def test_a_sheets_text_cells_follow_the_decimal_mark(read):
    content = workbook(s=[["a", "b"], ["1.250", 1.125], ["2,5", 3], [7.5, 1234.5]])
    assert np.array_equal(read(content, decimal=","), [[1250, 1.125], [2.5, 3], [7.5, 1234.5]])


@pytest.mark.parametrize("above", [[], [["Survey"]], [["x", "y", "z"]]])
def test_text_cells_above_numbers_may_be_names(read, above):
    content = workbook(s=[*above, ["450", "551", "670"], *V.tolist()])
    with pytest.raises(ValueError, match="holds text above numbers"):
        read(content)
    assert np.array_equal(read(content, header=True, skip=len(above)), V)
    assert np.array_equal(read(workbook(s=[list("abc"), *V.astype(str).tolist()])), V)


def test_a_formulas_placeholder_is_no_value(read):
    content = workbook(s=[["x", "y"], [3, 2], [5, "=A3*2"], [4, "=A4*2"]])
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        empty = re.search(rb"<v ?/>|<v></v>", archive.read("xl/worksheets/sheet2.xml"))[0]
    zeros = rezipped(content, empty, b"<v>0</v>")
    with pytest.raises(ValueError, match="line 3, column 2 .* never calculated"):
        read(zeros)
    assert np.array_equal(read(rezipped(zeros, b'fullCalcOnLoad="1"', b"")), [[3, 2], [5, 0], [4, 0]])


def test_far_cells_that_are_only_formatted_are_not_visited(read, monkeypatch):
    from gpusketch._cli.files.binary import workbook as module

    visited, text = [], module._text
    monkeypatch.setattr(module, "_text", lambda *args: visited.append(1) or text(*args))
    content = rezipped(workbook(s=SHEET), b'</row><row r="3"', b'<c r="XFD2" s="0"/></row><row r="3"')
    assert np.array_equal(read(content), V) and len(visited) < 2 * V.size


def arrow(write=pyarrow.feather.write_feather, **columns):
    return written(lambda f: write(pa.table(columns), f))


def test_arrow_columns_that_are_not_read_may_have_any_type(read):
    odd = {
        "tags": pa.array([["u"]] * 8, pa.large_list(pa.string_view())),
        "when": pa.array([(1, 2, 3)] * 8, pa.month_day_nano_interval()),
    }
    assert np.array_equal(read(arrow(x=V[:, 0], **odd), "x"), V[:, :1])
    lists = pd.Series([[1]] * 8, dtype=pd.ArrowDtype(pa.list_(pa.int64())))
    assert np.array_equal(read(FRAME.assign(lists=lists).to_parquet(), exclude="lists"), V)
    with pytest.raises(ValueError, match="'tags' of the table is not numeric.*--categorical or --exclude"):
        read(arrow(x=V[:, 0], **odd))


@pytest.mark.parametrize("kind", [pa.list_(pa.float32(), 3), pa.list_(pa.float64()), pa.large_list(pa.float32()), None])
def test_embedding_columns(read, kind):
    vectors = pa.FixedShapeTensorArray.from_numpy_ndarray(V) if kind is None else pa.array(V.tolist(), kind)
    content = arrow(pyarrow.parquet.write_table, id=SITES, emb=vectors, w=M[:, 0])
    matrix = read(content, "emb,w")
    assert np.array_equal(matrix, np.c_[V, M[:, 0]]) and matrix.column_names == ("emb_0", "emb_1", "emb_2", "w")


def test_embeddings_that_are_missing_or_ragged(read):
    assert np.array_equal(read(arrow(emb=[None, *V.tolist()]), missing="drop"), V)
    with pytest.raises(ValueError, match="differ in length, as in row 8"):
        read(arrow(emb=[*V.tolist(), [1.0]]))
