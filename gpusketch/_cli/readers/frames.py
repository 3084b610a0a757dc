"""Tables of typed columns: Parquet, a folder of its parts, Feather and Arrow."""

import json
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from ..._base.errors import import_extra
from ..._base.types import FLOAT32, FLOAT64, HostArray
from ..._matrix.inputs import check_matrix_shape
from .arrow_columns import Decoded, decoded, is_text, width_of
from .columns import Table
from .keys import refuse_key
from .limits import check_columns, check_room
from .numerals import plain_value
from .options import ReadOptions
from .selection import Columns
from .strays import note_row_numbers
from .totals import SUMMARY_LABEL, Labelled, without_totals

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
    arrow, batches, size = import_extra("pyarrow", "io"), [], 0
    reader = arrow.ipc.open_stream(arrow.memory_map(str(path)))
    for batch in reader:  # a stream does not say how long it is
        batches.append(batch)
        check_room(f"its first {len(batches):,} batches", size := size + batch.nbytes)
    return _read([_dataset(arrow.Table.from_batches(batches, reader.schema))], {}, options)


def read_folder(folder: Path, options: ReadOptions) -> Table:
    """The parts in the order of their numbers. Spark and Dask keep their own files under a leading _ or dot."""
    if (folder / "_delta_log").exists() or (folder / ".hoodie").exists():
        raise ValueError("it is a Delta or Hudi table, whose folder keeps deleted rows too; export it to Parquet")
    names = [path.relative_to(folder) for path in _files_below(folder, set())]
    names.sort(key=lambda name: [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", str(name)))])
    if not names:
        raise ValueError("it is not a regular file, and holds no Parquet parts; name a file")
    for name in names:
        with (folder / name).open("rb") as file:
            if file.read(4) != b"PAR1":
                raise ValueError(
                    f"it is not a regular file, and {str(name)!r} in it is no Parquet part; move that, or name a file"
                )
    parts = [_dataset(folder / name, "parquet") for name in names]
    for name, part in zip(names, parts, strict=True):
        if odd := set(part.schema.names) ^ set(parts[0].schema.names):
            raise ValueError(
                f"only one of {str(names[0])!r} and {str(name)!r} has the column {min(odd)!r}; make them alike"
            )
    keys = [
        {unquote(key): unquote(value) for key, value in re.findall("([^/=]+)=([^/]*)/", name.as_posix())}
        for name in names
    ]
    partitions = {key: [found.get(key, "") for found in keys] for key in keys[0] if key not in parts[0].schema.names}
    options.note(f"reading {len(parts):,} Parquet parts, from {str(names[0])!r} to {str(names[-1])!r}")
    return _read(parts, partitions, options)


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


def _read(parts: list[Any], partitions: dict[str, list[str]], options: ReadOptions) -> Table:
    """`partitions` has, for each key in the folders' names, its value in each part."""
    refuse_key(options.key)
    schema = parts[0].schema
    if len(set(schema.names)) < len(schema.names):
        raise ValueError("two of its columns have one name; rename one")
    index = [name for name in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)]
    stored = [name for name in schema.names if name not in index]
    labels = [*_labels(schema, stored), *partitions]
    unwanted = [j for j in range(len(labels)) if j >= len(stored) or _INDEX_NAME.fullmatch(stored[j])]
    texts = [j for j, name in enumerate(stored) if is_text(schema.field(name).type)]
    texts += [j for j, keys in enumerate(partitions.values(), len(stored)) if None in map(plain_value, keys)]
    selection = Columns(len(labels), list(map(str, labels)), texts, unwanted).select(options)
    for j in unwanted if options.columns is None else ():
        if j not in selection.positions:
            kind = "an index" if j < len(stored) else "a partition key"
            options.note(f"{labels[j]!r} is {kind}, and is left out; --columns can take it in")
    if index:
        options.note(f"the stored index, {', '.join(map(repr, index))}, is left out")

    counts = [part.count_rows() for part in parts]
    check_matrix_shape((sum(counts), len(selection.positions)), "the table")
    read = _read_columns(parts, [stored[j] for j in selection.positions if j < len(stored)], sum(counts), options)
    columns = []
    for k, j in enumerate(selection.positions):
        column = read[stored[j]] if j < len(stored) else _partition_column(partitions[labels[j]], counts, j in texts)
        is_role = k >= len(selection.positions) - len(options.roles)
        columns.append(decoded(column, labels[j], as_labels=k in selection.labelled, may_expand=not is_role))

    table = _side_by_side(columns, list(selection.positions))
    text_names = [name for name in schema.names if is_text(schema.field(name).type)]
    suspects = _labelled(parts, text_names) if options.totals != "keep" else []
    table = without_totals(table, suspects, bool(text_names), options)
    note_row_numbers(table, options)
    return table


def _labels(schema: Any, stored: list[str]) -> list[Any]:
    """pandas' own column labels, which may be numbers or tuples. The types are left out: it cannot convert them all."""
    arrow, described = import_extra("pyarrow", "io"), schema.pandas_metadata
    if not described:
        return list(stored)
    plain = {"pandas_type": "float64", "numpy_type": "float64", "metadata": None}
    columns = [column | plain for column in described.get("columns", ())]
    metadata = {"pandas": json.dumps(described | {"columns": columns, "index_columns": []})}
    stand_in = arrow.schema([(name, arrow.float64()) for name in stored], metadata)
    return list(stand_in.empty_table().to_pandas().columns)


def _read_columns(parts: list[Any], names: list[str], n: int, options: ReadOptions) -> Any:
    distinct = list(dict.fromkeys(names))
    start = next(part for part in parts if part.count_rows()).head(1, columns=distinct)
    width = sum(width_of(start[name]) for name in names)
    check_columns(width - len(options.roles), options)
    # Once as pyarrow's columns, and once as the matrix.
    check_room(f"reading its {n:,}×{width:,} matrix", 16 * n * width)
    tables = [part.to_table(columns=distinct) for part in parts]
    return import_extra("pyarrow", "io").concat_tables(tables, promote_options="permissive")


def _partition_column(keys: list[str], counts: list[int], are_text: bool) -> Any:
    values = [None if key == _NULL_KEY else key if are_text else plain_value(key) for key in keys]
    arrow = import_extra("pyarrow", "io")
    return arrow.chunked_array([arrow.array(values).take(np.repeat(np.arange(len(counts)), counts))])


def _side_by_side(columns: list[Decoded], positions: list[int]) -> Table:
    starts = np.cumsum([0, *(len(column.names) for column in columns)]).tolist()
    common = np.result_type(*{column.values.dtype for column in columns if column.labels is None} or [FLOAT64])
    has_labels = any(column.labels is not None for column in columns)
    dtype = FLOAT32 if common in (FLOAT32, np.float16) and not has_labels else FLOAT64
    values: HostArray = np.empty(
        (len(columns[0].values), starts[-1]), dtype, "F" if starts[-1] == len(columns) else "C"
    )
    for start, column in zip(starts, columns, strict=False):
        values[:, start : start + len(column.names)] = column.values
    return Table(
        values,
        names=tuple(name for column in columns for name in column.names),
        positions=[j for j, column in zip(positions, columns, strict=True) for _ in column.names],
        labels={
            start: column.labels for start, column in zip(starts, columns, strict=False) if column.labels is not None
        },
        ordered=frozenset(start for start, column in zip(starts, columns, strict=False) if column.is_ordered),
    )


def _labelled(parts: list[Any], texts: list[str]) -> list[Labelled]:
    compute, found, first = import_extra("pyarrow.compute", "io"), dict[int, str](), 0
    for batch in (batch for part in parts if texts for batch in part.to_batches(columns=texts)):
        for column in batch.columns:
            if hasattr(column, "dictionary"):
                column = column.dictionary.cast("large_string").take(column.indices)
            column = column.cast("large_string")
            for k in compute.indices_nonzero(compute.match_substring_regex(column, SUMMARY_LABEL)).to_pylist():
                found.setdefault(first + k, column[k].as_py().strip())
        first += batch.num_rows
    return [Labelled(row, f"row {row}", found[row]) for row in sorted(found)]
