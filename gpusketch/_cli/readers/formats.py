"""Telling a file's format from its content, and reading it."""

import io
import re
import zipfile
import zlib
from collections.abc import Callable
from lzma import LZMAError
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..._base.device import is_sparse
from ..._base.errors import import_extra
from ..._base.types import Matrix
from ..._matrix.inputs import as_real_array, check_matrix_shape
from .columns import NamedArray, chosen_positions, rearranged
from .table import TableOptions, read_table
from .text import read_as_text

_LIBSVM_LINE = re.compile(r"\s*[-+.,\deE]+(\s+qid:\d+)?(\s+\d+:\S+)*\s*(#.*)?")
_SAMPLE_LINES = 50


def read_matrix(
    path: Path, columns: str | None, intercept: bool, options: TableOptions, note: Callable[[str], None]
) -> Any:
    """`note` is told of each guess that was made about the file."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file; save the data to one")
    try:
        matrix, names = _read(path, columns, options, note)
    except (EOFError, zlib.error, LZMAError, zipfile.BadZipFile, KeyError) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}); copy it again") from error
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{path}: {error}") from error
    except OSError as error:
        raise OSError(f"cannot read {path}: {error.strerror or error}") from error
    if intercept:
        matrix, names = (
            rearranged(matrix, list(range(matrix.shape[1])), intercept=True),
            names and ("intercept", *names),
        )
    return matrix if names is None else NamedArray(matrix, names)


def _read(path: Path, columns: str | None, options: TableOptions, note: Callable[[str], None]) -> tuple[Matrix, Any]:
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PAR1"):
        frame = _read_parquet(path)
        frame = frame.iloc[:, chosen_positions(columns, frame.shape[1], list(map(str, frame.columns)))]
        return as_real_array(frame, "the table"), tuple(frame.columns)
    if start.startswith(b"\x93NUMPY"):
        matrix = _read_npy(path)
    elif start.startswith(b"PK") and any(name.endswith(".npy") for name in _members(path)):
        matrix = _read_npz(path)
    else:
        matrix = read_as_text(path, options.encoding, note, lambda text: _read_text(text, columns, options, note))
        if isinstance(matrix, tuple):
            return matrix
    check_matrix_shape(matrix.shape, "the matrix")
    return rearranged(matrix, chosen_positions(columns, matrix.shape[1], None)), None


def _members(path: Path) -> list[str]:
    with zipfile.ZipFile(path) as archive:
        return archive.namelist()


def _read_parquet(path: Path) -> Any:
    import_extra("pyarrow", "io")
    return import_extra("pandas", "io").read_parquet(path, engine="pyarrow")


def _read_npy(path: Path) -> Matrix:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        raise ValueError(
            f"it is truncated, or holds objects, which are never unpickled ({error}); save a numeric array"
        ) from error


def _read_npz(path: Path) -> Matrix:
    with np.load(path, allow_pickle=False) as archive:
        if "format" in archive:
            return scipy.sparse.load_npz(path)
        if len(archive.files) != 1:
            raise ValueError(
                f"it holds the arrays {archive.files}; save one matrix, with np.save or scipy.sparse.save_npz"
            )
        return archive[archive.files[0]]


def _read_text(text: io.TextIOWrapper, columns: str | None, options: TableOptions, note: Callable[[str], None]) -> Any:
    sample = [line for _ in range(_SAMPLE_LINES) if (line := text.readline().strip())]
    text.seek(0)
    if any("%matrixmarket" in line.lower() for line in sample):
        return _read_matrix_market(text.read().lstrip())
    records = [line for line in sample if not line.startswith("#")]
    if records and all(map(_LIBSVM_LINE.fullmatch, records)) and any(":" in line.split("#")[0] for line in records):
        note("reading LIBSVM; the labels are left out")
        return import_extra("sklearn.datasets", "io").load_svmlight_file(
            io.BytesIO(text.read().replace("\r", "\n").encode())
        )[0]
    return read_table(text, columns, options, note)


def _read_matrix_market(content: str) -> Matrix:
    from scipy.io import mmread

    content = content.replace("\r\n", "\n").replace("\r", "\n")
    # The reader stops at the first character of a value that it does not know, and keeps the digits so far.
    banner = content[: content.find("\n")].lower()
    allowed = r"-+\d" if "integer" in banner else r"-+.\deE"
    if found := re.search(rf"^(?![ \t]*%).*?[^{allowed} \t\n].*", content, re.MULTILINE):
        line = content.count("\n", 0, found.start()) + 1
        raise ValueError(f"line {line} holds {found[0][:60]!r}, and Matrix Market allows only plain numbers")
    matrix = mmread(io.BytesIO(content.encode() + b"\n"))
    return scipy.sparse.csr_array(matrix) if is_sparse(matrix) else matrix
