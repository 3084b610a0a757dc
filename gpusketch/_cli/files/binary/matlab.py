"""MATLAB's files up to version 7. Those of version 7.3 are HDF5."""

import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from ...._base.device import is_sparse
from ...._base.types import Matrix
from ...._data.inputs import check_matrix_shape
from ..keys import chosen_key, described
from ..limits import check_dense, check_room, check_sparse
from ..options import ReadOptions
from .arrays import checked_sparse

MATLAB_NUMBERS = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}


class _Variable(NamedTuple):
    shape: tuple[int, ...]
    kind: str
    value: Matrix | None = None  # a struct's fields are loaded with it

    @property
    def is_numeric(self) -> bool:
        return self.kind == "sparse" or self.kind in MATLAB_NUMBERS


def is_matlab(start: bytes) -> bool:
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return True
    if len(start) < 20:
        return False
    # Version 4 has no signature, only a type code, the shape, a flag and the length of a name.
    headers = (struct.unpack(f"{order}5I", start[:20]) for order in "<>")
    return any(
        code // 100 in (0, 10)
        and code % 100 < 53
        and flag < 2
        and 1 < name < 65
        and start[19 + name : 20 + name] == b"\0"
        and start[20:21].isalpha()
        for code, _, _, flag, name in headers
    )


def read_matlab(path: Path, options: ReadOptions) -> Matrix:
    """A struct's field goes by a key such as Problem/A."""
    with path.open("rb") as file:
        variables = _variables(file)
        for name, variable in list(variables.items()):
            is_wanted = options.key is None or options.key.partition("/")[0] == name
            if variable.kind == "struct" and variable.shape == (1, 1) and is_wanted:
                variables |= _fields(name, _loaded(file, name))
        key = _chosen(variables, options.key)
        shape, kind, matrix = variables[key]
        if not variables[key].is_numeric:
            raise ValueError(f"{key!r} is a MATLAB {kind}; save a numeric matrix, or choose one with --key")
        check_matrix_shape(shape, repr(key))
        if kind in ("sparse", "logical"):  # a logical one may be sparse too
            check_sparse(shape[0], shape[1], 0, options)
        else:
            check_dense(shape[0], shape[1], 4 if kind == "single" else 8)
        matrix = _loaded(file, key) if matrix is None else matrix
    return checked_sparse(matrix) if is_sparse(matrix) else matrix


def _chosen(variables: dict[str, _Variable], key: str | None) -> str:
    """Text and single numbers beside the matrices need no --key to be passed over."""
    matrices = {name: found for name, found in variables.items() if found.is_numeric and found.shape != (1, 1)}
    offered = variables if key in variables else matrices or variables
    return chosen_key({name: f"{described(found.shape)} {found.kind}" for name, found in offered.items()}, key)


def _variables(file: IO[bytes]) -> dict[str, _Variable]:
    from scipy.io import matlab, whosmat

    try:
        listed = whosmat(file)
    except TypeError:  # a string, table or datetime is an object with no shape, and SciPy calls each of them None
        check_room("a copy of it", file.seek(0, 2), "save the matrix in a file of its own")
        split = getattr(matlab, "varmats_from_mat", None) or matlab._mio5.varmats_from_mat  # It is public from 1.15.
        listed = [entry for name, part in split(file) if name != "None" for entry in whosmat(part)]
    return {name: _Variable(shape, kind) for name, shape, kind in listed if not name.startswith("__")}


def _loaded(file: IO[bytes], name: str) -> Any:
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate variable name .None")
        return loadmat(file, variable_names=[name])[name]


def _fields(name: str, value: Any) -> Iterator[tuple[str, _Variable]]:
    """The numeric ones, at any depth."""
    if is_sparse(value):
        yield name, _Variable(value.shape, "sparse", value)
    elif value.dtype.kind in "biufc":
        yield name, _Variable(value.shape, "single" if value.dtype.char == "f" else "double", value)
    elif value.dtype.names and value.shape == (1, 1):
        for field in value.dtype.names:
            yield from _fields(f"{name}/{field}", value[0, 0][field])
