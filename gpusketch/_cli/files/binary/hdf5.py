"""HDF5, and the ways in which netCDF-4, MATLAB 7.3 and AnnData keep a matrix in it."""

import math
import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ...._base.errors import import_extra
from ...._base.types import HostArray, Matrix
from ...._data.inputs import check_matrix_shape, check_real, working_dtype
from ..keys import chosen_key, described
from ..limits import check_room, check_sparse
from ..options import ReadOptions
from ..table import Table, table_of
from .arrays import checked_sparse
from .matlab import MATLAB_NUMBERS

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_COMPRESSED = {"csr_matrix": scipy.sparse.csr_array, "csc_matrix": scipy.sparse.csc_array}
_MOST_LINKS = 16  # as in the library
_CHUNKS_AT_ONCE = 1024  # the library keeps several kilobytes for each chunk of one read
# What netCDF leaves in a cell that was never written, where no attribute says otherwise. Bytes have no such value.
_NETCDF_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def is_hdf5(start: bytes) -> bool:
    return any(start.startswith(_SIGNATURE, offset) for offset in (0, 512, 1024, 2048))


def _attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _shape(node: Any) -> tuple[int, ...] | None:
    """None for a group that is no matrix."""
    if hasattr(node, "dtype"):  # MATLAB stores columns first
        return tuple(getattr(node, "shape", None) or ())[:: -1 if "MATLAB_class" in node.attrs else 1]
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    return tuple(map(int, node.attrs["shape"])) if _attribute(node, "encoding-type") in _COMPRESSED else None


def read_hdf5(path: Path, options: ReadOptions) -> Table:
    with import_extra("h5py", "io").File(path, "r", locking=False) as file:
        key = _chosen(file, options.key and options.key.strip("/"))
        node = _node_at(file, key)
        if "pandas_type" in node.parent.attrs:
            raise ValueError("it is a pandas store, which splits a table by type and pickles; use to_parquet")
        if (kind := _attribute(node, "MATLAB_class")) and kind not in MATLAB_NUMBERS:
            raise ValueError(f"{key!r} is a MATLAB {kind}; save a numeric matrix")
        shape = _shape(node) or ()
        check_matrix_shape(shape, repr(key))
        matrix: Matrix
        if hasattr(node, "dtype"):
            matrix = _with_gaps(node, _values(node), options)
            matrix = matrix.T if kind else matrix
        else:
            matrix = _sparse(node, shape, options)
        names = _variable_names(file, key, shape[1])
    return table_of(matrix, options, names)


def _chosen(file: Any, key: str | None) -> str:
    if key and (node := _node_at(file, key)) is not None and _shape(node) is not None:
        return key
    shapes: dict[str, tuple[int, ...]] = {}

    def visit(name: str, node: Any) -> None:  # h5py visits each object once, and follows no link
        inner = name.startswith(("#refs#", "#subsystem#")) or name.rpartition("/")[0] in shapes
        if not inner and (shape := _shape(node)) is not None:
            shapes[name] = shape

    file.visititems(visit)
    matrices_first = sorted(shapes, key=lambda name: len(shapes[name]) != 2)
    return chosen_key({name: described(shapes[name]) for name in matrices_first}, key)


def _node_at(file: Any, path: str) -> Any:
    """None if there is none. h5py would follow a link into another file, so links are followed here."""
    node = file
    steps = path.split("/")
    links = 0
    while steps:
        step = steps.pop(0)
        if step in ("", "."):
            continue
        link = node.get(step, getlink=True) if hasattr(node, "keys") else None
        if link is None or links > _MOST_LINKS:
            return None
        if hasattr(link, "filename"):
            raise ValueError(f"{path!r} is a link into {link.filename!r}, which is not opened; read that file")
        if hasattr(link, "path"):
            node, steps, links = file, posixpath.join(node.name, link.path).split("/") + steps, links + 1
        else:
            node = node[step]
    return node


def _variable_names(file: Any, key: str, count: int) -> list[str] | None:
    """AnnData's var_names, for the matrices whose columns they name."""
    if key == "raw/X":
        owner = "raw/var"
    elif key == "X" or key.startswith("layers/"):
        owner = "var"
    else:
        return None
    frame = _node_at(file, owner)
    if not frame or "_index" not in frame.attrs:
        return None
    index = _node_at(file, f"{owner}/{_attribute(frame, '_index')}")
    if index is not None and not hasattr(index, "dtype"):  # Strings that may be missing have a group.
        index = _node_at(file, f"{index.name}/values")
    if index is None or getattr(index, "shape", None) != (count,):
        return None
    if index.is_virtual or index.external:  # The names would come from other files.
        return None
    return [name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in index[()].tolist()]


