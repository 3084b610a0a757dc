"""Telling a file's format from its content, and reading it."""

import tarfile
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from lzma import LZMAError
from pathlib import Path
from typing import Any

from ..._base.errors import TooLargeError
from .binary import arrays, frames
from .binary.hdf5 import is_hdf5, read_hdf5
from .binary.matlab import is_matlab, read_matlab
from .binary.workbook import read_workbook
from .dataset import Dataset, dataset_of
from .keys import refuse_key
from .options import ReadOptions
from .source import STANDARD_INPUT, ByteSource, Scratch, opened, unpacked, zip_format
from .table import Table, table_of
from .text.decoding import Text, read_as_text
from .text.delimited import read_table
from .text.libsvm import is_libsvm, read_libsvm
from .text.market import is_market, read_market

_Reader = Callable[[Path, ReadOptions], Any]
_SIGNATURES: dict[bytes, _Reader] = {
    b"\x93NUMPY": arrays.read_npy,
    b"PAR1": frames.read_parquet,
    b"ARROW1": frames.read_arrow_file,
    b"FEA1": frames.read_first_feather,
    b"\xff\xff\xff\xff": frames.read_arrow_stream,
}
_DAMAGE = EOFError, zlib.error, LZMAError, zipfile.BadZipFile, tarfile.TarError, NotImplementedError


def read_matrix(path: Path, options: ReadOptions) -> Any:
    return read_dataset(path, options).matrix


def read_dataset(path: Path, options: ReadOptions, levels: Mapping[str, tuple[str, ...]] | None = None) -> Dataset:
    """`levels` are those of an earlier table's factors, by name."""
    name = "standard input" if path == STANDARD_INPUT else path
    try:
        with closing(Scratch()) as scratch:
            return dataset_of(_read(path, options, scratch), options, levels)
    except _DAMAGE as error:
        raise ValueError(f"{name} is truncated or damaged ({error}); copy it again") from error
    except TooLargeError as error:
        raise TooLargeError(f"{name}: {error}") from error
    except MemoryError as error:
        raise MemoryError(f"{name}: memory ran out while it was read; use fewer rows or columns") from error
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{name}: {error}") from error
    except OSError as error:
        raise OSError(f"cannot read {name}: {error.strerror or error}") from error


def _read(path: Path, options: ReadOptions, scratch: Scratch) -> Table:
    if path != STANDARD_INPUT and path.is_dir():
        return _by_library(frames.read_folder, path, options)
    source, key = unpacked(opened(path, scratch), options.key, scratch)
    options = replace(options, key=key)
    if (read := _binary_reader(source)) is None:
        refuse_key(key)
        return read_as_text(source, options, _read_text)
    return _by_library(read, scratch.on_disk(source), options)


def _binary_reader(source: ByteSource) -> _Reader | None:
    start = source.start()
    if start.startswith(b"PK\x03\x04") and source.path is not None:
        with zipfile.ZipFile(source.path) as archive:
            return read_workbook if zip_format(archive.namelist()) == "xlsx" else arrays.read_npz
    if b"\0" not in start:  # a table's first column may be named PAR1
        return None
    tests = (
        (is_hdf5, read_hdf5),
        (is_matlab, read_matlab),
        (arrays.is_safetensors, arrays.read_safetensors),
    )
    found = [read for mark, read in _SIGNATURES.items() if start.startswith(mark)]
    return next(iter(found + [read for test, read in tests if test(start)]), None)


def _by_library(read: _Reader, path: Path, options: ReadOptions) -> Table:
    try:
        found = read(path, options)
        return found if isinstance(found, Table) else table_of(found, options)
    except (ValueError, TypeError, OSError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has its own, and lets others through on a damaged file
        raise EOFError(f"{type(error).__name__}: {error}") from error


def _read_text(text: Text, options: ReadOptions) -> Table:
    sample = text.sample()
    if is_market(sample):
        return table_of(read_market(text, options), options)
    if is_libsvm(text.sample(options.skip) if options.skip else sample):
        return table_of(read_libsvm(text, options), options)
    return read_table(text, options)
