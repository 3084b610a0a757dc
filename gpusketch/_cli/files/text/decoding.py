"""From the bytes of a file to its text, in blocks of whole lines."""

import codecs
import io
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from ...._base.errors import TooLargeError
from ...._base.memory import format_bytes
from ...._base.progress import Bar, progress_bar
from ...._base.types import T
from ..limits import MAX_LINE_BYTES
from ..options import ReadOptions
from ..source import ByteSource

_MARKS = {  # UTF-32's begin like UTF-16's, so they come first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_FORMATS = "use a text table, .xlsx, Parquet, Arrow, .npy, .npz, .mat, HDF5, safetensors, Matrix Market or LIBSVM"
_FIRST_BLOCK, _LARGEST_BLOCK = 2**16, 2**21  # bytes; blocks double, so a small file is not waited for
_SAMPLE_LINES = 300  # from which the layout is told
_SAMPLE_CHARACTERS = 300_000  # beyond these, fewer lines must do
_SPOTS = 64  # places in a file at which its lines are counted


def lines_of(block: bytes) -> list[str]:
    return [line.lstrip("\ufeff") for line in io.StringIO(block.decode(), newline="")]


@dataclass(frozen=True)
class Text:
    source: ByteSource
    encoding: str
    errors: str
    bar: Bar | None

    def blocks(self) -> Iterator[bytes]:
        """In UTF-8, whatever the file's encoding."""
        rest: list[bytes | memoryview] = []
        for chunk in self._chunks():
            cut = chunk.rfind(b"\n") + 1 or chunk.rfind(b"\r", 0, -1) + 1
            if sum(map(len, rest)) > MAX_LINE_BYTES:
                raise TooLargeError(f"it has a line of more than {format_bytes(MAX_LINE_BYTES)}; check the file")
            if cut:
                yield self._valid(b"".join([*rest, memoryview(chunk)[:cut]]))
                rest.clear()
            rest.append(chunk[cut:])
        if last := b"".join(rest):
            yield self._valid(last)

    def numbered_lines(self) -> Iterator[list[tuple[int, str]]]:
        """Block by block, the lines that are not blank, stripped, each after its number."""
        first = 1
        for block in self.blocks():
            lines = [line.strip(" \t\r\n\f\x1a") for line in lines_of(block)]
            yield [pair for pair in enumerate(lines, first) if pair[1]]
            first += len(lines)

    def sample(self, skip: int = 0) -> list[str]:
        """The first lines, of which `skip` are blanked."""
        sample, size, filled = list[str](), 0, 0
        for line in itertools.chain.from_iterable(map(lines_of, replace(self, bar=None).blocks())):
            sample.append("\n" if len(sample) < skip else line)
            size += len(sample[-1])
            filled += bool(sample[-1].strip()) and not line.startswith("#")
            is_too_large = len(sample) - skip > 2**20 or size > 4 * MAX_LINE_BYTES  # as with endless comments
            if filled >= _lines_to_sample(size) or is_too_large:
                break
        return sample

    def estimated_count(self, *marks: bytes) -> int:
        """How often the most common of these bytes occurs in the whole file."""
        size = self.source.size
        spot = _FIRST_BLOCK // 4
        with self.source.open() as file:
            if self.source.path is None or size <= _SPOTS * spot:
                seen = file.read(_SPOTS * spot)
            else:
                seen = b"".join(file.read(spot) for k in range(_SPOTS) if file.seek(size * k // _SPOTS) >= 0)
        return int(max(map(seen.count, marks)) * size // max(len(seen), 1))

    def _chunks(self) -> Iterator[bytes]:
        decoder = None if self.encoding == "utf-8" else codecs.getincrementaldecoder(self.encoding)(self.errors)
        size = _FIRST_BLOCK
        with self.source.open() as file:
            while chunk := file.read(size):
                if self.bar is not None:
                    self.bar.total = max(self.bar.total, self.bar.n + len(chunk))
                    self.bar.update(len(chunk))
                yield chunk if decoder is None else decoder.decode(chunk).encode()
                size = min(2 * size, _LARGEST_BLOCK)
        if decoder is not None:
            yield decoder.decode(b"", final=True).encode()

    @staticmethod
    def _valid(block: bytes) -> bytes:
        if not block.isascii():
            block.decode()
        return block


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:  # mostly ASCII, in two bytes each
        return "utf-16-be" if even > odd else "utf-16-le"
    if start[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise ValueError(f"it is a pickle, and those are never loaded; {_FORMATS}")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an .xls workbook, or one with a password; save it as .xlsx or CSV")
    if even or odd:
        raise ValueError(f"it is a binary file of an unknown kind; {_FORMATS}")
    return None


def read_as_text(source: ByteSource, options: ReadOptions, read: Callable[[Text, ReadOptions], T]) -> T:
    try:
        "0".encode(options.encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"--encoding {options.encoding} is not known; use a name such as cp1250") from error
    known = _marked_encoding(source.start(2048)) or options.encoding

    def attempt(encoding: str, errors: str = "strict") -> T:
        notes = list[str]()  # held back until the bar is gone, and the encoding has proved right
        # Bytes are cheap, so even a bar that was asked for is kept for reads of some length.
        wanted = options.progress if source.size > _LARGEST_BLOCK else False
        with progress_bar(wanted, source.size, unit="B") as bar:
            result = read(Text(source, codecs.lookup(encoding).name, errors, bar), replace(options, note=notes.append))
            bar.total = bar.n
        for note in notes:
            options.note(note)
        return result

    try:
        return attempt(known or "utf-8")
    except UnicodeDecodeError as error:
        if known:
            raise ValueError(f"it is not valid {known} ({error.reason}); pass the right --encoding") from error
    # Digits are the same in every code page, so a wrong guess can only garble a name.
    result = attempt("cp1252", "replace")
    options.note("the text is not UTF-8, so it is read as Windows-1252; pass --encoding if column names look wrong")
    return result


def _lines_to_sample(characters: int) -> int:
    """Fewer lines must do where they are long, down to a header and two rows."""
    if characters <= _SAMPLE_CHARACTERS:
        return _SAMPLE_LINES
    return 30 if characters <= MAX_LINE_BYTES // 4 else 3
