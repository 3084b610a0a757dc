"""What each command does. Every output path is checked before any work."""

import math
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .._api.functions import inverse_covariance
from .._api.leverage import leverage_scores
from .._api.study.bias import bias_study
from .._backends.choice import requested_backend
from .._backends.costs import is_done_before_kernels_load
from .._base.checks import check_confidence, check_number, check_optional_integer
from .._base.device import is_sparse
from .._base.errors import import_extra
from .._base.files import replacing
from .._base.types import HostArray, Matrix
from .._estimate.inversion import default_m
from .._estimate.job import open_job
from .._estimate.results import merging
from .._estimate.results.estimate import Estimate
from .._linalg.targets import TARGET_NAMES
from .files.dataset import Dataset
from .inputs import check_target, read_input, target_for_input, target_for_result, weights_in
from .outputs import check_output, check_result_output
from .report import SCORES_HEADER, Claim, estimate_as_json, estimate_as_text, scores_as_csv, study_as_csv
from .scheduler import client_at, require_folder_for_scheduler
from .terminal import output, tell

STUDIED = ("less", "leverage", "less_uniform", "uniform")


def _options(arguments: Namespace, dataset: Dataset) -> dict[str, Any]:
    names = ("ridge", "center", "correction", "backend", "progress")
    options = {name: getattr(arguments, name) for name in names if name in arguments}
    return options | {"rng": arguments.seed, "weights": weights_in(dataset)}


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


def _is_done_before_kernels_load(matrix: Matrix, arguments: Namespace) -> bool:
    """A command makes one call, and loading Numba or CuPy for it takes about a second."""
    exact = arguments.method == "exact" or (arguments.method == "auto" and arguments.tol is None)
    modest = not is_sparse(matrix) and is_done_before_kernels_load(math.prod(matrix.shape))
    return exact and modest and requested_backend(arguments.backend) == "auto"


def estimate(arguments: Namespace) -> None:
    check_result_output(arguments.out, [arguments.file])
    if arguments.checkpoint is not None:
        check_output("--checkpoint", arguments.checkpoint, [arguments.file])
    job = {name: getattr(arguments, name) for name in ("m", "q", "start", "tol", "confidence", "checkpoint")}
    check_target(arguments)
    named = arguments.target if arguments.target in TARGET_NAMES else "spectral"
    with open_job(**job, target=named, correction=arguments.correction, progress=None, client=None):
        pass  # a bad flag or a busy checkpoint shows before a long read
    with client_at(arguments.scheduler) as client:
        dataset = read_input(arguments, client, square=True)
        target = target_for_input(arguments, dataset)
        options = _options(arguments, dataset)
        if _is_done_before_kernels_load(dataset.unnamed, arguments):
            options["backend"] = "numpy"
        result = inverse_covariance(
            dataset.matrix, method=arguments.method, target=target, client=client, **job, **options
        )
    _deliver(result, arguments.out, arguments, target)


def study(arguments: Namespace) -> None:
    prints_csv = arguments.csv == Path("-")
    csv_path = None if prints_csv else arguments.csv
    # The outputs are checked first, so that a long study is not lost to a wrong name.
    if csv_path is not None:
        check_output("--csv", csv_path, [arguments.file])
    if arguments.plot is not None:
        check_output("--plot", arguments.plot, filter(None, [arguments.file, csv_path]))
        figure = import_extra("matplotlib.figure", "plot").Figure(figsize=(7.5, 4.5), layout="constrained")
        kind = arguments.plot.suffix[1:].lower()
        if kind not in figure.canvas.get_supported_filetypes():
            raise ValueError(f"--plot {arguments.plot} has no known image ending; use .png, .pdf or .svg")

    methods = ",".join(arguments.methods or STUDIED).split(",")
    with client_at(arguments.scheduler) as client:
        dataset = read_input(arguments, client, square=True)
        matrix = dataset.matrix
        sizes = [m for group in arguments.m for m in group] if arguments.m else default_m(matrix.shape[1])
        result = bias_study(matrix, methods, sizes, arguments.q, client=client, **_options(arguments, dataset))

    output([study_as_csv(result) if prints_csv else f"{result}\n"])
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


def _in_the_files_rows(scores: HostArray, kept: HostArray | None) -> HostArray:
    """A row that was dropped gets NaN, so that score i is still that of row i."""
    if kept is None or kept.all():
        return scores
    tell("the rows that were dropped have the score nan")
    placed = np.full(len(kept), np.nan)
    placed[kept] = scores
    return placed


def leverage(arguments: Namespace) -> None:
    out = arguments.out
    job = {name: getattr(arguments, name) for name in ("tol", "confidence", "rank")}
    if out is not None:
        check_output("--out", out, [arguments.file])
        if out.suffix.lower() not in (".csv", ".npy"):
            raise ValueError(f"--out {out} has no known ending; use .csv or .npy")
        if out.exists() and not _holds_scores(out):
            raise ValueError(f"--out {out} exists and holds no scores; delete it, or choose another path")
    check_confidence(arguments.confidence)  # a bad flag shows before a long read
    check_optional_integer("rank", arguments.rank)
    if arguments.tol is not None:
        check_number("tol", arguments.tol)
    require_folder_for_scheduler(arguments)
    with client_at(arguments.scheduler) as client:
        dataset = read_input(arguments, client, square=False)
        matrix = dataset.unnamed if is_sparse(dataset.table.values) else dataset.matrix
        found = np.asarray(leverage_scores(matrix, **job, **_options(arguments, dataset)))
    scores = _in_the_files_rows(found, dataset.kept)
    if out is None:
        output(piece.decode() for piece in scores_as_csv(scores))
        return
    with replacing(out) as file:
        np.save(file, scores) if out.suffix.lower() == ".npy" else file.writelines(scores_as_csv(scores))
    output([f"{len(found)} scores, from {found.min():.3g} to {found.max():.3g}, add up to {found.sum():.6g}\n"])


def merge(arguments: Namespace) -> None:
    check_result_output(arguments.out, arguments.results)
    check_target(arguments)
    result = merging.merge(arguments.results)
    _deliver(result, arguments.out, arguments, target_for_result(arguments, result))


def show(arguments: Namespace) -> None:
    check_target(arguments)
    result = merging.load(arguments.result)
    _deliver(result, None, arguments, target_for_result(arguments, result))
