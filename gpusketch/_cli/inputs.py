"""The files that a command's flags name: its table, and any rows for --target."""

from argparse import Namespace
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from .._base.checks import check_confidence
from .._base.types import Client, HostArray
from .._data.inputs import check_names, column_names
from .._estimate.results.estimate import Estimate
from .._linalg.targets import TARGET_NAMES
from .files.dataset import INTERCEPT, Dataset
from .files.formats import read_dataset, read_matrix
from .files.on_workers import read_on_workers
from .files.options import ReadOptions, Role
from .terminal import tell


def _read_options(arguments: Namespace) -> ReadOptions:
    flags = {field.name: getattr(arguments, field.name) for field in fields(ReadOptions) if field.name in arguments}
    named = {role: getattr(arguments, role.value.removeprefix("--"), None) for role in Role}
    return ReadOptions(tell, roles=tuple((role, name) for role, name in named.items() if name is not None), **flags)


def _read(path: Path, options: ReadOptions, client: Client | None) -> Dataset:
    return (
        read_on_workers(path, options, client) if client is not None and path.is_dir() else read_dataset(path, options)
    )


def read_input(arguments: Namespace, client: Client | None, *, square: bool) -> Dataset:
    """`square` is whether the command will need a d×d matrix."""
    return _read(arguments.file, replace(_read_options(arguments), square=square), client)


def weights_in(dataset: Dataset) -> HostArray | None:
    return dataset.numbers(Role.WEIGHTS)


def check_target(arguments: Namespace) -> None:
    check_confidence(arguments.confidence)
    if arguments.target not in TARGET_NAMES and not Path(arguments.target).exists():
        raise ValueError(
            f"--target {arguments.target} is not one of {', '.join(TARGET_NAMES)}, and no file has that name"
        )


def _as_it_stands(path: Path, width: int, names: tuple[Any, ...] | None) -> Any:
    """The file's rows, if it has the columns of the finished matrix. Otherwise None."""
    notes: list[str] = []
    with suppress(ValueError):
        rows = read_matrix(path, ReadOptions(notes.append))
        check_names(column_names(rows), names, "--target")
        if rows.shape[1] == width:
            for note in notes:
                tell(note)
            return rows
    return None


def target_for_input(arguments: Namespace, dataset: Dataset) -> Any:
    """A name, or rows. Rows with the table's own columns are made into those of the matrix as the table was."""
    if arguments.target in TARGET_NAMES:
        return arguments.target
    path = Path(arguments.target)
    matrix = dataset.matrix
    if (rows := _as_it_stands(path, matrix.shape[1], column_names(matrix))) is not None:
        return rows

    # The flags that say how cells are written hold for both files. Those that say where the table is do not.
    own = replace(_read_options(arguments), key=None, skip=0, totals=None, missing=None, progress=None)
    levels = {source.name: source.levels for source in dataset.sources if source.levels is not None}
    if dataset.table.names is not None:
        with suppress(ValueError):  # picked by name, they need not come with the weights or the excluded columns
            names = tuple(source.name for source in dataset.sources)
            by_name = replace(own, columns=names, categorical=tuple(levels) or None, exclude=None, roles=())
            return read_dataset(path, by_name, levels).matrix
    return read_dataset(path, own, levels).matrix


def target_for_result(arguments: Namespace, result: Estimate) -> Any:
    """A result knows its columns' names, and so whether rows need an intercept."""
    if arguments.target in TARGET_NAMES:
        return arguments.target
    path = Path(arguments.target)
    names = result.columns
    if (rows := _as_it_stands(path, result.settings["shape"][1], names)) is not None:
        return rows
    if names is None:
        return read_matrix(path, ReadOptions(tell))
    has_intercept = names[0] == INTERCEPT
    return read_matrix(path, ReadOptions(tell, tuple(map(str, names[has_intercept:])), has_intercept))


def read_for_regression(arguments: Namespace, client: Client | None) -> Dataset:
    """Commas in --cluster separate several columns, unless the file has one with that whole name."""
    options = replace(_read_options(arguments), keeps_factors=True)
    split = [(role, x) for role, name in options.roles for x in (name.split(",") if role is Role.CLUSTER else [name])]
    try:
        return _read(arguments.file, replace(options, roles=tuple(split)), client)
    except ValueError as error:
        if len(split) == len(options.roles) or "--cluster has" not in str(error) or not arguments.file.exists():
            raise
        with suppress(ValueError):
            return _read(arguments.file, options, client)
        raise
