"""How often the error bounds fail, and by how much they exceed the true error."""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from threadpoolctl import threadpool_limits

import gpusketch as gs
from gpusketch._base.threads import thread_count

from .designs import DESIGNS, Design
from .harness import Table, shape

TARGETS = ("spectral", "diagonal", "trace", "rows")
CONFIDENCES = (0.5, 0.95, 0.999)
_SEEDS = 21  # three for each further family
_TOL = {"spectral": 0.3, "diagonal": 0.1, "trace": 0.1, "rows": 0.1}
_OTHER_FAMILIES = ("leverage", "countsketch", "sparse_sign", "less_uniform", "srht", "uniform", "less_bernoulli")


class Truth:
    """The exact answer, from a QR factorisation in float64."""

    def __init__(self, design: Design) -> None:
        A = np.asarray(design.A.toarray() if scipy.sparse.issparse(design.A) else design.A, np.float64)
        weights, d = design.options.get("weights", np.ones(len(A))), A.shape[1]
        A = A - np.average(A, axis=0, weights=weights) if design.options.get("center") else A
        stacked = np.vstack([A * np.sqrt(weights)[:, None], np.sqrt(design.options.get("ridge", 0.0)) * np.eye(d)])
        self._root = np.asarray(np.linalg.qr(stacked, mode="r"))
        self._diagonal = self._forms(np.eye(d))
        # The rows of most leverage are the hardest.
        self.rows = np.vstack([A[np.argsort(self._forms(A))[-5:]], A[:: len(A) // 5][:5]])
        self.rows = self.rows[self.rows.any(axis=1)]

    def _forms(self, rows: Any) -> Any:
        return np.square(scipy.linalg.solve_triangular(self._root, rows.T, trans="T")).sum(axis=0)

    def target(self, name: str) -> Any:
        return self.rows if name == "rows" else name

    def error(self, estimate: gs.Estimate, name: str) -> float:
        if name == "spectral":
            ratios = np.linalg.eigvalsh(self._root @ estimate.solve(self._root.T))
        elif name == "rows":
            ratios = estimate.quadratic_form(self.rows) / self._forms(self.rows)
        else:
            ratios = (
                estimate.diagonal() / self._diagonal if name == "diagonal" else estimate.trace() / self._diagonal.sum()
            )
        return float(max(np.max(ratios) - 1, 1 / np.min(ratios) - 1))


@dataclass(frozen=True)
class Trial:
    call: str
    target: str
    error: float
    bounds: tuple[float, ...]  # at each of CONFIDENCES
    warned: bool  # that tol was not reached

    def missed(self, confidence: float) -> bool:
        return self.error > self.bounds[CONFIDENCES.index(confidence)]

    @property
    def slack(self) -> float:
        return self.bounds[CONFIDENCES.index(0.95)] / max(self.error, 1e-300)


def _estimate(design: Design, **options: Any) -> tuple[gs.Estimate | None, bool]:
    """None if every sketch was singular."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            estimate = gs.inverse_covariance(design.A, backend="numba", **design.options, **options)
        except np.linalg.LinAlgError:
            return None, True
    return estimate, any("not reached" in str(warning.message) for warning in caught)


def _trial(call: str, truth: Truth, name: str, estimate: gs.Estimate, warned: bool) -> Trial:
    bounds = tuple(estimate.error_of(truth.target(name), confidence=confidence) for confidence in CONFIDENCES)
    return Trial(call, name, truth.error(estimate, name), bounds, warned)


def trials(design: Design, seeds: range, families: tuple[str, ...] = _OTHER_FAMILIES) -> Iterator[Trial]:
    """For each seed: a call with `tol` by each of the two main families, and one of fixed size by a further family."""
    truth, d = Truth(design), design.A.shape[1]
    for seed in seeds:
        for method in ("less", "less_ic"):
            for name in TARGETS:
                estimate, warned = _estimate(design, method=method, tol=_TOL[name], target=truth.target(name), rng=seed)
                if estimate is not None:
                    yield _trial(f"`{method}`, `tol`", truth, name, estimate, warned)
        method = families[seed % len(families)]
        estimate, _ = _estimate(design, method=method, m=max(16 * d, 256), q=8, rng=seed)
        if estimate is not None:
            yield from (_trial(f"`{method}`", truth, name, estimate, False) for name in TARGETS)


def rounded_trials(design: Design, seeds: range, backend: str = "numba") -> Iterator[Trial]:
    """An accumulator rounds any dense rows, also where that would not pay. A sum that is refused gives no trial."""
    truth, options = Truth(design), design.options
    A = design.A.toarray() if scipy.sparse.issparse(design.A) else design.A
    for seed, precision in itertools.product(seeds, ("8bit", "16bit")):
        stream = gs.Accumulator(precision=precision, center=options.get("center", False), rng=seed, backend=backend)
        try:
            estimate = stream.update(A, options.get("weights")).estimate(ridge=options.get("ridge", 0.0))
        except gs.RankDeficientError:
            continue
        yield from (_trial(f"rounded, `{precision}`", truth, name, estimate, False) for name in TARGETS)


def _share(found: list[Trial], confidence: float) -> str:
    return f"{np.mean([trial.missed(confidence) for trial in found]):.1%}"


def _slack(found: list[Trial]) -> str:
    median = np.median([trial.slack for trial in found])
    return f"{median:.1f}" if median < 100 else "over 100"


def _of(found: list[Trial], target: str) -> list[Trial]:
    return [trial for trial in found if trial.target == target]


def _trials_of(design: Design) -> list[Trial]:
    with threadpool_limits(1):
        return list(trials(design, range(_SEEDS)))


def run() -> None:
    table = Table("Runs above their 0.95 bound, and the median slack with `tol`", ["design", "A", *TARGETS, "warned"])
    by_call: dict[str, list[Trial]] = defaultdict(list)
    designs = {name: make() for name, make in DESIGNS.items()}
    with ProcessPoolExecutor(thread_count(), get_context("spawn")) as pool:
        results = list(pool.map(_trials_of, designs.values()))
    for (name, design), found in zip(designs.items(), results, strict=True):
        asked = [trial for trial in found if "tol" in trial.call]
        cells = [f"{_share(_of(found, target), 0.95)}, {_slack(_of(asked, target))}" for target in TARGETS]
        table.row(name, shape(*design.A.shape), *cells, sum(trial.warned for trial in asked))
        for trial in found:
            by_call[trial.call].append(trial)
    header = ["call", "bounds", *(f"above the {confidence:g} bound" for confidence in CONFIDENCES), "slack, diagonal"]
    table = Table("All designs and targets, by call", header)
    for call, found in by_call.items():
        misses = [f"{sum(trial.missed(confidence) for trial in found):,}" for confidence in CONFIDENCES]
        table.row(call, f"{len(found):,}", *misses, _slack(_of(found, "diagonal")))


def _rounded_trials_of(design: Design) -> list[Trial]:
    with threadpool_limits(1):
        return list(rounded_trials(design, range(_SEEDS)))


def run_rounded() -> None:
    with ProcessPoolExecutor(thread_count(), get_context("spawn")) as pool:
        found = list(itertools.chain(*pool.map(_rounded_trials_of, [make() for make in DESIGNS.values()])))
    header = ["call", "target", "bounds", *(f"above the {confidence:g} bound" for confidence in CONFIDENCES), "slack"]
    table = Table("The rounded route on all designs", header)
    for call, target in itertools.product(dict.fromkeys(trial.call for trial in found), TARGETS):
        some = [trial for trial in _of(found, target) if trial.call == call]
        misses = [sum(trial.missed(confidence) for trial in some) for confidence in CONFIDENCES]
        table.row(call, target, len(some), *misses, _slack(some))
