"""A Dask DataFrame as a dask.array of its numbers and dummies. No process holds more than a partition of it.

One pass finds each partition's height and levels. Every later one codes the partitions by the levels of them all.
"""

import itertools
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import dask.array
import numpy as np
import scipy.sparse
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from .._base.types import Array, Client, DType, HostArray, Matrix
from .dummies import (
    Coded,
    FactorTable,
    Levels,
    Part,
    design_matrix,
    dummy_names,
    factor_table,
    is_sparse_design,
    recoded,
)
from .foreign import is_pandas
from .inputs import Input, Labels, Residence, as_real_array, check_matrix_shape, epsilon_of, working_dtype
from .scheduling import Scheduler, fresh_name, with_tasks


@dataclass(frozen=True)
class _PartitionReader:
    name: str
    factors: Collection[int]  # the positions of the columns that hold labels whatever their type
    number: int
    kept: HostArray | None = None  # a mask of its rows

    def frame(self, partition: Any) -> Any:
        return partition if self.kept is None else partition[self.kept]

    def table(self, partition: Any) -> FactorTable:
        try:
            return factor_table(self.frame(partition), self.name, self.factors)
        except (TypeError, ValueError) as error:
            raise type(error)(f"in partition {self.number}, {error}") from None


class Survey(NamedTuple):
    height: int
    # For each column: the least and the largest number, or the levels that occur, with the codes of their order.
    columns: tuple[Part, ...] = ()
    categories: tuple[tuple[Any, ...] | None, ...] = ()


def _surveyed(reader: _PartitionReader, partition: Any) -> Survey:
    frame = reader.frame(partition)
    if not len(frame):
        return Survey(0)
    columns = (
        part._replace(codes=np.zeros(2, np.int64)) if isinstance(part, Coded) else np.array([part.min(), part.max()])
        for part in reader.table(partition).parts
    )
    categories = (tuple(x.categories) if is_pandas(x, "CategoricalDtype") else None for x in frame.dtypes)
    return Survey(len(frame), tuple(columns), tuple(categories))


def _joint_column(label: Any, name: str, parts: list[Part], categories: list[tuple[Any, ...] | None]) -> Part:
    factors = [part for part in parts if isinstance(part, Coded)]
    if not factors:
        ends = np.array(parts)
        return np.array([ends.min(), ends.max()])
    if len(factors) < len(parts):
        raise TypeError(f"column {label!r} of {name} holds text in some partitions, and numbers in others; convert it")
    present = set(itertools.chain.from_iterable(factor.levels for factor in factors))
    if None in categories:
        return factors[0]._replace(levels=tuple(sorted(present)))
    # Categories come in the order that `compute` would give them.
    known = dict.fromkeys(itertools.chain.from_iterable(cast(list[tuple[Any, ...]], categories)))
    return factors[0]._replace(levels=tuple(level for level in known if level in present))


def _made(make: Callable[[FactorTable], Any], reader: _PartitionReader, partition: Any) -> Any:
    return make(reader.table(partition))


def _numbers(dtype: DType, reader: _PartitionReader, partition: Any) -> Array:
    return as_real_array(reader.frame(partition), reader.name).astype(dtype, copy=False)


def _in_levels(table: FactorTable, levels: tuple[Levels, ...], name: str) -> list[Part]:
    pairs = zip(table.parts, levels, strict=True)
    return [part if own is None else recoded(cast(Coded, part), own, name, "the first pass") for part, own in pairs]


def _dummies(levels: tuple[Levels, ...], name: str, sparse: bool, table: FactorTable) -> Matrix:
    return design_matrix(_in_levels(table, levels, name), sparse)


def _codes(levels: tuple[Levels, ...], name: str, positions: Sequence[int], table: FactorTable) -> HostArray:
    parts = _in_levels(table, levels, name)
    return np.column_stack([cast(Coded, parts[position]).codes for position in positions])


