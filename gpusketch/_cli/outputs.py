"""Checks on output paths, which are made before any work."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from .._base.files import check_writable
from .._estimate.results.storage import read_record
from .files.source import STANDARD_INPUT


def _is_same(path: Path, other: Path) -> bool:
    with suppress(OSError):
        return os.path.samestat(path.stat(), os.fstat(0) if other == STANDARD_INPUT else other.stat())
    return path.resolve() == other.resolve()


def check_output(flag: str, path: Path, others: Iterable[Path]) -> None:
    for other in others:
        if _is_same(path, other):
            raise ValueError(
                f"{flag} {path} would overwrite {other}, which this command also uses; choose another path"
            )
        if other.is_dir() and other.resolve() in path.resolve().parents:
            raise ValueError(f"{flag} {path} lies in the folder that is read, {other}; choose another path")
    check_writable(path)


def check_result_output(path: Path | None, inputs: Iterable[Path]) -> None:
    if path is None:
        return
    check_output("--out", path, inputs)
    if path.exists() and path.stat().st_size:
        try:
            read_record(path)
        except ValueError as error:
            raise ValueError(
                f"--out {path} exists and is no result that can be read; delete it, or choose another path"
            ) from error
