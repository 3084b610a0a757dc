"""Everything that an estimate is made from, and that reproduces it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..._backends.algebra import HOST, Algebra
from ..._backends.numpy_backend import tuned_balance
from ..._backends.rounding import Noise
from ..._base.device import are_together, device_of, later, on_device, to_host
from ..._base.random import STREAM_VERSION
from ..._base.tails import SCORE_DOUBT
from ..._base.threads import small_algebra
from ..._base.types import FLOAT64, Array, DType, HostArray, T, lazy, public
from ..._base.version import __version__
from ..._data.checked import Fingerprints
from ..._data.rows import Rows, RowSet
from ..._linalg.factor import lower_root
from ..._linalg.noise import WhitenedNoise, noise_bound
from ..._linalg.targets import Target
from ..bounds.evidence import Evidence
from ..bounds.laws import Bound
from ..sums import HostSums, OneSketch, Sums, error_of_spectrum, noise_and_bias

Settings: TypeAlias = dict[str, Any]  # as JSON holds them
_SUM_ROUNDING = 1e-10  # of a sum of up to 10⁶ terms in a row


@public
@dataclass(frozen=True)
class Run:
    """Sketches start, ..., stop - 1 of one random stream.

    Attributes
    ----------
    seed : int or None
        An ``rng=`` that draws them again. It is None if the caller passed a Generator.
    start, stop : int
        The range of their numbers.
    key : int
        The stream's Philox key.
    stream_version, library_version
        Of the code that drew them.

    Examples
    --------
    >>> import gpusketch as gs
    >>> (run,) = gs.inverse_covariance([[1], [2]], q=5, start=10, rng=3).runs
    >>> run.seed, run.start, run.stop
    (3, 10, 15)
    """

    seed: int | None
    start: int
    stop: int
    key: int
    stream_version: int = STREAM_VERSION
    library_version: str = field(default_factory=lambda: __version__)


@dataclass(frozen=True)
class StoredRule:
    """What a run with `tol` was asked for, and what a checkpoint must know to go on as it began."""

    tol: float
    target: str  # "spectral", "diagonal", "trace" or "rows"
    confidence: float
    automatic: bool = False  # whether method="auto" chose the family
    rescored: bool = False  # whether the first scores fell short, and were replaced


@dataclass(frozen=True, kw_only=True)
class Record:
    """The estimate is whitener·sums.mean·whitenerᵀ.

    For a device matrix with many columns its arrays are on the device. Products are made in the whitener's dtype.
    """

    whitener: Array
    sums: Sums | OneSketch | None  # None for an exact result, whose whitener is exact
    settings: Settings  # plain values, equal between runs that may be averaged together
    runs: tuple[Run, ...]
    backend: str
    columns: tuple[Any, ...] | None
    rounding: float  # the error from floating point alone
    mean: HostArray | None = None  # of the columns, if it was taken out
    total_weight: float | None = None  # None in a file that does not hold it
    algebra: Algebra = HOST  # where its large matrices are worked on; it is not stored
    aim: StoredRule | None = None
    dither: Noise | None = None  # of rows that were rounded at random: those of A, or of a single sketch

    @property
    def drawn(self) -> int:
        return 0 if self.sums is None else self.sums.drawn

    @property
    def kept(self) -> int:
        return 0 if self.sums is None else int(self.sums.kept)

    @property
    def route(self) -> str:
        if self.sums is None:
            return "exact" if self.dither is None else "rounded"
        return "one sketch" if self.drawn == 1 else "average"

    @property
    def rank(self) -> int:
        return int(self.whitener.shape[1])

    def on_host(self) -> "Record":
        if not on_device(self.whitener):
            return self
        with device_of(self.whitener):
            whitener = later(self.whitener)
            return replace(self, sums=self.sums and self.sums.on_host(), whitener=np.asarray(whitener))

    def sums_under(self, whitener: Array, algebra: Algebra) -> Sums:
        """The sums as d×d matrices, in the coordinates of a whitener of the same matrix."""
        sums = self.sums or HostSums.empty(whitener.shape[1])
        if isinstance(sums, OneSketch):
            with small_algebra(len(whitener)):
                sums = sums.as_sums(self.whitener, self.settings["ridge"], algebra)
        return sums.moved(self.whitener, whitener, algebra)

    def worked_out(self, work: Callable[[Algebra], T]) -> T:
        with small_algebra(len(self.whitener)), device_of(self.whitener):
            return self.algebra.attempt(work)

    @property
    def weight(self) -> float:
        if self.total_weight is None and self.settings["weights"] is not None:
            raise ValueError(
                "this result was stored without the total of its weights; use quadratic_form(X) * weights.sum()"
            )
        return self.total_weight or float(self.settings["shape"][0])

    @lazy
    def root(self) -> Array:
        """B with B·Bᵀ = the estimate, on the side where the whitener is."""
        if not isinstance(sums := self.sums, Sums):
            return self.whitener
        root = self.worked_out(lambda algebra: sums.under(algebra).root_by(algebra, self.whitener))
        return root if on_device(self.whitener) else to_host(root)

    def from_root(self, work: Callable[[Algebra, Array], T]) -> T:
        """Light work, which is done where the root is."""
        root = self.root
        return (
            self.worked_out(lambda algebra: work(algebra, algebra.put(root))) if on_device(root) else work(HOST, root)
        )

    @property
    def matrix(self) -> Array:
        root = self.root
        return self.worked_out(lambda algebra: algebra.outer(algebra.put(root)).astype(FLOAT64, copy=False))

    @lazy
    def lower(self) -> Array:
        """Lower triangular L with L·Lᵀ = the estimate, on the root's side."""
        return self.from_root(lower_root)

    @lazy
    def squared_length(self) -> float:
        """Of the root, which is the trace of the estimate."""
        return self.from_root(lambda algebra, root: float(algebra.squared_norms(root).sum(dtype=FLOAT64)))

    @lazy
    def _noise_and_bias(self) -> tuple[float, float]:
        if self.sums is None:
            return 0.0, 0.0
        if isinstance(self.sums, Sums):
            parts = self.worked_out(partial(noise_and_bias, self.sums, dtype=self.whitener.dtype))
            return parts.noise, parts.bias
        # One sketch has no spread. Its bias is what γ leaves of a Gaussian sketch's.
        m, ridge = self.settings["m"], self.settings["ridge"]
        lost = ridge * self.squared_length if ridge else 0.0
        return math.inf, error_of_spectrum(np.array([self.sums.gamma * (m - self.rank + lost - 1) / m]))

    @lazy
    def noise(self) -> float:
        if self.sums is not None and self.sums.kept == 1 and self.aim is not None:
            return self.worked_out(self._evidence(self.sums).typical_error)
        if isinstance(self.sums, HostSums) and not self.algebra.on_device:
            return self.sums.noise
        return self._noise_and_bias[0]

    @property
    def bias(self) -> float:
        if isinstance(self.sums, HostSums) and not self.algebra.on_device:
            return self.sums.bias
        return self._noise_and_bias[1]

    def _evidence(self, sums: Sums | OneSketch) -> Evidence:
        settings = self.settings
        return Evidence(
            sums=sums,
            whitener=self.whitener,
            m=settings["m"],
            ridge=settings["ridge"],
            rounding=self.rounding,
            known_peak=_peak_of(settings),
        )

    def bound(self, target: Target, confidence: float) -> Bound:
        if self.sums is None:
            return Bound(self.rounding + self.dither_error(target, 1 - confidence))
        bound = self.worked_out(partial(self._evidence(self.sums).bound, target, confidence))
        if self.dither is None or not bound.total < math.inf:
            return bound
        # The two noises are independent. The spectral errors need not lie along one direction, but may.
        other = self.dither_error(target, 1 - confidence, quickly=True)
        return Bound(
            bound.bias + (bound.noise + other if target.spectral else math.hypot(bound.noise, other)), bound.bias
        )

    def dither_error(self, target: Target, risk: float, *, quickly: bool = False) -> float:
        """What rounding at random has done. It is looser if it is found `quickly`, with no d×d product."""
        if (noise := self.dither) is None:
            return 0.0
        ridge, root = self.settings["ridge"], self.root

        def work(algebra: Algebra) -> float:
            if quickly:
                return WhitenedNoise.of(noise, algebra, algebra.put(root), ridge).of_any(target, len(root), risk)
            return noise_bound(noise, algebra, algebra.put(root), ridge, target, risk)

        return self.worked_out(work)

    @property
    def was_slower_than_exact(self) -> bool:
        """Whether, on a CPU, the exact product of a dense A beats the mere reads and products of these sketches."""
        settings = self.settings
        (n, d), rows = settings["shape"], self.drawn * settings["m"]
        balance = tuned_balance(np.dtype(settings["dtype"]))
        reads_all = settings["method"] not in ("less", "less_bernoulli", "less_uniform", "leverage", "uniform")
        reads = self.drawn * n if reads_all else n + rows * settings.get("nnz_per_row", 1)
        return bool(n * d * (balance.read + d / 2) < reads * (balance.draw + d * balance.read) + rows * d**2 / 2)

    def continued(self, sums: Sums) -> "Record":
        """With these sums of the same run, which has gone on."""
        if self.algebra.on_device:
            sums = replace(sums, kept=int(sums.kept))
        backend = "+".join(sorted(sums.backends))
        return replace(self, sums=sums.under(self.algebra), runs=_extended(self.runs, sums.drawn), backend=backend)


