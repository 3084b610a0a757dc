"""Tables of typed columns: Parquet, a folder of its parts, Feather and Arrow."""

import json
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple
from urllib.parse import unquote

import numpy as np

from ...._backends.protocol import ignore
from ...._base.errors import import_extra
from ...._base.types import FLOAT32, FLOAT64, DType
from ...._data.inputs import check_matrix_shape
from ..keys import refuse_key
from ..limits import check_columns, check_room
from ..numerals import plain_value
from ..options import ReadOptions
from ..row_numbers import note_row_numbers
from ..selection import Columns, Selection
from ..table import Table
from ..totals import SUMMARY_LABEL, Labelled, without_totals
from .arrow_columns import Decoded, decoded, is_text, width_of

_INDEX_NAME = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0")
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


def _dataset(source: Any, kind: str | None = None) -> Any:
    datasets = import_extra("pyarrow.dataset", "io")
    return datasets.dataset(str(source.resolve()), format=kind) if kind else datasets.dataset(source)


def read_parquet(path: Path, options: ReadOptions) -> Table:
    return _read([_dataset(path, "parquet")], {}, options)


def read_arrow_file(path: Path, options: ReadOptions) -> Table:
    return _read([_dataset(path, "ipc")], {}, options)


def read_first_feather(path: Path, options: ReadOptions) -> Table:
    return _read([_dataset(import_extra("pyarrow.feather", "io").read_table(str(path)))], {}, options)


def read_arrow_stream(path: Path, options: ReadOptions) -> Table:
    arrow = import_extra("pyarrow", "io")
    batches = []
    size = 0
    reader = arrow.ipc.open_stream(arrow.memory_map(str(path)))
    for batch in reader:  # a stream does not say how long it is
        batches.append(batch)
        check_room(f"its first {len(batches):,} batches", size := size + batch.nbytes)
    return _read([_dataset(arrow.Table.from_batches(batches, reader.schema))], {}, options)


class Folder(NamedTuple):
    paths: list[Path]
    parts: list[Any]
    partitions: dict[str, list[str]]  # for each key in the folders' names, its value in each part


def read_folder(folder: Path, options: ReadOptions) -> Table:
    found = open_folder(folder, options)
    return _read(found.parts, found.partitions, options)


def part_readers(folder: Folder, options: ReadOptions) -> list[Callable[[], Table]]:
    """For each part with rows, a function that reads it alone, in any process and with no notes."""
    refuse_key(options.key)
    contents = _contents(folder.parts[0].schema, folder.partitions)
    selection = _select(contents, options)
    quiet = replace(options, note=ignore)
    return [
        partial(
            _read_part,
            path.resolve(),
            {key: [values[k]] for key, values in folder.partitions.items()},
            contents,
            selection,
            quiet,
        )
        for k, path in enumerate(folder.paths)
        if folder.parts[k].count_rows()
    ]


def _read_part(
    path: Path, keys: dict[str, list[str]], contents: "_FrameContents", selection: Selection, options: ReadOptions
) -> Table:
    try:
        return _selected([_dataset(path, "parquet")], keys, contents, selection, options)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error


def open_folder(folder: Path, options: ReadOptions) -> Folder:
    """The parts in the order of their numbers. Spark and Dask keep their own files under a leading _ or dot."""
    if (folder / "_delta_log").exists() or (folder / ".hoodie").exists():
        raise ValueError("it is a Delta or Hudi table, whose folder keeps deleted rows too; export it to Parquet")
    names = sorted((path.relative_to(folder) for path in _files_below(folder, set())), key=_natural_order)
    if not names:
        raise ValueError("it is not a regular file, and holds no Parquet parts; name a file")
    for name in names:
        with (folder / name).open("rb") as file:
            if file.read(4) != b"PAR1":
                raise ValueError(
                    f"it is not a regular file, and {str(name)!r} in it is no Parquet part; move that, or name a file"
                )
    parts = [_dataset(folder / name, "parquet") for name in names]
    stored = set(parts[0].schema.names)
    for name, part in zip(names, parts, strict=True):
        if odd := set(part.schema.names) ^ stored:
            raise ValueError(
                f"only one of {str(names[0])!r} and {str(name)!r} has the column {min(odd)!r}; make them alike"
            )
    keys = [_partition_keys(name) for name in names]
    partitions = {key: [found.get(key, "") for found in keys] for key in keys[0] if key not in stored}
    options.note(f"reading {len(parts):,} Parquet parts, from {str(names[0])!r} to {str(names[-1])!r}")
    return Folder([folder / name for name in names], parts, partitions)


