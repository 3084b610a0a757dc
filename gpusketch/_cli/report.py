"""Results as text, JSON and CSV."""

import csv
import io
import json
import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import NamedTuple

from .._api.study.result import COLUMNS, BiasStudy
from .._base.types import HostArray
from .._estimate.results.estimate import Estimate
from .terminal import printable

_BRIEF_COLUMNS = 12  # a wider matrix is not printed if it has been saved
SCORES_HEADER = b"leverage\n"


class Claim(NamedTuple):
    target: str
    confidence: float
    error_bound: float


def estimate_as_json(estimate: Estimate, claim: Claim) -> str:
    n, d = estimate.settings["shape"]
    fields = {name: getattr(estimate, name) for name in ("m", "q", "n_rejected", "error", "bias", "backend", "columns")}
    fields |= claim._asdict()
    for name in ("error", "bias", "error_bound"):
        fields[name] = fields[name] if math.isfinite(fields[name]) else None  # JSON has no infinity
    fields |= {
        "settings": estimate.settings,
        "runs": list(map(asdict, estimate.runs)),
        "mean": None if estimate.mean is None else estimate.mean.tolist(),
        "matrix": estimate.matrix.tolist(),
    }
    return json.dumps({"n": n, "d": d, "method": estimate.settings["method"], **fields}, allow_nan=False, default=str)


def estimate_as_text(estimate: Estimate, claim: Claim, *, brief: bool) -> str:
    settings = estimate.settings
    n, d = settings["shape"]
    centred = "centred, " if "center" in settings else ""
    lines = [
        f"data      {n} x {d}, {settings['dtype']}, {centred}fingerprint {settings['fingerprint']}",
        f"method    {settings['method']}, ridge {settings['ridge']:g}, on {estimate.backend}",
    ]
    if estimate.q:
        lines.append(f"sketches  q={estimate.q} of m={estimate.m} rows, {estimate.n_rejected} rejected")
    for run in estimate.runs:
        lines.append(
            f"seed      {'not recorded' if run.seed is None else run.seed}, sketches {run.start} to {run.stop - 1}"
        )
    lines.append(f"error     {estimate.error:.3g}")
    lines.append(f"bound     {claim.error_bound:.3g} for {claim.target}, with confidence {claim.confidence:g}")
    if brief and d > _BRIEF_COLUMNS:
        return "\n".join(map(printable, lines))
    names = [printable(str(name)) for name in estimate.columns or range(d)]
    width = max(map(len, names))
    rows = (
        name.ljust(width) + "".join(f" {x:13.6e}" for x in row)
        for name, row in zip(names, estimate.matrix, strict=True)
    )
    return "\n".join([*map(printable, lines), "", *rows])


def inert(cell: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if not isinstance(cell, str):
        return cell
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{printable(cell)}" if is_formula else printable(cell)


def study_as_csv(study: BiasStudy) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [COLUMNS, *([inert(getattr(row, name)) for name in COLUMNS] for row in study)]
    )
    return text.getvalue()


def scores_as_csv(scores: HostArray) -> Iterator[bytes]:
    yield SCORES_HEADER
    for at in range(0, len(scores), 2**16):
        yield "".join(f"{score!r}\n" for score in scores[at : at + 2**16].tolist()).encode()
