"""The versioned .npz container of results and accumulators. docs/format.md describes it."""

import json
import zipfile
import zlib
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np

from ..._base.types import HostArray, T

FORMAT_VERSION = 3
_MARKERS = {"result": "gpusketch_format", "accumulator": "gpusketch_accumulator"}
_READERS = {"result": "gpusketch.load", "accumulator": "gpusketch.Accumulator.load"}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, ValueError, TypeError, RuntimeError)


def dump_archive(file: BinaryIO, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    arrays = arrays | {_MARKERS[kind]: FORMAT_VERSION, "header": json.dumps(header)}
    np.savez(file, **arrays)


def finite_array(archive: Any, name: str, *shape: int | None, keeps_float32: bool = False) -> HostArray:
    """None in the shape allows any length."""
    array = archive[name]
    array = array if keeps_float32 and array.dtype == np.float32 else array.astype(np.float64, copy=False)
    if (
        array.ndim != len(shape)
        or any(want not in (None, have) for want, have in zip(shape, array.shape, strict=True))
        or not np.isfinite(array).all()
    ):
        raise ValueError(f"{name} is not a finite array of shape {shape}")
    return array


def parse_archive(file: BinaryIO, name: str, kind: str, parse: Callable[[Any, dict[str, Any]], T]) -> T:
    if not b"PK".startswith(file.read(2)):
        raise ValueError(f"{name} is not a gpusketch {kind}: it is no .npz file; pass one that save() wrote")
    try:
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            versions = {found: int(archive[marker]) for found, marker in _MARKERS.items() if marker in archive}
            if 1 <= versions.get(kind, 0) <= FORMAT_VERSION:
                return parse(archive, json.loads(str(archive["header"])))
    except _DAMAGE as error:
        raise ValueError(f"{name} is truncated or damaged ({error}); copy it again, or rerun the job") from error
    if others := versions.keys() - {kind}:
        raise ValueError(f"{name} is not a gpusketch {kind}; read it with {_READERS[others.pop()]}")
    if versions.get(kind, 0) < 1:
        raise ValueError(f"{name} is not a gpusketch {kind}: it is some other .npz file; pass one that save() wrote")
    raise ValueError(
        f"{name} has format version {versions[kind]}, and this release reads up to {FORMAT_VERSION}; upgrade gpusketch"
    )
