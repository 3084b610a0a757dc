"""The file format of saved estimates and checkpoints. docs/format.md describes it."""

import json
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._averaging.moments import Moments
from .._averaging.witness import Witness
from .._base.files import replacing
from .._base.types import HostArray
from .record import Record, Run

FORMAT_VERSION = 2
_MARKER = "gpusketch_format"
_SUMS = ("inverses", "squares", "grams")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, ValueError, TypeError, RuntimeError)


def _plain(label: Any) -> Any:
    if isinstance(label, tuple):
        return list(map(_plain, label))
    label = label.item() if isinstance(label, np.generic) else label
    return label if label is None or isinstance(label, str | int | float) else str(label)


def _restored(label: Any) -> Any:
    return tuple(map(_restored, label)) if isinstance(label, list) else label


def write_record(path: Path, record: Record) -> None:
    with replacing(path) as file:
        dump_record(file, record)


def dump_record(file: BinaryIO, record: Record) -> None:
    moments = record.moments
    witness = moments.witness if moments else None
    header = {
        "settings": record.settings,
        "runs": list(map(asdict, record.runs)),
        "drawn": moments.drawn if moments else 0,
        "kept": moments.kept if moments else 0,
        "backend": record.backend,
        "columns": _plain(record.columns),
        "rounding": record.rounding,
        "peak": witness.peak if witness else None,
    }
    arrays: dict[str, Any] = {name: getattr(moments, name) for name in _SUMS} if moments else {}
    if witness:
        arrays |= {"witness": witness.rows, "witness_origins": witness.origins}
    arrays |= {_MARKER: FORMAT_VERSION, "header": json.dumps(header), "whitener": record.whitener}
    np.savez(file, **arrays)


def read_record(path: Path) -> Record:
    with path.open("rb") as file:
        return parse_record(file, str(path))


def parse_record(file: BinaryIO, name: str) -> Record:
    if not b"PK".startswith(file.read(2)):
        raise ValueError(f"{name} is not a gpusketch result: it is no .npz file; pass one that save() wrote")
    try:
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            version = int(archive[_MARKER]) if _MARKER in archive else None
            if version is not None and 1 <= version <= FORMAT_VERSION:
                return _parsed(archive, version)
    except _DAMAGE as error:
        raise ValueError(f"{name} is truncated or damaged ({error}); copy it again, or rerun the job") from error
    if version is None or version < 1:
        raise ValueError(f"{name} is not a gpusketch result: it is some other .npz file; pass one that save() wrote")
    raise ValueError(
        f"{name} has format version {version}, and this release reads up to {FORMAT_VERSION}; upgrade gpusketch"
    )


def _witness(archive: Any, peak: float, d: int) -> Witness:
    rows, origins = archive["witness"], archive["witness_origins"].astype(np.uint64)
    if rows.shape != (len(origins), d) or origins.shape[1:] != (2,) or not (np.isfinite(rows).all() and peak >= 0):
        raise ValueError(f"witness is not a finite matrix of {d} columns with an origin for each row")
    return Witness(rows, origins, peak)


def _parsed(archive: Any, version: int) -> Record:
    header = json.loads(str(archive["header"]))
    settings, runs = header["settings"], tuple(Run(**run) for run in header["runs"])
    _, d = settings["shape"]

    def square(name: str) -> HostArray:
        array = archive[name].astype(np.float64)
        if array.shape != (d, d) or not np.isfinite(array).all():
            raise ValueError(f"{name} is not a finite {d}×{d} matrix")
        return array

    moments = None
    if settings["method"] != "exact":
        inverses, squares, grams = map(square, _SUMS)
        witness = None if version == 1 or header["peak"] is None else _witness(archive, header["peak"], d)
        moments = Moments(header["drawn"], header["kept"], inverses, squares, grams, witness=witness)
        if not 0 <= moments.kept <= moments.drawn == sum(run.stop - run.start for run in runs):
            raise ValueError("its counts of sketches disagree")
    return Record(
        square("whitener"), moments, settings, runs, header["backend"], _restored(header["columns"]), header["rounding"]
    )
