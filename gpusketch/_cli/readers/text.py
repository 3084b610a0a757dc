"""From the bytes of a file, perhaps compressed, to its text."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..._base.errors import import_extra
from ..._base.types import T

_MARKS = {  # UTF-32's begin like UTF-16's, so they come first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_FORMATS = "use .npy, sparse .npz, Matrix Market, LIBSVM, Parquet or a text table"


def _decompressed(path: Path, stack: ExitStack) -> Any:
    file = stack.enter_context(path.open("rb"))
    start = file.peek(6)
    for signature, module in ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma)):
        if start.startswith(signature):
            return stack.enter_context(module.open(file))
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        return io.BytesIO(import_extra("pyarrow", "io").CompressedInputStream(file, "zstd").read())
    if start.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(file))
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
        if len(names) != 1:
            raise ValueError(f"it is a workbook, or an archive of {len(names)} files; save one table as CSV")
        return stack.enter_context(archive.open(names[0]))
    return file


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:  # mostly ASCII, in two bytes each
        return "utf-16-be" if even > odd else "utf-16-le"
    if start[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise ValueError(f"it is a pickle, and those are never loaded; {_FORMATS}")
    if even or odd:
        raise ValueError(f"it is a binary file of an unknown kind; {_FORMATS}")
    return None


def read_as_text(
    path: Path, encoding: str | None, note: Callable[[str], None], read: Callable[[io.TextIOWrapper], T]
) -> T:
    try:
        "0".encode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"--encoding {encoding} is not known; use a name such as cp1250") from error
    with ExitStack() as stack:
        file = _decompressed(path, stack)
        known = _marked_encoding(file.read(2048)) or encoding

        def attempt(name: str, errors: str = "strict") -> T:
            file.seek(0)
            text = io.TextIOWrapper(file, name, errors, newline="")
            try:
                return read(text)
            finally:
                text.detach()

        try:
            return attempt(known or "utf-8")
        except UnicodeDecodeError as error:
            if known:
                raise ValueError(f"it is not valid {known} ({error.reason}); pass the right --encoding") from error
        # Digits are the same in every code page, so a wrong guess can only garble a name.
        note("the text is not UTF-8, so it is read as Windows-1252; pass --encoding if column names look wrong")
        return attempt("cp1252", "replace")
