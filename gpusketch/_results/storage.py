"""The file format of saved estimates and checkpoints. docs/format.md describes it."""

from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._averaging.moments import Moments
from .._averaging.witness import Witness
from .._base.files import replacing
from .._base.types import HostArray
from .archive import dump_archive, finite_array, parse_archive, plain_label, restored_label
from .record import Record, Run

_SUMS = ("inverses", "squares", "grams")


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
        "columns": plain_label(record.columns),
        "rounding": record.rounding,
        "total_weight": record.total_weight,
        "peak": witness.peak if witness else None,
    }
    arrays: dict[str, Any] = {name: getattr(moments, name) for name in _SUMS} if moments else {}
    if record.mean is not None:
        arrays["mean"] = record.mean
    if witness:
        arrays |= {"witness": witness.rows, "witness_origins": witness.origins}
    dump_archive(file, "result", header, arrays | {"whitener": record.whitener})


def read_record(path: Path) -> Record:
    with path.open("rb") as file:
        return parse_record(file, str(path))


def parse_record(file: BinaryIO, name: str) -> Record:
    return parse_archive(file, name, "result", _parsed)


def _witness(archive: Any, peak: float, d: int) -> Witness:
    rows, origins = archive["witness"], archive["witness_origins"].astype(np.uint64)
    if rows.shape != (len(origins), d) or origins.shape[1:] != (2,) or not (np.isfinite(rows).all() and peak >= 0):
        raise ValueError(f"witness is not a finite matrix of {d} columns with an origin for each row")
    return Witness(rows, origins, peak)


def _parsed(archive: Any, header: dict[str, Any]) -> Record:
    settings, runs = header["settings"], tuple(Run(**run) for run in header["runs"])
    _, d = settings["shape"]

    def square(name: str) -> HostArray:
        return finite_array(archive, name, d, d)

    moments = None
    if settings["method"] != "exact":
        inverses, squares, grams = map(square, _SUMS)
        witness = None if header.get("peak") is None else _witness(archive, header["peak"], d)
        moments = Moments(header["drawn"], header["kept"], inverses, squares, grams, witness=witness)
        if not 0 <= moments.kept <= moments.drawn == sum(run.stop - run.start for run in runs):
            raise ValueError("its counts of sketches disagree")
    mean = finite_array(archive, "mean", d) if settings.get("center") else None
    return Record(
        square("whitener"), moments, settings, runs, header["backend"], restored_label(header["columns"]),
        header["rounding"], mean, header.get("total_weight"),
    )  # fmt: skip