def beside(square: Array, rows: RowSet[object]) -> Array:
    """For a pass over some rows, which may be on the host, on Dask's workers or on another GPU."""
    if not on_device(square) or (isinstance(rows, Rows) and are_together(square, rows.data)):
        return square
    with device_of(square):
        return to_host(square)


def _peak_of(settings: Settings) -> float:
    """The most that one row of A adds to a sketch row's whitened square, where the settings alone tell that."""
    if settings["method"] in ("gaussian", "haar", "rademacher"):
        return 0.0
    if settings["method"] not in ("less", "leverage") or str(settings["leverage"]).startswith("given"):
        return math.inf
    fourth_moment = 3 if settings.get("entries") == "gaussian" else 1
    doubt = 1.0 if settings["leverage"] == "exact" else SCORE_DOUBT
    return float(doubt * fourth_moment * settings["shape"][1] / settings.get("nnz_per_row", 1))


def problem_of(
    shape: tuple[int, int], dtype: DType, fingerprints: Fingerprints, ridge: float, centred: bool
) -> Settings:
    """`center` is there only if it is true, so that results from before it existed still merge."""
    data = {
        "shape": list(shape),
        "dtype": dtype.name,
        "fingerprint": fingerprints.matrix,
        "weights": fingerprints.weights,
    }
    return data | {"ridge": ridge} | ({"center": True} if centred else {})


