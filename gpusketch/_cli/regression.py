"""The regress command."""

import csv
import io
import json
import math
from argparse import Namespace
from pathlib import Path
from typing import Any, cast

import numpy as np

from .._api.regress import regress as fit_regression
from .._base.checks import check_number
from .._base.errors import counted, import_extra
from .._base.files import replacing
from .._data.dummies import Coded, FactorTable
from .._data.foreign import is_dask_frame
from .._data.inputs import NamedArray
from .._models.regression.result import Regression
from .files.dataset import Dataset, FileColumn
from .files.options import Role
from .inputs import read_for_regression, weights_in
from .outputs import check_output
from .report import inert
from .scheduler import client_at, require_folder_for_scheduler
from .terminal import output, printable, tell

_FIRST_NAMES = "name", "estimate", "std_error"


def regress(arguments: Namespace) -> None:
    _check_flags(arguments)
    with client_at(arguments.scheduler) as client:
        dataset = read_for_regression(arguments, client)
        fit = _fitted(dataset, arguments)
    response = dict(dataset.roles)[Role.RESPONSE]
    if arguments.absorb and (left_out := len(response.codes if isinstance(response, Coded) else response) - fit.n):
        tell(
            f"left out {counted(left_out, 'row')}: alone in a group, in one that is predicted perfectly, or of weight 0"
        )
    if fit.dropped:
        tell(f"left out, for depending on earlier columns: {', '.join(fit.dropped)}")
    summary = fit.summary()
    try:
        if arguments.out is not None:
            with replacing(arguments.out) as file:
                file.write(_as_csv(summary).encode())
    finally:  # a full disk must not lose the result
        output([_as_json(fit, summary) if arguments.json else _as_text(fit, summary), "\n"])


def _fitted(dataset: Dataset, arguments: Namespace) -> Regression:
    matrix = _named(dataset)
    clusters = [cast(Coded, column).codes for role, column in dataset.roles if role is Role.CLUSTER]
    return fit_regression(
        matrix,
        _response(dataset, arguments),
        family=arguments.family,
        intercept=not arguments.no_intercept,
        weights=weights_in(dataset),
        errors=arguments.errors,
        offset=dataset.numbers(Role.OFFSET),
        cluster=np.column_stack(clusters) if clusters else None,
        absorb=None if arguments.absorb is None else [source.name for source in _listed(dataset, arguments.absorb)],
        focus=None if arguments.focus is None else _focus(dataset, arguments.focus),
        tol=arguments.tol,
        rng=arguments.seed,
        backend=arguments.backend,
        progress=arguments.progress,
    )


def _check_flags(arguments: Namespace) -> None:
    """A bad flag shows before a long read."""
    import_extra("pandas", "io")
    require_folder_for_scheduler(arguments)
    if arguments.tol is not None:
        check_number("tol", arguments.tol)
    if arguments.cluster is not None and arguments.errors not in ("classical", "HC1"):
        raise ValueError(
            f"--cluster gives the clustered form of HC1, and none of {arguments.errors}; leave --errors out"
        )
    if arguments.out is None:
        return
    check_output("--out", arguments.out, [arguments.file])
    if arguments.out.suffix.lower() != ".csv":
        raise ValueError(f"--out {arguments.out} has no known ending; use .csv, or pass --json")
    if arguments.out.exists() and not _holds_summary(arguments.out):
        raise ValueError(f"--out {arguments.out} exists and holds no summary; delete it, or choose another path")


def _holds_summary(path: Path) -> bool:
    header = ",".join(_FIRST_NAMES).encode()
    with path.open("rb") as file:
        return file.read(len(header)) in (b"", header)


def _named(dataset: Dataset) -> Any:
    """Columns with no names go by their positions in the file."""
    if isinstance(dataset.matrix, FactorTable) or is_dask_frame(dataset.matrix):
        return dataset.matrix
    return NamedArray(dataset.unnamed, tuple(source.name for source in dataset.sources))


def _response(dataset: Dataset, arguments: Namespace) -> Any:
    response = dict(dataset.roles)[Role.RESPONSE]
    if not isinstance(response, Coded):
        return response
    values, levels = response
    if arguments.family != "logistic" or len(levels) != 2:
        raise ValueError(
            f"--y {arguments.y} holds labels, such as {', '.join(map(repr, levels[:3]))}; "
            "it needs numbers, or two labels and --family logistic"
        )
    tell(f"in --y {arguments.y}, {levels[1]!r} counts as 1 and {levels[0]!r} as 0")
    return values


def _listed(dataset: Dataset, listed: str) -> list[FileColumn]:
    """The file's columns with these names or positions."""
    found: list[FileColumn] = []
    for item in map(str.strip, listed.split(",")):
        first, _, last = item.partition("-")
        span = range(int(first), int(last or first) + 1) if first.isdecimal() and (last or first).isdecimal() else ()
        by_name = [source for source in dataset.sources if source.name == item]
        found += by_name or [source for source in dataset.sources if source.position in span]
    return found


def _focus(dataset: Dataset, listed: str) -> list[str]:
    """A file's column, by name or position, stands for all of its dummies. Anything else names a coefficient."""
    items = map(str.strip, listed.split(","))
    return [name for item in items for name in [source.name for source in _listed(dataset, item)] or [item]]


def _as_text(fit: Regression, summary: Any) -> str:
    title = (
        f"{fit.family} regression on {fit.n:,} rows, with {fit.errors} errors and {fit.df_resid:,} degrees of freedom"
    )
    notes = [f"{fit.n_clusters:,} clusters"] if fit.n_clusters else []
    notes += [printable(f"base level of {name}: {level}") for name, level in fit.base_levels.items()]
    return "\n".join([title, *notes, "", ""]) + summary.rename(index=printable).to_string(float_format="{:.6g}".format)


def _as_csv(summary: Any) -> str:
    text = io.StringIO()
    rows = ([inert(name), *values] for name, values in zip(summary.index, summary.to_numpy().tolist(), strict=True))
    csv.writer(text, lineterminator="\n").writerows([[_FIRST_NAMES[0], *summary.columns], *rows])
    return text.getvalue()


def _as_json(fit: Regression, summary: Any) -> str:
    rows = [
        {"name": name}
        | {key: value if math.isfinite(value) else None for key, value in values.items()}  # JSON has no NaN
        for name, values in summary.to_dict("index").items()
    ]
    facts = {name: getattr(fit, name) for name in ("family", "errors", "n", "df_resid", "converged", "dropped")}
    facts |= {"n_clusters": fit.n_clusters, "base_levels": fit.base_levels}
    for name in ("r_squared", "deviance", "log_likelihood"):
        facts[name] = value if math.isfinite(value := getattr(fit, name)) else None
    return json.dumps(facts | {"summary": rows}, allow_nan=False)
