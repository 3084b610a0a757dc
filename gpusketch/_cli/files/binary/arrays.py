"""Files of plain arrays: NumPy's and safetensors."""

import json
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse

from ...._base.errors import import_extra
from ...._base.types import Matrix, SparseMatrix
from ...._data.inputs import check_matrix_shape
from ..keys import chosen_key, described, refuse_key
from ..limits import check_dense, check_room, check_sparse
from ..options import ReadOptions

_TENSOR_TYPES = {"BOOL": "?", "BF16": "<u2"} | {
    f"{kind}{bits}": f"<{kind.lower()}{bits // 8}"
    for kind in "FIU"
    for bits in (8, 16, 32, 64)
    if kind != "F" or bits > 8
}


def read_npy(path: Path, options: ReadOptions) -> Matrix:
    refuse_key(options.key)
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OverflowError) as error:
        with path.open("rb") as file:
            shape, _ = _npy_header(file)
        raise ValueError(
            f"its {described(shape)} array is truncated, or holds objects, which are never unpickled ({error}); "
            "save a numeric array"
        ) from error


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], int]:
    """The shape, and the bytes that it takes."""
    formats = np.lib.format
    read = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, math.prod(shape) * dtype.itemsize


def read_npz(path: Path, options: ReadOptions) -> Matrix:
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy") and not name.startswith("__MACOSX/"):
                with archive.open(name) as file:
                    headers[name.removesuffix(".npy")] = _npy_header(file)
    with np.load(path, allow_pickle=False) as arrays:
        if {"format", "shape", "data"} <= set(headers):
            refuse_key(options.key)
            check_room("its arrays", sum(size for _, size in headers.values()), "use fewer rows")
            check_matrix_shape(shape := tuple(map(int, arrays["shape"])), "the matrix")
            check_sparse(shape[0], shape[1], math.prod(headers["data"][0]), options)
            return checked_sparse(scipy.sparse.load_npz(path))
        key = chosen_key({name: described(shape) for name, (shape, _) in headers.items()}, options.key)
        check_room(f"its {described(headers[key][0])} array", headers[key][1])
        return arrays[key]


def checked_sparse(matrix: SparseMatrix) -> SparseMatrix:
    """SciPy's conversions trust the indices."""
    if matrix.format in ("csr", "csc", "bsr"):
        try:
            matrix.check_format(full_check=True)
        except ValueError as error:
            raise ValueError(f"its sparse matrix is damaged ({error}); save it again") from error
    return matrix


def is_safetensors(start: bytes) -> bool:
    return start[8:9] == b"{" and 2 <= int.from_bytes(start[:8], "little") <= 10**8


def read_safetensors(path: Path, options: ReadOptions) -> Matrix:
    """The library checks the file. The tensor is then mapped, since the library would copy it and has no bfloat16."""
    with import_extra("safetensors", "io").safe_open(path, "numpy") as tensors:
        names = tensors.keys()
        key = chosen_key({name: described(tensors.get_slice(name).get_shape()) for name in names}, options.key)
    with path.open("rb") as file:
        length = int.from_bytes(file.read(8), "little")
        entry = json.loads(file.read(length))[key]
    kind = entry["dtype"]
    shape = tuple(entry["shape"])
    if kind not in _TENSOR_TYPES:
        raise ValueError(f"{key!r} has the type {kind}; save it as float16, bfloat16, float32 or float64")
    check_matrix_shape(shape, repr(key))
    tensor = np.memmap(path, _TENSOR_TYPES[kind], "r", 8 + length + entry["data_offsets"][0], shape)
    if kind != "BF16":
        return tensor
    check_dense(shape[0], shape[1], 4)
    return np.left_shift(np.asarray(tensor), 16, dtype=np.uint32).view(np.float32)
