"""What each command does. Every output path is checked before any work."""

import math
import os
import re
from argparse import Namespace
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from .._api.functions import inverse_covariance
from .._api.leverage import leverage_scores
from .._averaging.sizes import default_m
from .._averaging.targets import TARGET_NAMES
from .._backends.choice import requested_backend
from .._base.checks import check_confidence, check_number, check_optional_integer
from .._base.device import is_sparse
from .._base.errors import import_extra
from .._base.files import check_writable, replacing
from .._costs.backends import is_done_before_kernels_load
from .._job.request import open_request
from .._results import merging
from .._results.estimate import Estimate
from .._results.storage import read_record
from .._study.bias import bias_study
from .readers.formats import read_matrix
from .readers.options import ReadOptions
from .readers.source import STANDARD_INPUT
from .report import SCORES_HEADER, Claim, estimate_as_json, estimate_as_text, scores_as_csv, study_as_csv
from .terminal import output, tell

STUDIED = ("less", "leverage", "less_uniform", "uniform")
_CONNECT_SECONDS = 10


def _is_same(path: Path, other: Path) -> bool:
    with suppress(OSError):
        return os.path.samestat(path.stat(), os.fstat(0) if other == STANDARD_INPUT else other.stat())
    return path.resolve() == other.resolve()


def _check_output(flag: str, path: Path, others: Iterable[Path]) -> None:
    for other in others:
        if _is_same(path, other):
            raise ValueError(
                f"{flag} {path} would overwrite {other}, which this command also uses; choose another path"
            )
        if other.is_dir() and other.resolve() in path.resolve().parents:
            raise ValueError(f"{flag} {path} lies in the folder that is read, {other}; choose another path")
    check_writable(path)


def _check_result_output(path: Path | None, inputs: Iterable[Path]) -> None:
    if path is None:
        return
    _check_output("--out", path, inputs)
    if path.exists() and path.stat().st_size:
        try:
            read_record(path)
        except ValueError as error:
            raise ValueError(
                f"--out {path} exists and is no result that can be read; delete it, or choose another path"
            ) from error