def _natural_order(name: Path) -> list[int | str]:
    """It puts part.2 before part.10."""
    pieces = re.split(r"(\d+)", str(name))
    return [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)]


def _partition_keys(name: Path) -> dict[str, str]:
    """From folders such as year=2020/."""
    return {unquote(key): unquote(value) for key, value in re.findall("([^/=]+)=([^/]*)/", name.as_posix())}


def _files_below(folder: Path, seen: set[Path]) -> list[Path]:
    if folder.resolve() in seen:
        raise ValueError(f"a link leads to {folder.resolve()} a second time; remove it")
    seen.add(folder.resolve())
    entries = [
        path
        for path in folder.iterdir()
        if not path.name.startswith((".", "_")) or (path.is_dir() and "=" in path.name)
    ]
    if odd := next((path for path in entries if not path.is_file() and not path.is_dir()), None):
        raise ValueError(f"it is not a regular file, and neither is {odd.name!r} in it; name a file")
    return [file for path in entries for file in (_files_below(path, seen) if path.is_dir() else [path])]


class _FrameContents(NamedTuple):
    """The columns to choose from: first those that the parts store, and then the partition keys."""

    stored: list[str]  # without a stored index
    index_names: list[str]
    labels: list[Any]
    texts: list[int]  # the positions of the columns that hold text
    unwanted: list[int]  # the positions of those that are read only if they are asked for


def _contents(schema: Any, partitions: dict[str, list[str]]) -> _FrameContents:
    if len(set(schema.names)) < len(schema.names):
        raise ValueError("two of its columns have one name; rename one")
    # pandas describes a range index by a dictionary, and stores no column for it.
    described_index = (schema.pandas_metadata or {}).get("index_columns", ())
    index = [name for name in described_index if isinstance(name, str)]
    stored = [name for name in schema.names if name not in index]
    texts = [j for j, name in enumerate(stored) if is_text(schema.field(name).type)]
    unwanted = [j for j, name in enumerate(stored) if _INDEX_NAME.fullmatch(name)]
    for j, keys in enumerate(partitions.values(), len(stored)):
        unwanted.append(j)
        if None in map(plain_value, keys):
            texts.append(j)
    return _FrameContents(stored, index, [*_labels(schema, stored), *partitions], texts, unwanted)


def _select(contents: _FrameContents, options: ReadOptions) -> Selection:
    names = list(map(str, contents.labels))
    selection = Columns(len(names), names, contents.texts, contents.unwanted).select(options)
    for j in contents.unwanted:
        if options.columns is None and j not in selection.positions:
            kind = "an index" if j < len(contents.stored) else "a partition key"
            options.note(f"{contents.labels[j]!r} is {kind}, and is left out; --columns can take it in")
    if contents.index_names:
        options.note(f"the stored index, {', '.join(map(repr, contents.index_names))}, is left out")
    return selection


def _read(parts: list[Any], partitions: dict[str, list[str]], options: ReadOptions) -> Table:
    """`partitions` has, for each key in the folders' names, its value in each part."""
    refuse_key(options.key)
    schema = parts[0].schema
    contents = _contents(schema, partitions)
    table = _selected(parts, partitions, contents, _select(contents, options), options)

    text_names = [name for name in schema.names if is_text(schema.field(name).type)]
    suspects = _possible_totals(parts, text_names) if text_names and options.totals != "keep" else []
    table = without_totals(table, suspects, bool(text_names), options)
    note_row_numbers(table, options)
    return table


