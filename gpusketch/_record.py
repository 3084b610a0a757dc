"""Everything that an estimate is made from, and that reproduces it."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._families import Family
from ._moments import Moments
from ._problem import Problem
from ._random import STREAM_VERSION
from ._types import HostArray
from ._version import __version__


@dataclass(frozen=True)
class Run:
    """Sketches start, ..., stop - 1 of one random stream."""

    seed: int | None  # an `rng=` that draws them again; None if the caller passed a Generator
    start: int
    stop: int
    key: int  # the stream's Philox key
    stream_version: int = STREAM_VERSION
    library_version: str = field(default_factory=lambda: __version__)


@dataclass(frozen=True)
class Record:
    """The estimate is whitener·moments.mean·whitenerᵀ."""

    whitener: HostArray
    moments: Moments | None  # None for an exact result, whose whitener is exact
    settings: dict[str, Any]  # plain values, equal between runs that may be averaged together
    runs: tuple[Run, ...]
    backend: str
    columns: tuple[Any, ...] | None
    rounding: float  # the error from floating point alone


def settings_of(problem: Problem, family: Family | None, m: int, correction: str | float) -> dict[str, Any]:
    rows, (matrix, weights) = problem.rows, problem.fingerprints
    parameters = {} if family is None else family._resolved(rows.d, m)
    for name, value in parameters.items():
        if isinstance(value, np.ndarray):
            parameters[name] = "given:" + hashlib.sha256(value.astype("<f8").tobytes()).hexdigest()[:16]
    return {
        "shape": [rows.n, rows.d],
        "dtype": rows.dtype.name,
        "fingerprint": matrix,
        "weights": weights,
        "ridge": problem.ridge,
        "method": "exact" if family is None else family._name,
        **parameters,
        "m": m,
        "correction": "none" if family is None else correction,
    }


def differences(first: dict[str, Any], second: dict[str, Any]) -> str:
    """How two sets of settings differ, in words; empty if they do not."""
    names = [name for name in first | second if first.get(name) != second.get(name)]
    words = {"fingerprint": "the data's fingerprint", "weights": "the weights' fingerprint"}
    return "; ".join(f"{words.get(name, name)} is {first.get(name)!r} against {second.get(name)!r}" for name in names)


def moments_under(whitener: HostArray, record: Record) -> Moments:
    """A record's sums in the coordinates of another whitener of the same matrix."""
    assert record.moments is not None
    if np.array_equal(whitener, record.whitener):
        return record.moments
    sizes = np.abs(whitener).max(axis=1)[:, None]
    return record.moments.transformed(np.linalg.solve(whitener / sizes, record.whitener / sizes))