def _values(dataset: Any) -> HostArray:
    name = repr(dataset.name)
    if dataset.is_virtual or dataset.external:
        raise ValueError(f"{name} is stored in other files, which are not opened; copy it into one")
    if "scale_factor" in dataset.attrs or "add_offset" in dataset.attrs:
        raise ValueError(f"{name} is packed with a scale or an offset; save its decoded values")
    check_real(dataset.dtype, name)
    check_room(f"{name}, of shape {described(dataset.shape)},", dataset.nbytes)
    if not dataset.chunks or not dataset.size:
        return np.asarray(dataset[()])

    # It is read in slabs across the axis that has the most chunks.
    counts = [math.ceil(length / chunk) for length, chunk in zip(dataset.shape, dataset.chunks, strict=True)]
    axis = counts.index(max(counts))
    step = dataset.chunks[axis] * max(_CHUNKS_AT_ONCE * counts[axis] // math.prod(counts), 1)
    values = np.empty(dataset.shape, dataset.dtype)
    for at in range(0, dataset.shape[axis], step):
        slab = (*[slice(None)] * axis, slice(at, at + step))
        values[slab] = dataset[slab]
    return values


def _with_gaps(dataset: Any, stored: HostArray, options: ReadOptions) -> HostArray:
    """The values as netCDF's attributes define them. Those that are missing are NaN, or an error."""
    is_unsigned = stored.dtype.kind == "i" and _attribute(dataset, "_Unsigned").lower() == "true"
    values = stored.view(stored.dtype.str.replace("i", "u")) if is_unsigned else stored
    for cause, is_missing in _gaps(dataset, stored, values):
        if not is_missing.any():
            continue
        if not options.drops_missing:
            row = np.argwhere(is_missing)[0, 0]
            raise ValueError(f"{dataset.name!r} holds {cause} in row {row}; fill it, or pass --missing drop")
        values = values.astype(working_dtype(values.dtype))
        values[is_missing] = np.nan
    return values


def _gaps(dataset: Any, stored: HostArray, values: HostArray) -> Iterator[tuple[str, HostArray]]:
    """Each way to mark a missing value, and the cells that it marks."""

    def numbers(name: str) -> HostArray:
        given = np.ravel(dataset.attrs.get(name, ()))
        given = given if given.dtype.kind in "iuf" else np.empty(0)
        if values.dtype.kind == "f":
            with np.errstate(over="ignore"):
                return given.astype(values.dtype)  # the mark of a float32 may be given in float64
        return given.astype(values.dtype) if given.dtype == stored.dtype else given

    for name in ("_FillValue", "missing_value"):
        if len(numbers(name)):
            yield f"its {name}", np.isin(values, numbers(name))
    is_netcdf = "_NCProperties" in dataset.file.attrs or any(name.startswith("_Netcdf4") for name in dataset.attrs)
    fill = _NETCDF_FILLS.get(stored.dtype.str[1:])
    if fill is not None and "_FillValue" not in dataset.attrs and (is_netcdf or dataset.fillvalue == fill):
        yield "netCDF's default fill value", stored == fill
    for low in (*numbers("valid_min"), *numbers("valid_range")[:1]):
        yield "a value below its valid range", values < low
    for high in (*numbers("valid_max"), *numbers("valid_range")[1:]):
        yield "a value above its valid range", values > high


def _sparse(group: Any, shape: tuple[int, ...], options: ReadOptions) -> Matrix:
    matlab = "MATLAB_sparse" in group.attrs
    names = ("data", "ir", "jc") if matlab else ("data", "indices", "indptr")
    if any(type(group.get(name, getlink=True)).__name__ != "HardLink" for name in names):
        raise ValueError(f"{group.name!r} lacks one of {', '.join(names)}; save it again")
    check_sparse(shape[0], shape[1], len(group["data"]), options)
    data, indices, pointers = (_values(group[name]) for name in names)
    data = _with_gaps(group["data"], data, options)
    kind = scipy.sparse.csc_array if matlab else _COMPRESSED[_attribute(group, "encoding-type")]
    return checked_sparse(kind((data, indices.astype(np.int64), pointers.astype(np.int64)), shape=shape))