EXACT: Settings = {"method": "exact", "m": 0, "correction": "none"}


def _agree(name: str, one: Any, other: Any) -> bool:
    """The ridge that `damp` gives is a sum over A, whose last digits depend on the backend and the chunks."""
    return bool(math.isclose(one, other, rel_tol=_SUM_ROUNDING) if name == "ridge" and one and other else one == other)


def differences(first: Settings, second: Settings) -> str:
    """How two sets of settings differ, in words; empty if they do not."""
    first, second = ({"center": False} | settings for settings in (first, second))
    names = [name for name in first | second if not _agree(name, first.get(name), second.get(name))]
    words = {"fingerprint": "the data's fingerprint", "weights": "the weights' fingerprint"}
    return "; ".join(f"{words.get(name, name)} is {first.get(name)!r} against {second.get(name)!r}" for name in names)


def problem_differences(first: Settings, second: Settings) -> str:
    """The same for the data and the target alone, whatever the method."""
    names = ("shape", "dtype", "fingerprint", "weights", "ridge", "center", "pinv")
    return differences(*({name: settings.get(name, False) for name in names} for settings in (first, second)))


def _extended(runs: tuple[Run, ...], drawn: int) -> tuple[Run, ...]:
    """Consecutive runs, gone on to `drawn` sketches in all. Those that another stream drew keep their own entry."""
    last = runs[-1]
    stop = runs[0].start + drawn
    if last.stream_version == STREAM_VERSION or stop == last.stop:
        return *runs[:-1], replace(last, stop=stop)
    return *runs, Run(last.seed, last.stop, stop, last.key)
