"""A folder of Parquet parts that a cluster's workers read, a part at a time. The client never holds its rows.

A first pass finds the labels in all parts. Every later one reads a part as `dataset.py` would, in those labels' levels.
"""

import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from ..._base.errors import import_extra
from ..._base.types import Client, HostArray, known_dense
from ..._data.dask_frames import as_dask_array, partitioned
from ..._data.dummies import coded
from ..._data.inputs import NamedArray, check_matrix_shape
from .binary.frames import open_folder, part_readers
from .dataset import INTERCEPT, Dataset, name_at, note_dropped
from .levels import levels_of, marks_of_missing, numeral
from .limits import check_columns
from .options import ReadOptions
from .table import Table
from .totals import SUMMARY_LABEL


class _Seen(NamedTuple):
    outline: Table  # with no rows
    height: int
    labels: dict[int, list[Any]]  # those that occur in each column of labels: texts, or else numbers


def _seen_in(read: Callable[[], Table]) -> _Seen:
    table = read()
    values, labels = known_dense(table.values), {}
    for k, texts in table.labels.items():
        present = np.unique(values[:, k][~np.isnan(values[:, k])]).tolist()
        if texts is None:
            labels[k] = present
        else:
            labels[k] = list(texts) if k in table.ordered else [texts[int(place)] for place in present]
    return _Seen(replace(table, values=values[:0].copy(), labels=dict.fromkeys(labels)), len(values), labels)


@dataclass(frozen=True)
class _Levels:
    codes: Mapping[Any, int]  # of each label; -1 for one that marks a missing value
    names: tuple[str, ...]

    @classmethod
    def of(cls, k: int, seen: list[_Seen], options: ReadOptions) -> "_Levels":
        outline = seen[0].outline
        labels = list(dict.fromkeys(label for part in seen for label in part.labels[k]))
        if not any(isinstance(label, str) for label in labels):
            return cls({x: code for code, x in enumerate(sorted(labels))}, tuple(map(numeral, sorted(labels))))

        def note(message: str) -> None:
            options.note(f"column {name_at(outline, k)!r} {message}")

        for label in [label for label in labels if re.search(SUMMARY_LABEL, label)][: options.totals is None]:
            note(f"has {label!r}, and under --scheduler such rows are kept; pass --totals keep if they are no totals")
        missing = {labels[place] for place in marks_of_missing(labels)} if options.drops_missing else set()
        labels = [label for label in labels if label not in missing]
        found = levels_of(labels, note, is_ordered=k in outline.ordered, is_typed=True)
        return cls(dict(zip(labels, found.codes.tolist(), strict=True)) | dict.fromkeys(missing, -1), found.levels)

    def codes_of(self, values: HostArray, texts: Sequence[str] | None) -> HostArray:
        present, places = np.unique(values, return_inverse=True)
        labels = (value if texts is None or math.isnan(value) else texts[int(value)] for value in present.tolist())
        return np.array([self.codes.get(label, -1) for label in labels])[places]


@dataclass(frozen=True)
class _Framer:
    """Makes a DataFrame of a part. Its columns are numbered as the table's, and its rows as the folder's."""

    levels: Mapping[int, _Levels]
    drops_missing: bool

    def frame(self, table: Table, first_row: int = 0) -> Any:
        pandas = import_extra("pandas", "io")
        values = known_dense(table.values)
        frame = pandas.DataFrame(values, pandas.RangeIndex(first_row, first_row + len(values)))
        for k, levels in self.levels.items():
            codes = levels.codes_of(values[:, k], table.labels[k]) if len(values) else np.empty(0, int)
            frame[k] = pandas.Categorical.from_codes(codes, pandas.Index(levels.names, dtype=object))
        return frame.dropna() if self.drops_missing else frame

    def __call__(self, part: tuple[Callable[[], Table], int]) -> Any:
        read, first_row = part
        return self.frame(read(), first_row)


def _role_column(frame: Any, k: int, levels: _Levels | None, name: str) -> Any:
    """Labels come to the client, and numbers stay where they are."""
    if levels is None:
        return as_dask_array(frame[k], f"column {name!r}")
    return coded(frame[k].compute(), f"column {name!r}")


def read_on_workers(path: Path, options: ReadOptions, client: Client) -> Dataset:
    if options.totals == "drop":
        raise ValueError("--totals drop needs the whole table, which --scheduler never loads; remove those rows first")
    dask_frames = import_extra("dask.dataframe", "dask")
    try:
        readers = part_readers(open_folder(path, options), options)
        check_matrix_shape((len(readers), 1), "the table")
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error
    seen: list[_Seen] = client.gather([client.submit(_seen_in, read, pure=False) for read in readers])
    outline = seen[0].outline
    if any(part.outline.names != outline.names for part in seen):
        raise ValueError(f"{path}: its parts hold lists of different lengths; make them alike")
    levels = {k: _Levels.of(k, seen, options) for k in outline.labels}
    framer = _Framer(levels, options.drops_missing)
    starts = itertools.accumulate((part.height for part in seen), initial=0)
    parts = list(zip(readers, starts, strict=False))
    frame = dask_frames.from_map(framer, parts, meta=framer.frame(outline), enforce_metadata=False)

    count = len(outline.positions) - len(options.roles)
    check_columns(count + sum(len(x.names) - 2 for k, x in levels.items() if k < count), options)
    roles = [
        (role, _role_column(frame, k, levels.get(k), name_at(outline, k)))
        for k, (role, _) in enumerate(options.roles, count)
    ]
    kept = None
    if options.drops_missing:
        kept = np.zeros(sum(part.height for part in seen), bool)
        kept[frame.index.compute()] = True
        note_dropped(kept, options)
    names = (
        [name_at(outline, k) for k in range(count)] if options.keeps_factors else list(cast(Any, outline.names)[:count])
    )
    matrix = frame.map_partitions(
        _matrix_columns,
        names,
        options.intercept,
        meta=_matrix_columns(frame._meta, names, options.intercept),
        enforce_metadata=False,
    )
    if not options.keeps_factors:
        design = partitioned(matrix, "the matrix", client=client).with_dummies()
        matrix = NamedArray(design.data, design.labels.columns)
    return Dataset(matrix, roles, kept, outline, {k: x.names for k, x in levels.items() if k < count})


def _matrix_columns(frame: Any, names: list[Any], intercept: bool) -> Any:
    matrix = frame.iloc[:, : len(names)].set_axis(names, axis=1)
    if intercept:
        matrix.insert(0, INTERCEPT, np.ones(len(matrix), np.float32))
    return matrix
