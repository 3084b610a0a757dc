"""HDF5, and the ways in which MATLAB 7.3 and AnnData keep a matrix in it."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..._base.errors import import_extra
from ..._base.types import HostArray, Matrix
from ..._matrix.inputs import check_matrix_shape, check_real
from .arrays import MATLAB_NUMBERS, checked_sparse
from .keys import chosen_key, described
from .limits import check_room, check_sparse
from .options import ReadOptions

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_COMPRESSED = {"csr_matrix": scipy.sparse.csr_array, "csc_matrix": scipy.sparse.csc_array}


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


def read_hdf5(path: Path, options: ReadOptions) -> Matrix:
    shapes = dict[str, tuple[int, ...]]()

    def visit(name: str, node: Any) -> None:  # h5py visits no link to another file
        inner = name.startswith(("#refs#", "#subsystem#")) or name.rpartition("/")[0] in shapes
        if not inner and (shape := _shape(node)) is not None:
            shapes[name] = shape

    with import_extra("h5py", "io").File(path, "r", locking=False) as file:
        file.visititems(visit)
        matrices_first = sorted(shapes, key=lambda name: len(shapes[name]) != 2)
        key = chosen_key(
            {name: described(shapes[name]) for name in matrices_first}, options.key and options.key.strip("/")
        )
        node = file[key]
        if "pandas_type" in node.parent.attrs:
            raise ValueError("it is a pandas store, which splits a table by type and pickles; use to_parquet")
        if (kind := _attribute(node, "MATLAB_class")) and kind not in MATLAB_NUMBERS:
            raise ValueError(f"{key!r} is a MATLAB {kind}; save a numeric matrix")
        check_matrix_shape(shapes[key], repr(key))
        if not hasattr(node, "dtype"):
            return _sparse(node, shapes[key], options)
        return _values(node).T if kind else _values(node)


def _values(dataset: Any) -> HostArray:
    name = repr(dataset.name)
    if dataset.is_virtual or dataset.external:
        raise ValueError(f"{name} is stored in other files, which are not opened; copy it into one")
    if "scale_factor" in dataset.attrs or "add_offset" in dataset.attrs:
        raise ValueError(f"{name} is packed with a scale or an offset; save its decoded values")
    check_real(dataset.dtype, name)
    check_room(f"{name}, of shape {described(dataset.shape)},", dataset.nbytes)
    values = dataset[()]
    for mark in ("_FillValue", "missing_value"):
        if mark in dataset.attrs and (missing := np.isin(values, dataset.attrs[mark])).any():
            raise ValueError(f"{name} holds its {mark} in row {np.argwhere(missing)[0, 0]}; fill or drop such rows")
    return np.asarray(values)


def _sparse(group: Any, shape: tuple[int, ...], options: ReadOptions) -> Matrix:
    matlab = "MATLAB_sparse" in group.attrs
    names = ("data", "ir", "jc") if matlab else ("data", "indices", "indptr")
    if any(type(group.get(name, getlink=True)).__name__ != "HardLink" for name in names):
        raise ValueError(f"{group.name!r} lacks one of {', '.join(names)}; save it again")
    check_sparse(shape[0], shape[1], len(group["data"]), options)
    data, indices, pointers = (_values(group[name]) for name in names)
    kind = scipy.sparse.csc_array if matlab else _COMPRESSED[_attribute(group, "encoding-type")]
    return checked_sparse(kind((data, indices.astype(np.int64), pointers.astype(np.int64)), shape=shape))