@dataclass(frozen=True)
class PartitionedTable:
    keys: list[Hashable]
    graph: HighLevelGraph
    readers: list[_PartitionReader]
    heights: list[int]
    outline: FactorTable  # two rows: the least and the largest of each column of numbers, beside the others' levels
    scheduler: Scheduler

    @classmethod
    def of(
        cls, frame: Any, name: str, factors: Collection[int] = (), client: Client | None = None
    ) -> "PartitionedTable":
        partitions = frame.to_delayed()
        readers = [_PartitionReader(name, factors, k) for k in range(len(partitions))]
        graph = HighLevelGraph.from_collections(fresh_name("table"), {}, partitions[:1])
        blank = FactorTable((), tuple(frame.columns))
        return cls([x.key for x in partitions], graph, readers, [], blank, Scheduler.of(client))._surveyed()

    def _surveyed(self) -> "PartitionedTable":
        arguments = list(zip(self.readers, map(TaskRef, self.keys), strict=True))
        surveys: list[Survey] = self.scheduler.gather(self.scheduler.start(_surveyed, arguments, self.graph))
        labels, name = self.column_names, self.readers[0].name
        filled = [survey for survey in surveys if survey.height]
        check_matrix_shape((sum(survey.height for survey in surveys), len(labels)), name)
        parts = (
            _joint_column(label, name, [x.columns[k] for x in filled], [x.categories[k] for x in filled])
            for k, label in enumerate(labels)
        )
        return replace(self, heights=[x.height for x in surveys], outline=FactorTable(tuple(parts), labels))

    @property
    def column_names(self) -> tuple[Any, ...]:
        return self.outline.column_names or ()

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.heights), len(self.column_names)

    @property
    def has_factors(self) -> bool:
        return any(self.outline.levels)

    def _array(self, read: Callable[[_PartitionReader, Any], Any], meta: Matrix) -> Array:
        name = fresh_name("design")
        filled = [k for k, height in enumerate(self.heights) if height]
        tasks = [Task((name, row, 0), read, self.readers[k], TaskRef(self.keys[k])) for row, k in enumerate(filled)]
        chunks = tuple(self.heights[k] for k in filled), meta.shape[1:]
        graph = with_tasks(self.graph, name, {task.key: task for task in tasks})
        return cast(Array, dask.array.Array(graph, name, chunks, meta=meta[:0, :0]))

    def mapped(self, make: Callable[[FactorTable], Matrix], width: int, *, sparse: bool) -> Array:
        """What `make` gives for each partition, in float64."""
        return self._array(partial(_made, make), scipy.sparse.csr_array((1, width)) if sparse else np.empty((1, width)))

    def with_dummies(self) -> Input:
        """Each factor loses its first level."""
        parts, levels, name = self.outline.parts, self.outline.levels, self.readers[0].name
        names = tuple(x for pair in zip(self.column_names, levels, strict=True) for x in dummy_names(*pair))
        if self.has_factors:
            sparse = is_sparse_design(parts)
            array = self.mapped(partial(_dummies, levels, name, sparse), len(names), sparse=sparse)
            return Input(array, Labels(name, names), Residence())
        dtypes = [cast(HostArray, part).dtype for part in parts]
        dtype = working_dtype(np.result_type(*set(dtypes)))
        array = self._array(partial(_numbers, dtype), np.empty((1, len(names)), dtype))
        return Input(array, Labels(name, names), Residence(), np.array(list(map(epsilon_of, dtypes))))

    def factors_at(self, positions: Sequence[int]) -> list[Coded]:
        """Their codes come to the client."""
        levels = self.outline.levels
        make = partial(_codes, levels, self.readers[0].name, positions)
        codes = np.asarray(self._array(partial(_made, make), np.empty((1, len(positions)), np.int64)))
        return [Coded(own, cast(tuple[Any, ...], levels[k])) for own, k in zip(codes.T, positions, strict=True)]

    def of_rows(self, kept: HostArray) -> "PartitionedTable":
        """It takes a pass, for the levels that are left."""
        masks = np.split(kept, np.cumsum(self.heights)[:-1])
        readers = [replace(reader, kept=mask) for reader, mask in zip(self.readers, masks, strict=True)]
        return replace(self, readers=readers)._surveyed()
