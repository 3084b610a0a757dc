"""Tables of typed columns: Parquet, a folder of its parts, Feather and Arrow."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from ..._base.errors import import_extra
from ..._matrix.inputs import as_real_array, check_matrix_shape
from .columns import NamedArray, chosen_positions
from .keys import refuse_key
from .limits import check_room
from .numerals import plain_value
from .options import ReadOptions
from .strays import SUMMARY_LABEL, Labelled, note_row_numbers, without_totals

_INDEX_NAME = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0")


def _dataset(source: Any, kind: str | None = None) -> Any:
    datasets = import_extra("pyarrow.dataset", "io")
    return datasets.dataset(str(source.resolve()), format=kind) if kind else datasets.dataset(source)


def read_parquet(path: Path, options: ReadOptions) -> NamedArray:
    return _read([_dataset(path, "parquet")], {}, options)


def read_arrow_file(path: Path, options: ReadOptions) -> NamedArray:
    return _read([_dataset(path, "ipc")], {}, options)


def read_first_feather(path: Path, options: ReadOptions) -> NamedArray:
    return _read([_dataset(import_extra("pyarrow.feather", "io").read_table(str(path)))], {}, options)


def read_arrow_stream(path: Path, options: ReadOptions) -> NamedArray:
    arrow, batches, size = import_extra("pyarrow", "io"), [], 0
    reader = arrow.ipc.open_stream(arrow.memory_map(str(path)))
    for batch in reader:  # a stream does not say how long it is
        batches.append(batch)
        check_room(f"its first {len(batches):,} batches", size := size + batch.nbytes)
    return _read([_dataset(arrow.Table.from_batches(batches, reader.schema))], {}, options)


def read_folder(folder: Path, options: ReadOptions) -> NamedArray:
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


def _read(parts: list[Any], partitions: dict[str, list[str]], options: ReadOptions) -> NamedArray:
    """`partitions` has, for each key in the folders' names, its value in each part."""
    refuse_key(options.key)
    arrow, pandas = import_extra("pyarrow", "io"), import_extra("pandas", "io")
    schema = parts[0].schema
    if len(set(schema.names)) < len(schema.names):
        raise ValueError("two of its columns have one name; rename one")
    index = [name for name in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)]
    stored = [name for name in schema.names if name not in index]
    labels = [*schema.empty_table().to_pandas().columns, *partitions]
    chosen = _chosen(stored, labels, options)
    if index:
        options.note(f"the stored index, {', '.join(map(repr, index))}, is left out")

    counts = [part.count_rows() for part in parts]
    check_matrix_shape((sum(counts), len(chosen)), "the table")
    # Once as pyarrow's columns, and once as the matrix.
    check_room(f"reading its {sum(counts):,}×{len(chosen):,} matrix", 16 * sum(counts) * len(chosen))
    read = list(dict.fromkeys(stored[k] for k in chosen if k < len(stored)))
    texts = [name for name in schema.names if name not in read and _is_text(schema.field(name).type)]
    labelled = _labelled(parts, texts) if options.totals != "keep" else []
    table = arrow.concat_tables([part.to_table(columns=read) for part in parts], promote_options="permissive")
    series = dict(
        zip(
            read,
            (column for _, column in table.to_pandas(split_blocks=True).reset_index(drop=True).items()),
            strict=True,
        )
    )

    def column(k: int) -> Any:
        if k < len(stored):
            return series[stored[k]]
        values = [plain_value(text) for text in partitions[labels[k]]]
        if None in values:
            raise ValueError(f"the partition key {labels[k]!r} is not always a number; leave it out of --columns")
        return pandas.Series(np.repeat(np.array(values), counts))

    names = tuple(labels[k] for k in chosen)
    frame = pandas.concat(list(map(column, chosen)), axis=1).set_axis(pandas.Index(names, tupleize_cols=False), axis=1)
    matrix = without_totals(as_real_array(frame, "the table"), labelled, bool(texts), options)
    note_row_numbers(matrix, names, options)
    return NamedArray(matrix, names)


def _chosen(stored: list[str], labels: list[Any], options: ReadOptions) -> Sequence[int]:
    if options.columns is not None:
        return chosen_positions(options, len(labels), list(map(str, labels)))
    kept = [k for k, name in enumerate(stored) if not _INDEX_NAME.fullmatch(name)]
    for k in sorted(set(range(len(labels))) - set(kept)):
        kind = "an index" if k < len(stored) else "a partition key"
        options.note(f"{labels[k]!r} is {kind}, and is left out; --columns can take it in")
    return [kept[k] for k in chosen_positions(options, len(kept), None)]


def _is_text(kind: Any) -> bool:
    return str(kind.value_type if hasattr(kind, "index_type") else kind) in ("string", "large_string", "string_view")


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