def _selected(
    parts: list[Any],
    partitions: dict[str, list[str]],
    contents: _FrameContents,
    selection: Selection,
    options: ReadOptions,
) -> Table:
    stored, positions = contents.stored, selection.positions

    counts = [part.count_rows() for part in parts]
    check_matrix_shape((sum(counts), len(positions)), "the table")
    read = _read_columns(parts, [stored[j] for j in positions if j < len(stored)], counts, options)
    first_role = len(positions) - len(options.roles)
    columns = []
    for k, j in enumerate(positions):
        label = contents.labels[j]
        if j < len(stored):
            column = read[stored[j]]
        else:
            column = _partition_column(partitions[label], counts, are_text=j in contents.texts)
        columns.append(decoded(column, label, as_labels=k in selection.labelled, may_expand=k < first_role))
    return _side_by_side(columns, list(positions))


def _labels(schema: Any, stored: list[str]) -> list[Any]:
    """pandas' own column labels, which may be numbers or tuples. The types are left out: it cannot convert them all."""
    arrow = import_extra("pyarrow", "io")
    described = schema.pandas_metadata
    if not described:
        return list(stored)
    plain = {"pandas_type": "float64", "numpy_type": "float64", "metadata": None}
    columns = [column | plain for column in described.get("columns", ())]
    metadata = {"pandas": json.dumps(described | {"columns": columns, "index_columns": []})}
    stand_in = arrow.schema([(name, arrow.float64()) for name in stored], metadata)
    return list(stand_in.empty_table().to_pandas().columns)


def _read_columns(parts: list[Any], names: list[str], counts: list[int], options: ReadOptions) -> Any:
    n = sum(counts)
    distinct = list(dict.fromkeys(names))
    first_filled = next(part for part, count in zip(parts, counts, strict=True) if count)
    start = first_filled.head(1, columns=distinct)
    width = sum(width_of(start[name]) for name in names)
    check_columns(width - len(options.roles), options)
    # Once as pyarrow's columns, and once as the matrix.
    check_room(f"reading its {n:,}×{width:,} matrix", 16 * n * width)
    tables = [part.to_table(columns=distinct) for part in parts]
    return import_extra("pyarrow", "io").concat_tables(tables, promote_options="permissive")


def _partition_column(keys: list[str], counts: list[int], are_text: bool) -> Any:
    value_of = str if are_text else plain_value
    values = [None if key == _NULL_KEY else value_of(key) for key in keys]
    arrow = import_extra("pyarrow", "io")
    return arrow.chunked_array([arrow.array(values).take(np.repeat(np.arange(len(counts)), counts))])


def _common_dtype(columns: list[Decoded]) -> DType:
    """Labels are stored as their numbers, which float32 could not tell apart beyond 2²⁴."""
    if any(column.labels is not None for column in columns):
        return FLOAT64
    common = np.result_type(*{column.values.dtype for column in columns})
    return FLOAT32 if common in (FLOAT32, np.float16) else FLOAT64


def _side_by_side(columns: list[Decoded], positions: list[int]) -> Table:
    """A column of lists, such as embeddings, takes several of the table's."""
    width = sum(len(column.names) for column in columns)
    # The order is the one in which most of the values already lie.
    order: Literal["C", "F"] = "F" if width == len(columns) else "C"
    values = np.empty((len(columns[0].values), width), _common_dtype(columns), order)
    names: list[Any] = []
    origins: list[int] = []
    labels, ordered = {}, set()
    for position, column in zip(positions, columns, strict=True):
        start = len(names)
        names += column.names
        origins += [position] * len(column.names)
        values[:, start : len(names)] = column.values
        if column.labels is not None:
            labels[start] = column.labels
        if column.is_ordered:
            ordered.add(start)
    return Table(
        values, names=tuple(names), positions=origins, labels=labels, ordered=frozenset(ordered), has_types=True
    )


def _possible_totals(parts: list[Any], text_names: list[str]) -> list[Labelled]:
    """The rows in which a column of text says something like "total"."""
    compute = import_extra("pyarrow.compute", "io")
    found, first_row = dict[int, str](), 0
    for batch in (batch for part in parts for batch in part.to_batches(columns=text_names)):
        for column in batch.columns:
            if hasattr(column, "dictionary"):
                column = column.dictionary.cast("large_string").take(column.indices)
            column = column.cast("large_string")
            for k in compute.indices_nonzero(compute.match_substring_regex(column, SUMMARY_LABEL)).to_pylist():
                found.setdefault(first_row + k, column[k].as_py().strip())
        first_row += batch.num_rows
    return [Labelled(row, f"row {row}", found[row]) for row in sorted(found)]
