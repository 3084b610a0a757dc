"""Loading and merging estimates."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from ..._backends.algebra import HOST
from ..._base.device import are_together, device_of, on_device, wait_for_device
from ..._base.files import PathLike, as_path
from ..._data.checked import NOT_TAKEN
from ..._data.inputs import Residence
from ..sums import HostSums, Sums
from .estimate import Estimate
from .record import Record, Run, differences, problem_differences
from .stack import EstimateStack, parse_stack
from .storage import holds_a_stack, read_record

_AUTOMATIC = {"less", "less_ic"}  # the families that method="auto" chooses between

_FOR_SHARDS = "For shards with different rows, give each an Accumulator, and join them by Accumulator.merge"


def load(path: PathLike) -> Any:
    """Read, onto the host, a file that `Estimate.save` or ``checkpoint=`` wrote. Nothing is unpickled.

    Returns
    -------
    Estimate or EstimateStack
        Whichever was saved.

    Raises
    ------
    ValueError
        If the file is truncated, foreign, or from a newer release.

    Examples
    --------
    >>> import gpusketch as gs
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gs.inverse_gram([[2]]).save(f"{folder}/inverse.npz")
    ...     print(gs.load(f"{folder}/inverse.npz").matrix)
    [[0.25]]
    """
    if holds_a_stack(path := as_path(path, "path")):
        with path.open("rb") as file:
            return EstimateStack(parse_stack(file, str(path)), Residence())
    record = read_record(path)
    if record.sums is not None and not record.sums.kept:
        raise ValueError(f"{path} is a checkpoint with no usable sketch in it yet; run its job again")
    return Estimate(record, Residence())


def merge(estimates: Iterable[Estimate | PathLike]) -> Estimate:
    """The average over all the sketches of several estimates, or of their files, with its error estimate.

    They must share their data and settings, and have different seeds or disjoint `start` ranges. Sizes that `tol`
    chose may differ: each sketch then counts by its rows. Where method="auto" has turned exact in a run, that run is
    the result. Files are read one at a time.

    Parameters
    ----------
    estimates : iterable of Estimate or path
        From `inverse_covariance`.

    Returns
    -------
    Estimate
        As from one run of all those sketches.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> sk = gs.Sketcher(gs.datasets.gaussian(200, 3, rng=0), rng=1)
    >>> merged = gs.merge([sk.inverse_covariance(24, 10), sk.inverse_covariance(24, 30, start=10)])
    >>> merged.q, np.allclose(merged.matrix, sk.inverse_covariance(24, 40).matrix)
    (40, True)
    """
    if isinstance(estimates, str | os.PathLike) or not isinstance(estimates, Iterable):
        raise TypeError(f"estimates must be a list of estimates or of their paths, got {type(estimates).__name__}")
    merger: _Merger | None = None
    exact: Estimate | None = None
    for name, estimate in _of_one_problem(estimates):
        record = estimate._record
        if record.sums is not None:
            merger = merger or _Merger(estimate, name)
            merger.add(record, name)
        elif exact is None or estimate.error < exact.error:
            exact = estimate
    if exact is not None:
        return exact
    if merger is None:
        raise ValueError("estimates is empty; pass at least one")
    return merger.result()


def _of_one_problem(items: Iterable[Estimate | PathLike]) -> Iterator[tuple[str, Estimate]]:
    """Each estimate with its name for messages, once it has been checked against the first."""
    first_name, first_settings = "", None
    for position, item in enumerate(items):
        if isinstance(item, Estimate | EstimateStack):
            name, estimate = f"estimate {position}", item
        else:
            name, estimate = str(item), load(item)
        if isinstance(estimate, EstimateStack):
            raise ValueError(f"{name} is a stack, which cannot be merged; use Accumulator.merge for different rows")
        record = estimate._record
        if record.settings["fingerprint"] == NOT_TAKEN:
            raise ValueError(
                f"{name} has no fingerprint of its data, as inverse_gram and exact streams take none, so it cannot be "
                "merged; use inverse_covariance for runs on one matrix, and Accumulator.merge for different rows"
            )
        # A run under method="auto" that turned exact still has its stopping rule.
        if record.sums is None and record.aim is None:
            raise ValueError(f"{name} is exact, so there is nothing to average. {_FOR_SHARDS}")
        if first_settings is None:
            first_name, first_settings = name, record.settings
        if found := problem_differences(first_settings, record.settings):
            raise ValueError(f"{first_name} and {name} come from different data or settings: {found}. {_FOR_SHARDS}")
        yield name, estimate


class _Merger:
    """Sums in the first estimate's coordinates, in which a sketch of its m rows has the weight 1."""

    def __init__(self, first: Estimate, name: str) -> None:
        self._record = first._record
        self._residence = first._residence
        self._name = name
        self._m: int = first.m
        self._form = first._form
        self._total: Sums = HostSums.empty(first.rank)
        self._algebra = self._record.algebra if on_device(self._record.whitener) else HOST
        self._rows_drawn = self._rows_kept = 0
        self._runs: list[tuple[Run, str]] = []
        self._backends: set[str] = set()

    def add(self, record: Record, name: str) -> None:
        first, m = self._record, record.settings["m"]
        chosen = _chosen_settings(first, record)
        shared = ({key: value for key, value in x.settings.items() if key not in chosen} for x in (first, record))
        if found := differences(*shared):
            raise ValueError(f"{self._name} and {name} come from different data or settings: {found}")
        if on_device(record.whitener) and not are_together(record.whitener, first.whitener):
            record = record.on_host()
        with device_of(first.whitener):
            sums = record.sums_under(first.whitener, self._algebra).under(self._algebra)
            weight = m / self._m
            self._total += _reweighted(sums, inverses=weight, grams=weight, witness_squares=weight)
        self._rows_drawn += m * sums.drawn
        self._rows_kept += m * sums.kept
        self._runs += [(run, name) for run in record.runs]
        self._backends.update(record.backend.split("+"))
        self._record = replace(
            first,
            rounding=max(first.rounding, record.rounding),
            total_weight=first.total_weight or record.total_weight,
            aim=first.aim or record.aim,
            dither=max(filter(None, (first.dither, record.dither)), key=lambda x: x.total.sum(), default=None),
        )

    def result(self) -> Estimate:
        # The weights are scaled to a mean of 1, so that the result reads as that many sketches of the mean size.
        total = self._total
        m = self._rows_drawn // total.drawn
        kept_weight = self._m * total.kept / self._rows_kept
        drawn_weight = self._m * total.drawn / self._rows_drawn
        with device_of(total.grams):
            total = _reweighted(total, inverses=kept_weight, grams=drawn_weight, witness_squares=self._m / m)
            if on_device(total.grams):
                wait_for_device()
        merged = replace(
            self._record,
            sums=total,
            settings=self._record.settings | {"m": m},
            runs=_joined(self._runs),
            backend="+".join(sorted(self._backends)),
        )
        return Estimate(merged, self._residence, self._form)


