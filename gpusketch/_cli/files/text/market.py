"""Matrix Market. SciPy's reader is not used, since it keeps the first digits of a value that it cannot read."""

import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ...._base.types import HostArray, Matrix
from ..limits import check_columns, check_dense, check_sparse
from ..numerals import plain_value
from ..options import ReadOptions
from .decoding import Text

_BANNER = re.compile(r"%*\s*matrixmarket\s+(matrix|vector)\b|%+matrixmarket", re.IGNORECASE)
_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern"),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)
_Lines = list[tuple[int, str]]


@dataclass(frozen=True)
class _Header:
    coordinates: bool
    field: str
    mirror: int  # the sign with which one triangle is copied to the other, or 0
    shape: tuple[int, int]
    entries: int


def is_market(sample: list[str]) -> bool:
    return any(_BANNER.match(line.strip()) for line in sample[:50])


def read_market(text: Text, options: ReadOptions) -> Matrix:
    header, blocks = _read_header(text.numbered_lines(), options)
    pieces = [np.empty((0, 3 if header.coordinates else 1))]
    count = 0
    for block in blocks:
        if lines := [pair for pair in block if not pair[1].startswith("%")]:
            pieces.append(_entries(lines, header))
            if (count := count + len(lines)) > header.entries:
                number = lines[header.entries - count][0]
                raise ValueError(f"line {number} is beyond the {header.entries:,} entries that the size line gives")
    if count < header.entries:
        raise ValueError(f"it is truncated: it has {count:,} of {header.entries:,} entries; copy it again")
    entries = np.concatenate(pieces)
    pieces.clear()
    return _sparse(entries, header, options) if header.coordinates else _dense(entries[:, 0], header)


def _read_header(blocks: Iterator[_Lines], options: ReadOptions) -> tuple[_Header, Iterator[_Lines]]:
    words = None
    for block in blocks:
        for k, (number, line) in enumerate(block):
            if words is None and _BANNER.match(line):
                words = _banner_words(number, line)
            elif words is None and number > options.skip:
                raise ValueError(f"line {number} comes before the Matrix Market banner; delete it, or see --skip")
            elif words is not None and not line.startswith("%"):
                return _sized(words, number, line, options), itertools.chain([block[k + 1 :]], blocks)
    raise ValueError("it is truncated: no line gives the matrix's size; copy it again")


def _banner_words(number: int, line: str) -> list[str]:
    words = line.lower().partition("matrixmarket")[2].split()[:4]
    for word, known in itertools.zip_longest(words, _WORDS):
        if word not in known:
            raise ValueError(
                f"line {number}: the banner has {word or 'nothing'!r:.40} in place of {' or '.join(known)}"
            )
    if words[1:3] == ["array", "pattern"]:
        raise ValueError(f"line {number}: the banner has both 'array' and 'pattern'; use 'coordinate' or 'real'")
    return words


def _sized(words: list[str], number: int, line: str, options: ReadOptions) -> _Header:
    coordinates = words[1] == "coordinate"
    mirror = {"general": 0, "skew-symmetric": -1}.get(words[3], 1)
    values = [plain_value(token) for token in line.split()]
    sizes = [int(value) for value in values if value is not None and 0 <= value < 1e30 and value.is_integer()]
    if not len(values) == len(sizes) == 2 + coordinates:
        wanted = "rows, columns and entries" if coordinates else "rows and columns"
        raise ValueError(f"line {number} holds {line[:60]!r} in place of the numbers of {wanted}")
    n, d = sizes[:2]
    if mirror and n != d:
        raise ValueError(f"line {number}: a {words[3]} matrix cannot be {n:,}×{d:,}; put 'general' in the banner")
    if coordinates:
        check_sparse(n, d, sizes[2], options)
        return _Header(True, words[2], mirror, (n, d), sizes[2])
    if options.columns is None:
        check_columns(d, options)
    check_dense(n, d)
    return _Header(False, words[2], mirror, (n, d), n * (n + mirror) // 2 if mirror else n * d)


def _numbers(lines: _Lines, header: _Header) -> HostArray:
    width = 3 if header.coordinates else 1
    pattern = header.field == "pattern"
    with suppress(ValueError):
        table = np.loadtxt([line for _, line in lines], ndmin=2, comments=None)
        if table.shape == (len(lines), width - pattern):
            return np.column_stack([table, np.ones(len(table))]) if pattern else table
    rows = []
    for number, line in lines:
        values = [plain_value(token) for token in line.split()]
        if None in values:
            raise ValueError(f"line {number} holds {line[:60]!r}, and Matrix Market allows only plain numbers")
        values += [1.0] * (pattern and len(values) == 2)
        if len(values) != width:
            raise ValueError(
                f"line {number} holds {line[:60]!r}, but by the banner a line has {width - pattern} numbers"
            )
        rows.append(values)
    return np.array(rows)


def _entries(lines: _Lines, header: _Header) -> HostArray:
    table = _numbers(lines, header)

    def require(sound: HostArray, complaint: str) -> None:
        if not sound.all():
            number, line = lines[int(np.argmin(sound.reshape(len(lines), -1).all(axis=1)))]
            raise ValueError(f"line {number} holds {line[:60]!r}, {complaint}")

    require(np.isfinite(table), "which is not finite")
    places, values = table[:, :-1], table[:, -1]
    if header.coordinates:
        require(places == np.floor(places), "where a row or column is no whole number")
        require(
            (places >= 1) & (places <= header.shape),
            "outside rows 1 to {:,} and columns 1 to {:,}".format(*header.shape),
        )
        if header.mirror < 0:
            require((places[:, 0] != places[:, 1]) | (values == 0), "but a skew-symmetric diagonal is 0")
    if header.field == "pattern":
        require(values == 1, "but a 'pattern' file has no values; put 'real' in the banner")
    if header.field.endswith("integer"):
        require(values == np.floor(values), "but the banner says 'integer'; put 'real' there")
    return table


def _sparse(entries: HostArray, header: _Header, options: ReadOptions) -> Matrix:
    rows, columns = entries[:, :2].T.astype(np.int32) - 1
    values = entries[:, 2]
    if header.mirror:
        keys = np.maximum(rows, columns).astype(np.int64) * header.shape[1] + np.minimum(rows, columns)
        if len(twice := np.intersect1d(keys[rows > columns], keys[rows < columns])):
            i, j = divmod(int(twice[0]), header.shape[1])
            raise ValueError(
                f"it lists both ({i + 1}, {j + 1}) and ({j + 1}, {i + 1}), but by the banner one mirrors the other; "
                "put 'general' there"
            )
        off = rows != columns
        rows, columns = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
        values = np.concatenate([values, header.mirror * values[off]])
    matrix = scipy.sparse.csr_array((values, (rows, columns)), shape=header.shape)
    if matrix.nnz < len(values):
        options.note(f"entries at one place are added up: {len(values):,} became {matrix.nnz:,}")
    return matrix


def _dense(values: HostArray, header: _Header) -> HostArray:
    if not header.mirror:
        return np.ascontiguousarray(values.reshape(header.shape, order="F"))
    matrix = np.zeros(header.shape)
    columns, rows = np.triu_indices(header.shape[0], int(header.mirror < 0))
    matrix[columns, rows] = header.mirror * values
    matrix[rows, columns] = values
    return matrix
