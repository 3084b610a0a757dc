"""The versioned .npz files of estimates and checkpoints, which accumulators share. docs/format.md describes them."""

import json
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..._backends.rounding import NOISE_GROUPS, Noise
from ..._base.files import replacing
from ..._base.labels import plain_label, restored_label
from ..._base.tails import Tails
from ..._base.types import HostArray, T
from ..sums import HostSums, OneSketch, Witness, witness_size
from .record import Record, Run, Settings, StoredRule

FORMAT_VERSION = 4
_MARKERS = {"result": "gpusketch_format", "accumulator": "gpusketch_accumulator", "stack": "gpusketch_stack"}
_READERS = {"result": "gpusketch.load", "accumulator": "gpusketch.Accumulator.load", "stack": "gpusketch.load"}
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


def noise_arrays(noise: Noise | None) -> dict[str, HostArray]:
    return {} if noise is None else {"noise_peaks": noise.peaks, "noise_total": noise.total}


def stored_noise(archive: Any, d: int) -> Noise | None:
    if "noise_total" not in archive:
        return None
    return Noise(finite_array(archive, "noise_peaks", NOISE_GROUPS, d), finite_array(archive, "noise_total", d))


def holds_a_stack(path: Path) -> bool:
    with suppress(*_DAMAGE), zipfile.ZipFile(path) as archive:
        return f"{_MARKERS['stack']}.npy" in archive.namelist()
    return False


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


_SUMS = ("inverses", "squares", "grams")


def write_record(path: Path, record: Record) -> None:
    with replacing(path) as file:
        dump_record(file, record)


def dump_record(file: BinaryIO, record: Record) -> None:
    record = record.on_host()
    sums = record.sums and record.sums.on_host()
    witness = sums.witness if sums else None
    header = {
        "settings": record.settings,
        "runs": list(map(asdict, record.runs)),
        "drawn": record.drawn,
        "kept": sums.kept if sums else 0,
        "rank": record.rank,
        "backend": record.backend,
        "columns": plain_label(record.columns),
        "rounding": record.rounding,
        "total_weight": record.total_weight,
        "peak": witness.tails.peak if witness else None,
        "heaviest_entry": witness.tails.heaviest_entry if witness else None,
        "witness_size": witness.size if witness else None,
        "gamma": sums.gamma if isinstance(sums, OneSketch) else None,
        "aim": record.aim and asdict(record.aim),
    }
    arrays: dict[str, Any] = {name: getattr(sums, name) for name in _SUMS} if isinstance(sums, HostSums) else {}
    if record.mean is not None:
        arrays["mean"] = record.mean
    if witness:
        arrays |= {"witness": witness.rows, "witness_origins": witness.origins}
    dump_archive(file, "result", header, arrays | noise_arrays(record.dither) | {"whitener": record.whitener})


def read_record(path: Path) -> Record:
    with path.open("rb") as file:
        return parse_record(file, str(path))


def parse_record(file: BinaryIO, name: str) -> Record:
    return parse_archive(file, name, "result", _parsed)


def _heaviest_entry_in_version_2(settings: Settings) -> float | None:
    """It was not stored, so this takes the most that the family allows."""
    if settings["method"] not in ("countsketch", "sparse_sign"):
        return None
    return 1 / float(settings.get("nnz_per_column", 1))


def _witness(archive: Any, header: dict[str, Any], d: int) -> Witness | None:
    if header.get("peak") is None:
        return None
    rows = archive["witness"]
    origins = archive["witness_origins"].astype(np.uint64)
    tails = Tails(header["peak"], header.get("heaviest_entry", _heaviest_entry_in_version_2(header["settings"])))
    if (
        rows.shape != (len(origins), d)
        or origins.shape[1:] != (2,)
        or not (np.isfinite(rows).all() and tails.peak >= 0)
    ):
        raise ValueError(f"witness is not a finite matrix of {d} columns with an origin for each row")
    return Witness(rows, origins, tails, header.get("witness_size", witness_size(tails)))


def _sums(archive: Any, header: dict[str, Any], d: int, rank: int) -> HostSums | OneSketch:
    witness = _witness(archive, header, d)
    backends = frozenset(filter(None, header["backend"].split("+")))
    if header.get("gamma") is None:
        inverses, squares, grams = (finite_array(archive, name, rank, rank) for name in _SUMS)
        return HostSums(
            drawn=header["drawn"],
            kept=header["kept"],
            inverses=inverses,
            squares=squares,
            grams=grams,
            backends=backends,
            witness=witness,
        )
    if witness is None or not header["gamma"] > 0:
        raise ValueError("a single sketch needs a witness and a positive gamma")
    return OneSketch(header["gamma"], witness, backends)


def _parsed(archive: Any, header: dict[str, Any]) -> Record:
    settings = header["settings"]
    runs = tuple(Run(**run) for run in header["runs"])
    _, d = settings["shape"]
    rank = header.get("rank", d)
    sums = None if settings["method"] == "exact" else _sums(archive, header, d, rank)
    if sums is not None and not 0 <= sums.kept <= sums.drawn == sum(run.stop - run.start for run in runs):
        raise ValueError("its counts of sketches disagree")
    return Record(
        whitener=finite_array(archive, "whitener", d, rank, keeps_float32=True),
        sums=sums,
        settings=settings,
        runs=runs,
        backend=header["backend"],
        columns=restored_label(header["columns"]),
        rounding=header["rounding"],
        mean=finite_array(archive, "mean", d) if settings.get("center") else None,
        total_weight=header.get("total_weight"),
        aim=StoredRule(**header["aim"]) if header.get("aim") else None,
        dither=stored_noise(archive, d),
    )
