"""From the columns that were read to what a command works on: complete rows, dummies, an intercept, and the roles."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._base.device import is_sparse
from ..._base.errors import counted
from ..._base.types import FLOAT64, HostArray, Matrix, known_dense
from ..._data.dummies import Coded, FactorTable, Part, design_matrix, dummy_names, recoded
from ..._data.inputs import NamedArray
from .levels import levels_of, marks_of_missing, numeral
from .limits import check_columns
from .options import ReadOptions, Role
from .table import Table, complete_rows, rearranged

INTERCEPT = "intercept"


class FileColumn(NamedTuple):
    """One of the file's columns, and what has become of it in the matrix."""

    name: str  # its position, if it has no name
    position: int
    levels: tuple[str, ...] | None


@dataclass(frozen=True)
class Dataset:
    matrix: Any  # a matrix, a NamedArray or a FactorTable
    roles: Sequence[tuple[Role, Coded | HostArray]]
    kept: HostArray | None  # for each of the file's rows, whether it is in the matrix; None without --missing
    table: Table
    levels: Mapping[int, tuple[str, ...]]  # of the table's columns that have become dummies

    @property
    def unnamed(self) -> Matrix:
        return self.matrix.array if isinstance(self.matrix, NamedArray) else self.matrix

    def numbers(self, role: Role) -> HostArray | None:
        """That column, if it was asked for. Labels give their places among the levels."""
        column = dict(self.roles).get(role)
        return column.codes if isinstance(column, Coded) else column

    @property
    def sources(self) -> list[FileColumn]:
        count = len(self.table.positions) - len(self.roles)
        return [FileColumn(name_at(self.table, k), self.table.positions[k], self.levels.get(k)) for k in range(count)]


def name_at(table: Table, k: int) -> str:
    return str(table.positions[k] if table.names is None else table.names[k])


def dataset_of(table: Table, options: ReadOptions, known: Mapping[str, tuple[str, ...]] | None = None) -> Dataset:
    """`known` has the levels of an earlier table's factors, by name."""
    complete = _complete_rows(table, options) if options.drops_missing else None
    kept = None if complete is None or complete.all() else complete  # None spares a copy.
    count = len(table.positions) - len(options.roles)  # The roles' columns come last.
    roles = [
        (role, _factor(table, k, kept, options) if k in table.labels else _values(table, k, kept))
        for k, (role, _) in enumerate(options.roles, count)
    ]
    factors = {k: _factor(table, k, kept, options) for k in sorted(table.labels) if k < count}
    if known:
        factors = {
            k: recoded(x, known.get(name_at(table, k), x.levels), f"column {name_at(table, k)!r}", "the matrix")
            for k, x in factors.items()
        }
    return Dataset(
        matrix=_design(table, factors, kept, options),
        roles=roles,
        kept=None if complete is None else _among_file_rows(complete, table.totals),
        table=table,
        levels={k: column.levels for k, column in factors.items()},
    )


def _design(
    table: Table, factors: Mapping[int, Coded], kept: HostArray | None, options: ReadOptions
) -> Matrix | NamedArray | FactorTable:
    """The matrix, with its intercept and dummies. It has names if the file has, or if there are dummies."""
    count = len(table.positions) - len(options.roles)
    names: list[Any] = [INTERCEPT] if options.intercept else []
    if not factors:
        matrix = rearranged(table.values, range(count), intercept=options.intercept, kept=kept)
        return matrix if table.names is None else NamedArray(matrix, (*names, *table.names[:count]))

    parts = _parts(rearranged(table.values, range(count), kept=kept), factors, table, options)
    if options.keeps_factors:
        return FactorTable(tuple(parts), tuple(name_at(table, k) for k in range(count)))
    labels = table.names or table.positions
    for k in range(count):
        names += dummy_names(labels[k], factors[k].levels if k in factors else None)
    expanded = design_matrix(parts)
    return NamedArray(rearranged(expanded, range(expanded.shape[1]), intercept=options.intercept), tuple(names))


def _among_file_rows(complete: HostArray, totals: Sequence[int]) -> HostArray:
    """The totals were left out before, and go back into their places as rows that were not kept."""
    places = np.array(totals, int) - np.arange(len(totals))
    return np.insert(complete, places, False)


def _complete_rows(table: Table, options: ReadOptions) -> HostArray:
    complete = complete_rows(table.values)
    for k, labels in table.labels.items():
        if labels is not None and (marks := marks_of_missing(labels)):
            complete &= ~np.isin(known_dense(table.values)[:, k], marks)
    note_dropped(complete, options)
    return complete


def note_dropped(complete: HostArray, options: ReadOptions) -> None:
    if not complete.any():
        raise ValueError("every row has a missing value; leave the emptiest columns out with --exclude")
    dropped = int((~complete).sum())
    options.note(f"dropped {dropped:,} of {len(complete):,} rows for a missing value")


def _values(table: Table, k: int, kept: HostArray | None) -> HostArray:
    column = rearranged(table.values, [k], kept=kept)
    values = np.array(column.toarray() if is_sparse(column) else column, FLOAT64)[:, 0]
    if np.isnan(values).any():
        raise ValueError(
            f"column {name_at(table, k)!r} has no value in row {int(np.isnan(values).argmax())}; "
            "fill it, or pass --missing drop"
        )
    return values


def _factor(table: Table, k: int, kept: HostArray | None, options: ReadOptions) -> Coded:
    """Only labels that some row has become levels."""
    present, places = np.unique(_values(table, k, kept), return_inverse=True)
    if (labels := table.labels[k]) is None:
        return Coded(places, tuple(map(numeral, present.tolist())))
    texts = [labels[int(value)] for value in present.tolist()]

    def note(message: str) -> None:
        options.note(f"column {name_at(table, k)!r} {message}")

    found = levels_of(texts, note, is_ordered=k in table.ordered, is_typed=table.has_types)
    return Coded(found.codes[places], found.levels)


def _parts(values: Matrix, factors: Mapping[int, Coded], table: Table, options: ReadOptions) -> list[Part]:
    """The factors, and the blocks of numbers between them."""
    counts = {k: len(column.levels) for k, column in factors.items()}
    n = values.shape[0]
    width = values.shape[1] - len(factors) + sum(count - 1 for count in counts.values())
    if not width:
        raise ValueError("no column is left for the matrix, since each categorical one has only one level")
    check_columns(width, options)
    _note_factors(counts, n, table, options)

    parts: list[Part] = []
    for is_factor, group in itertools.groupby(range(values.shape[1]), factors.__contains__):
        run = list(group)
        parts += [factors[k] for k in run] if is_factor else [_as_csr_or_dense(rearranged(values, run))]
    return parts


def _as_csr_or_dense(block: Matrix) -> Matrix:
    return scipy.sparse.csr_array(block) if is_sparse(block) else np.asarray(block)


def _note_factors(counts: Mapping[int, int], n: int, table: Table, options: ReadOptions) -> None:
    if options.categorical == "":  # The flag was given without names.
        options.note(f"taken as categorical: {', '.join(repr(name_at(table, k)) for k in counts)}")
    for k, count in counts.items():
        # With a level for every second row it is likely a key, unless the table is a toy.
        if count == 1 or (2 * count > n > 10 and not options.absorb):
            options.note(f"column {name_at(table, k)!r} has {counted(count, 'level')} in {n:,} rows; see --exclude")