def _client(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        return import_extra("distributed", "dask").Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise OSError(
            f"--scheduler {address} cannot be reached ({error}); give a running one as tcp://HOST:PORT"
        ) from error


def _matrix(arguments: Namespace, *, square: bool = True) -> Any:
    flags = {field.name: getattr(arguments, field.name) for field in fields(ReadOptions) if field.name in arguments}
    return read_matrix(arguments.file, ReadOptions(tell, square=square, **flags))


def _options(arguments: Namespace) -> dict[str, Any]:
    names = ("ridge", "center", "correction", "backend", "progress")
    return {name: getattr(arguments, name) for name in names if name in arguments} | {"rng": arguments.seed}


def _target(arguments: Namespace) -> Any:
    """A name, or the rows in a file."""
    check_confidence(arguments.confidence)
    if arguments.target in TARGET_NAMES:
        return arguments.target
    if not Path(arguments.target).exists():
        raise ValueError(
            f"--target {arguments.target} is not one of {', '.join(TARGET_NAMES)}, and no file has that name"
        )
    return read_matrix(Path(arguments.target), ReadOptions(tell))


def _deliver(result: Estimate, out: Path | None, arguments: Namespace, target: Any) -> None:
    saved = False
    try:
        if out is not None:
            result.save(out)
            saved = True
    finally:  # a full disk must not lose the result
        claim = Claim(arguments.target, arguments.confidence, result.error_of(target, confidence=arguments.confidence))
        text = estimate_as_json(result, claim) if arguments.json else estimate_as_text(result, claim, brief=saved)
        output([text, "\n"])


def _is_done_before_kernels_load(matrix: Any, arguments: Namespace) -> bool:
    """A command makes one call, and loading Numba or CuPy for it takes about a second."""
    exact = arguments.method == "exact" or (arguments.method == "auto" and arguments.tol is None)
    modest = not is_sparse(matrix) and is_done_before_kernels_load(math.prod(matrix.shape))
    return exact and modest and requested_backend(arguments.backend) == "auto"


def estimate(arguments: Namespace) -> None:
    _check_result_output(arguments.out, [arguments.file])
    if arguments.checkpoint is not None:
        _check_output("--checkpoint", arguments.checkpoint, [arguments.file])
    job = {name: getattr(arguments, name) for name in ("m", "q", "start", "tol", "confidence", "checkpoint")}
    job["target"] = _target(arguments)
    with open_request(**job, correction=arguments.correction, progress=None, client=None):
        pass  # a bad flag or a busy checkpoint shows before a long read
    with _client(arguments.scheduler) as client:
        matrix, options = _matrix(arguments), _options(arguments)
        if _is_done_before_kernels_load(matrix, arguments):
            options["backend"] = "numpy"
        result = inverse_covariance(matrix, method=arguments.method, client=client, **job, **options)
    _deliver(result, arguments.out, arguments, job["target"])


def study(arguments: Namespace) -> None:
    csv_path = None if arguments.csv == Path("-") else arguments.csv
    if csv_path is not None:
        _check_output("--csv", csv_path, [arguments.file])
    if arguments.plot is not None:
        _check_output("--plot", arguments.plot, filter(None, [arguments.file, csv_path]))
        figure = import_extra("matplotlib.figure", "plot").Figure(figsize=(7.5, 4.5), layout="constrained")
        if (kind := arguments.plot.suffix[1:].lower()) not in figure.canvas.get_supported_filetypes():
            raise ValueError(f"--plot {arguments.plot} has no known image ending; use .png, .pdf or .svg")
    methods = ",".join(arguments.methods or STUDIED).split(",")
    with _client(arguments.scheduler) as client:
        matrix = _matrix(arguments)
        sizes = [m for group in arguments.m for m in group] if arguments.m else default_m(matrix.shape[1])
        result = bias_study(matrix, methods, sizes, arguments.q, client=client, **_options(arguments))
    output([study_as_csv(result) if arguments.csv and csv_path is None else f"{result}\n"])
    if csv_path is not None:
        with replacing(csv_path) as file:
            file.write(study_as_csv(result).encode())
    if arguments.plot is not None:
        result.plot(figure.subplots())
        with replacing(arguments.plot) as file:
            figure.savefig(file, format=kind)


def _holds_scores(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(128)
    return (
        not start
        or start.startswith(SCORES_HEADER)
        or bool(re.search(rb"^\x93NUMPY.*'shape': \(\d+,\)", start, re.DOTALL))
    )


def leverage(arguments: Namespace) -> None:
    out, job = arguments.out, {name: getattr(arguments, name) for name in ("tol", "confidence", "rank")}
    if out is not None:
        _check_output("--out", out, [arguments.file])
        if out.suffix.lower() not in (".csv", ".npy"):
            raise ValueError(f"--out {out} has no known ending; use .csv or .npy")
        if out.exists() and not _holds_scores(out):
            raise ValueError(f"--out {out} exists and holds no scores; delete it, or choose another path")
    check_confidence(arguments.confidence)  # a bad flag shows before a long read
    check_optional_integer("rank", arguments.rank)
    if arguments.tol is not None:
        check_number("tol", arguments.tol)
    scores = leverage_scores(_matrix(arguments, square=False), **job, **_options(arguments))
    if out is None:
        output(piece.decode() for piece in scores_as_csv(scores))
        return
    with replacing(out) as file:
        np.save(file, scores) if out.suffix.lower() == ".npy" else file.writelines(scores_as_csv(scores))
    output([f"{len(scores)} scores, from {scores.min():.3g} to {scores.max():.3g}, add up to {scores.sum():.6g}\n"])


def merge(arguments: Namespace) -> None:
    _check_result_output(arguments.out, arguments.results)
    target = _target(arguments)
    _deliver(merging.merge(arguments.results), arguments.out, arguments, target)


def show(arguments: Namespace) -> None:
    _deliver(merging.load(arguments.result), None, arguments, _target(arguments))