def _chosen_settings(first: Record, second: Record) -> tuple[str, ...]:
    """Those that a plan may have chosen differently for two runs of one call."""
    aims = [record.aim for record in (first, second) if record.aim is not None]
    sizes = ("m", "nnz_per_row", "nnz_per_column")
    if any(aim.automatic for aim in aims) and {first.settings["method"], second.settings["method"]} == _AUTOMATIC:
        return *sizes, "method", "entries"
    return sizes if aims else ()


def _reweighted(sums: Sums, *, inverses: float, grams: float, witness_squares: float) -> Sums:
    """With the inverses, the Gram matrices and the witness's squares each times a factor."""
    if inverses == grams == witness_squares == 1:
        return sums
    witness = sums.witness and replace(sums.witness, rows=sums.witness.rows * witness_squares**0.5)
    return replace(
        sums,
        inverses=inverses * sums.inverses,
        squares=inverses * sums.squares,
        grams=grams * sums.grams,
        witness=witness,
    )


def _joined(runs: list[tuple[Run, str]]) -> tuple[Run, ...]:
    joined, last_name = list[Run](), ""
    for run, name in sorted(runs, key=lambda pair: (pair[0].key, pair[0].start)):
        last = joined[-1] if joined and joined[-1].key == run.key else None
        if last and run.start < last.stop:
            raise ValueError(
                f"{last_name} and {name} overlap: sketches {run.start} to {min(run.stop, last.stop) - 1} of one seed "
                "would be counted twice. Give each run its own rng=, or its own start= range"
            )
        if last and replace(last, start=last.stop, stop=run.stop) == run:
            joined[-1] = replace(last, stop=run.stop)
        else:
            joined.append(run)
        last_name = name
    return tuple(joined)
