"""Everything that an estimate is made from, and that reproduces it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from .._averaging.bounds import Gauge
from .._averaging.moments import Moments
from .._base.products import product
from .._base.random import STREAM_VERSION
from .._base.threads import small_algebra
from .._base.types import HostArray, lazy, public
from .._base.version import __version__
from .._matrix.checked import CheckedMatrix
from .._matrix.fingerprint import Fingerprints

Settings: TypeAlias = dict[str, Any]  # as JSON holds them


@public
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
    settings: Settings  # plain values, equal between runs that may be averaged together
    runs: tuple[Run, ...]
    backend: str
    columns: tuple[Any, ...] | None
    rounding: float  # the error from floating point alone

    @lazy
    def root(self) -> HostArray:
        """B with B·Bᵀ = the estimate."""
        if self.moments is None:
            return self.whitener
        with small_algebra(len(self.whitener)):
            return product(self.whitener, self.moments.root)

    @property
    def gauge(self) -> Gauge:
        return Gauge(self.whitener, self.settings["m"], self.settings["ridge"], self.rounding)


def settings_of(
    matrix: CheckedMatrix, fingerprints: Fingerprints, method: Mapping[str, object], m: int, correction: str | float
) -> Settings:
    return {
        "shape": [matrix.rows.n, matrix.rows.d],
        "dtype": matrix.rows.dtype.name,
        "fingerprint": fingerprints.matrix,
        "weights": fingerprints.weights,
        "ridge": matrix.ridge,
        **method,
        "m": m,
        "correction": correction,
    }


def differences(first: Settings, second: Settings) -> str:
    """How two sets of settings differ, in words; empty if they do not."""
    names = [name for name in first | second if first.get(name) != second.get(name)]
    words = {"fingerprint": "the data's fingerprint", "weights": "the weights' fingerprint"}
    return "; ".join(f"{words.get(name, name)} is {first.get(name)!r} against {second.get(name)!r}" for name in names)


def extended(runs: tuple[Run, ...], drawn: int) -> tuple[Run, ...]:
    """Consecutive runs, gone on to `drawn` sketches in all. Those that another stream drew keep their own entry."""
    last, stop = runs[-1], runs[0].start + drawn
    if last.stream_version == STREAM_VERSION or stop == last.stop:
        return *runs[:-1], replace(last, stop=stop)
    return *runs, Run(last.seed, last.stop, stop, last.key)
